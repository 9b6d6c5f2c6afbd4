"""What a solver takes, and what it gives back."""

from __future__ import annotations

import math
from dataclasses import dataclass
from enum import Enum, auto
from typing import TYPE_CHECKING

from verified_rl.arrays import Bools, Floats
from verified_rl.milp.expression import Expression

if TYPE_CHECKING:
    from scipy.sparse import csr_array

FEASIBILITY = 1e-8
"""How far a solver may break a constraint, or stray from a whole number."""
ROOM = 3 * FEASIBILITY
"""Each row is loosened by this. A real run on the very edge of every row is one that solvers can miss."""
TOLERANCE = 1e-6
"""Margins and bounds from a solver are trusted no closer than this."""


@dataclass(frozen=True, eq=False)
class Program:
    """Maximise `objective @ x` with `row_low <= matrix @ x <= row_high` and `low <= x <= high`."""

    objective: Floats
    matrix: csr_array
    row_low: Floats
    row_high: Floats
    low: Floats
    high: Floats
    integer: Bools
    enough: float = math.inf
    """The solver may stop at a solution that is this good."""
    gap: float = 0.0
    """It may also stop at one that is this close to the best."""


class Status(Enum):
    OPTIMAL = auto()  # or good enough
    INFEASIBLE = auto()
    STOPPED = auto()  # by the budget
    TROUBLE = auto()  # numerical


@dataclass(frozen=True, eq=False)
class Solution:
    status: Status
    values: Floats | None = None
    bound: float = math.inf
    """No solution has a larger objective, give or take TOLERANCE."""

    @property
    def found(self) -> bool:
        return self.values is not None

    def __getitem__(self, expression: Expression) -> float:
        values = self.values
        if values is None:
            raise LookupError("the solver found no solution")
        return float(expression.constant + sum(w * values[v] for v, w in expression.terms.items()))
