"""What passes between a search and its workers."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from verified_rl.arrays import Floats
from verified_rl.bounds.affine import Loop
from verified_rl.bounds.flow import Status
from verified_rl.bounds.watch import Tail
from verified_rl.logic.spec import Spec
from verified_rl.loop.ranges import Range
from verified_rl.result import Verdict
from verified_rl.search.piece import Piece

TUBE_STEPS = 501
_LONGEST_LOOK = 1 << 24


class Goal(NamedTuple):
    """What is the same for all pieces. It can be sent to another machine."""

    loop: Loop
    ranges: Sequence[Range]
    spec: Spec
    horizon: int | None
    """If given, it is enough that no run breaks the spec by this step."""
    search: str
    """Tells searches apart, so that no worker mistakes one's invariants for another's."""

    @property
    def end(self) -> int:
        """The last step that is ever looked at."""
        return next(each for each in (self.horizon, self.spec.horizon, _LONGEST_LOOK) if each is not None)


class Task(NamedTuple):
    piece: Piece
    tails: Sequence[Tail]
    allowance: float
    """The work after which no further attempt is begun."""
    limit: float
    """The work at which an attempt is given up."""
    refutes: bool
    """Whether to set aside the pieces from which every run breaks the spec."""
    longest_blind: int
    """The longest spell of swamped atoms that any proof has come through."""


class Failure(NamedTuple):
    status: Status
    step: int


class Attempt(NamedTuple):
    status: Status
    job: Any
    """The kernel's counts."""
    horizon: int
    influence: Floats
    """How much each initial variable is to blame."""
    tube: Floats


@dataclass
class Report:
    """Every part of the task's piece is in exactly one of the first three fields."""

    settled: list[tuple[Piece, Verdict]] = field(default_factory=list)
    """Unknown for those that more work would not help."""
    open: list[Piece] = field(default_factory=list)
    deep: tuple[Piece, list[Piece]] | None = None
    """One whose runs went on undecided, and what takes its place unless an invariant is found for it."""
    tube: Floats | None = None
    longest_blind: int = 0
    entered: int = 0
    first_entry: int = TUBE_STEPS
    failure: Failure | None = None
    stuck: int = 0
    """How often not even a single point could be proven."""
    lost: bool = False
    """Whether the worker died."""
    work: float = 0.0
    steps: int = 0
    attempts: int = 0
    forks: int = 0

    def add_proof(self, piece: Piece, attempt: Attempt) -> None:
        self.settled.append((piece, Verdict.HOLDS))
        self.longest_blind = max(self.longest_blind, int(attempt.job["longest_blind"]))
        self.tube = joined_tubes(self.tube, attempt.tube)
        if attempt.job["entered"]:
            self.entered |= int(attempt.job["entered"])
            self.first_entry = min(self.first_entry, int(attempt.job["first_entry"]))


def joined_tubes(one: Floats | None, other: Floats) -> Floats:
    """It may reuse the memory of either."""
    if one is None:
        return other
    longer, shorter = (one, other) if len(one) >= len(other) else (other, one)
    common = longer[: len(shorter)]
    np.minimum(common[:, 0], shorter[:, 0], out=common[:, 0])
    np.maximum(common[:, 1], shorter[:, 1], out=common[:, 1])
    return longer
