"""The paper's lasso search: one run that comes back to a state and memory it has had, and breaks the spec."""

from __future__ import annotations

import dataclasses

import numpy as np

from verified_rl.logic.formula import And, Formula, Literal, Or, horizon, negation
from verified_rl.milp.expression import Expression
from verified_rl.milp.goals import Goals
from verified_rl.milp.model import OutOfBudget
from verified_rl.milp.program import Solution
from verified_rl.milp.query import Query
from verified_rl.milp.solvers import Solver
from verified_rl.milp.unrolling import Unrolling
from verified_rl.result import Counterexample, Verdict
from verified_rl.search.budget import Budget
from verified_rl.search.falsify import Falsifier
from verified_rl.search.falsify_moves import Space
from verified_rl.search.findings import Candidate, Finding
from verified_rl.search.problem import Problem
from verified_rl.search.replay import confirm, may_fail_endlessly

_LONGEST = 32  # steps of a lasso that the MILP looks for; simulation finds longer ones
_FIRST_WORK = 1000
_WORK_PER_LENGTH = 2000
_REFINEMENTS = 4
_ROUND_DIGITS = 9


def lasso(problem: Problem, budget: Budget, solver: str | None = None) -> Finding:
    """Simulation and the MILP take turns. Either only proposes; replay finds the exact repeat, or a trap."""
    if not may_fail_endlessly(problem.spec.formula):  # other searches are better at finite violations
        budget = budget.portion(min(0.4 * budget.work_left, 50 * _WORK_PER_LENGTH))
    falsifier, search = Falsifier(problem), _Search(problem, budget, Solver(solver))
    found = falsifier.run(budget.portion(min(_FIRST_WORK, budget.work_left / 2)))
    for length in range(1, _LONGEST + 1):
        if found or budget.exhausted:
            break
        found = search.of_length(length) or falsifier.run(budget.portion(_WORK_PER_LENGTH))
    if found:
        return Finding(Verdict.VIOLATED, "lasso", counterexample=found)
    reason = "no repeating run that breaks the spec was found"
    if search.had_near_miss:
        reason = "runs come close to repeating, but none repeats exactly or enters a trap"
    return Finding(Verdict.UNKNOWN, "lasso", f'{reason}; a lasso can only refute, so use method="auto"')


class _LassoQuery(Query):
    """About a path whose step `length` is its step `loop` again."""

    def __init__(self, path: Unrolling, length: int, loop: int) -> None:
        pairs = list(zip(path.state(length), path.state(loop), strict=True))
        super().__init__(path, length - 1)
        self._length, self._loop = length, loop
        for late, early in pairs:
            self.model.constrain(late.number - early.number, 0, 0)
            self.model.constrain(late.undefined, high=0)

    def literal(self, literal: Literal, step: int) -> Expression:
        return super().literal(literal, _position(step, self._length, self._loop))


class _Search:
    def __init__(self, problem: Problem, budget: Budget, solver: Solver) -> None:
        self._problem, self._budget, self._solver = problem, budget, solver
        self._path: Unrolling | None = None
        self._has_stopped = False
        self.had_near_miss = False

    def of_length(self, length: int) -> Counterexample | None:
        try:
            for loop in () if self._has_stopped else reversed(range(length)):
                self._path = self._path or Unrolling(self._problem, self._budget)
                if found := self._closing_at(self._path, length, loop):
                    return found
        except OutOfBudget:
            self._has_stopped = True
        return None

    def _closing_at(self, path: Unrolling, length: int, loop: int) -> Counterexample | None:
        for late, early in zip(path.state(length), path.state(loop), strict=True):
            if late.number.low > early.number.high or late.number.high < early.number.low:
                return None
        if not _LassoQuery(path, length, loop).solve(self._solver).found:
            return None
        formula = _bounded(negation(self._problem.spec.formula), length, length - loop)
        goals = Goals(lambda literal, step: None, path.model.spend)
        for way in goals.ways(formula, horizon(formula) or 0, beyond=False):
            for _ in range(_REFINEMENTS):
                query = _LassoQuery(path, length, loop)
                goals.demand(query, way)
                solution = query.solve(self._solver)
                if solution.found and (found := self._replay(path, solution, length, loop)):
                    return found
                if not solution.found or not path.refine(solution):
                    break
        return None

    def _replay(self, path: Unrolling, solution: Solution, length: int, loop: int) -> Counterexample | None:
        """An exact repeat often needs a round number, which the solver misses by its tolerance."""
        self.had_near_miss = True
        system, run = self._problem.system, path.candidate(solution, length)
        given = Candidate(run.initial, run.noise[:length])
        rounded = Candidate(
            Space(system.initial.values()).nearest(np.round(given.initial, _ROUND_DIGITS)),
            Space(system.noise.values()).nearest(np.round(given.noise, _ROUND_DIGITS)),
        )
        found = confirm(self._problem, rounded, self._budget, loop)
        is_round = np.array_equal(given.initial, rounded.initial) and np.array_equal(
            given.noise, rounded.noise
        )
        return found if found or is_round else confirm(self._problem, given, self._budget, loop)


def _position(step: int, length: int, loop: int) -> int:
    return step if step < length else loop + (step - loop) % (length - loop)


def _bounded(formula: Formula, length: int, period: int) -> Formula:
    """The same on a lasso, where `length` steps from anywhere show all that is ever to come."""
    if isinstance(formula, Literal):
        return formula
    if isinstance(formula, And | Or):
        return type(formula)(tuple(_bounded(part, length, period) for part in formula.parts))
    low = _position(formula.low, length + period, length)
    width = length - 1 if formula.high is None else min(formula.high - formula.low, length - 1)
    left, right = (_bounded(part, length, period) for part in (formula.left, formula.right))
    return dataclasses.replace(formula, left=left, right=right, low=low, high=low + width)
