"""How long a search may go on: by the clock, or by counted work, which no machine load can change."""

from __future__ import annotations

import math
import time

WORK_PER_SECOND = 50_000
"""Work is counted in steps of one cell under a 16-unit LSTM. One core does about so many a second."""


class Budget:
    def __init__(
        self, seconds: float = math.inf, work: float = math.inf, parent: Budget | None = None
    ) -> None:
        self.deadline = time.monotonic() + seconds
        self.work = work
        self.spent = 0.0
        self._parent = parent

    @property
    def seconds_left(self) -> float:
        return max(0.0, self.deadline - time.monotonic())

    @property
    def work_left(self) -> float:
        return max(0.0, self.work - self.spent)

    @property
    def exhausted(self) -> bool:
        return self.seconds_left == 0 or self.work_left == 0

    @property
    def is_mostly_unspent(self) -> bool:
        """A search that gives up so early would do no better with more."""
        return self.spent < 0.5 * self.work

    def spend(self, work: float) -> None:
        self.spent += work
        if self._parent:
            self._parent.spend(work)

    def portion(self, work: float) -> Budget:
        """At most `work` of what is left; spending it spends this budget too."""
        return Budget(self.seconds_left, min(work, self.work_left), self)
