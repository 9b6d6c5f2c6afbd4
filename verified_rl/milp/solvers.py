"""Chooses between the two solvers."""

from __future__ import annotations

import math
from importlib import import_module
from types import ModuleType

import numpy as np

from verified_rl.errors import VerifiedRLError
from verified_rl.milp.program import FEASIBILITY, TOLERANCE, Program, Solution, Status
from verified_rl.search.budget import Budget

_TITLES = {"highs": "HiGHS", "gurobi": "Gurobi"}


def check_choice(solver: str | None) -> None:
    """Raise if `solver` is unknown, or cannot run here."""
    if solver not in (None, *_TITLES):
        raise VerifiedRLError(f'solver is {solver!r}: use "highs", "gurobi" or None')
    if solver == "gurobi":
        _backend(solver).environment()


class Solver:
    """The solver so named. Given None: Gurobi while its licence admits the model, else HiGHS."""

    def __init__(self, choice: str | None) -> None:
        check_choice(choice)
        self._name = choice or "gurobi"
        self._may_change = choice is None
        self._used: set[str] = set()
        self.calls = 0

    @property
    def assumptions(self) -> tuple[str, ...]:
        return tuple(
            f"{_TITLES[name]}, at a feasibility tolerance of {FEASIBILITY:g}, is right to {TOLERANCE:g}"
            for name in sorted(self._used)
        )

    def solve(self, program: Program, budget: Budget) -> Solution:
        if budget.exhausted:
            return Solution(Status.STOPPED)
        empty = np.diff(program.matrix.indptr) == 0
        if (empty & ((program.row_low > 0) | (program.row_high < 0))).any():
            return Solution(Status.INFEASIBLE, bound=-math.inf)
        try:
            solution: Solution = _backend(self._name).solve(program, budget)
        except VerifiedRLError:
            if not self._may_change:
                raise
            self._name, self._may_change = "highs", False
            return self.solve(program, budget)
        self._used.add(self._name)
        self.calls += 1
        return solution


def _backend(name: str) -> ModuleType:
    try:
        return import_module(f"verified_rl.milp.{name}")
    except ImportError:
        if name == "highs":
            raise
        raise VerifiedRLError(
            'Gurobi is not installed: pip install "verified-rl[gurobi]", or use HiGHS, with solver="highs"'
        ) from None
