"""Bounds by optimisation: the model so far is solved for the range of a value that is about to be split."""

from __future__ import annotations

import dataclasses
import math

import numpy as np

from verified_rl.milp.expression import Expression
from verified_rl.milp.model import Model
from verified_rl.milp.program import TOLERANCE, Program, Status
from verified_rl.milp.solvers import Solver
from verified_rl.search.budget import Budget

_GAP = 1e-3  # of a range's width: closing it would cost more than it gains
_WORK_OF_A_BOUND = 3000
_MOST_FAILURES = 3  # in a row; from then on the model is too hard for anything but its linear relaxation


class Tightener:
    def __init__(self, model: Model, solver: Solver, budget: Budget) -> None:
        self._model, self._solver, self._budget = model, solver, budget
        self._failures = 0

    def __call__(self, value: Expression, *, for_sign: bool) -> None:
        """Narrow `value`. If it is `for_sign` alone, stop once that is known."""
        for sign in (1, -1):
            if not value.terms or (for_sign and not value.low < 0 < value.high):
                return
            target = value if sign > 0 else -value
            program = dataclasses.replace(self._model.program(target), gap=_GAP * (value.high - value.low))
            most = self._maximum(program) + target.constant + target.radius + TOLERANCE * (1 + value.size)
            value.narrow(*((-math.inf, most) if sign > 0 else (-most, math.inf)))

    def _maximum(self, program: Program) -> float:
        if self._failures < _MOST_FAILURES and program.integer.any():
            solution = self._solver.solve(program, self._budget.portion(_WORK_OF_A_BOUND))
            self._failures = 0 if solution.status == Status.OPTIMAL else self._failures + 1
            if solution.status == Status.OPTIMAL:
                return solution.bound
        relaxed = dataclasses.replace(program, integer=np.zeros_like(program.integer))
        solution = self._solver.solve(relaxed, self._budget)
        return solution.bound if solution.status == Status.OPTIMAL else math.inf
