"""Follows a spec along a run, as an automaton that is built as it is needed."""

from __future__ import annotations

import functools
import threading

from verified_rl.arrays import Truths
from verified_rl.logic.formula import Formula
from verified_rl.logic.letters import Letter, worst_cases
from verified_rl.logic.progression import Progression
from verified_rl.logic.residuals import IMPOSSIBLE, NOTHING, Residual, all_of
from verified_rl.logic.spec import Spec
from verified_rl.logic.words import surely_holds

_MOST_STATES = 400_000
_MOST_MOVES = 200_000


class Monitor:
    """Its states are numbers that mean something to this monitor alone. Threads may share it.

    It is pessimistic. PROVEN means that the spec holds however the unknown atoms turn out, and whatever
    follows. FAILED means only that no proof can come of this run.
    """

    FAILED = 0
    PROVEN = 1

    def __init__(self, spec: Spec) -> None:
        self._progression = Progression(spec.formula)
        self._residuals = [IMPOSSIBLE, NOTHING]
        self._states = {IMPOSSIBLE: self.FAILED, NOTHING: self.PROVEN}
        self._moves: dict[tuple[int, Letter], int] = {}
        self._cases = functools.lru_cache(maxsize=4096)(functools.partial(worst_cases, spec.atoms))
        self._lock = threading.Lock()
        self.start = self._state(self._progression.start)

    def __len__(self) -> int:
        return len(self._residuals)

    def advance(self, state: int, letter: Letter) -> int:
        following = self._moves.get((state, letter))
        if following is None:
            residual = all_of(
                self._progression.after(choice, case)
                for choice in self._residuals[state]
                for case in self._cases(letter, self._progression.asked(choice))
            )
            with self._lock:
                if len(self._moves) >= _MOST_MOVES:
                    self._moves = {}
                following = self._moves[state, letter] = self._state(residual)
        return following

    def owed(self, state: int) -> Formula:
        """What the rest of the run must satisfy."""
        return self._progression.formula(self._residuals[state])

    def holds_on_loop(self, state: int, labels: Truths) -> bool:
        """Whether the spec surely holds if, from `state` on, the rows of `labels` repeat for ever."""
        return surely_holds(self.owed(state), labels, loop=0)

    def _state(self, residual: Residual) -> int:
        if residual not in self._states:
            if len(self._residuals) >= _MOST_STATES:
                return self.FAILED
            self._states[residual] = len(self._residuals)
            self._residuals.append(residual)
        return self._states[residual]


def monitor_of(spec: Spec) -> Monitor:
    """A monitor that may have been used before. Keep it for as long as its states are in use."""
    if len(_used_monitor(spec)) > _MOST_STATES // 20:
        _used_monitor.cache_clear()
    return _used_monitor(spec)


_used_monitor = functools.lru_cache(maxsize=32)(Monitor)
