"""Where a set of states can be after each step, and what the atoms can be there: by bounds, or by MILP."""

from __future__ import annotations

from abc import ABC, abstractmethod

import numpy as np

from verified_rl.bounds.interval import Bounds, enclose
from verified_rl.logic.formula import Literal
from verified_rl.logic.letters import Letter, labels_between
from verified_rl.loop.ranges import hull
from verified_rl.loop.runs import simulation_work
from verified_rl.milp.model import OutOfBudget
from verified_rl.milp.operations import Value
from verified_rl.milp.program import TOLERANCE, Status
from verified_rl.milp.query import Query
from verified_rl.milp.solvers import Solver
from verified_rl.milp.unrolling import Unrolling
from verified_rl.search.budget import Budget
from verified_rl.search.problem import Problem

_MOST_LETTERS = 16
_REFINEMENTS = 3


class Images(ABC):
    """Of a box of whole states, or else of the initial set. Every call may raise `OutOfBudget`."""

    @abstractmethod
    def box(self, step: int) -> Bounds:
        """Holds every state at this step."""

    @abstractmethod
    def letters(self, step: int) -> list[Letter]:
        """Every run shows one of these at this step."""


class IntervalImages(Images):
    def __init__(self, problem: Problem, budget: Budget, states: Bounds | None) -> None:
        system = problem.system
        self._problem, self._budget, self._noise = problem, budget, hull(system.noise.values())
        self._work = 3 + 20 * simulation_work(problem.step)
        self._boxes = [states or enclose(system.start, initial=hull(system.initial.values()))["state"]]
        self._letters: list[Letter] = []

    def box(self, step: int) -> Bounds:
        while len(self._boxes) <= step:
            self._budget.spend(self._work)
            if self._budget.exhausted:
                raise OutOfBudget("the time-out or budget ended first")
            bounds = enclose(self._problem.step, state=self._boxes[-1], noise=self._noise)
            self._boxes.append(bounds["next"])
            self._letters.append(tuple(labels_between(*bounds["margins"], self._problem.strict).tolist()))
        return self._boxes[step]

    def letters(self, step: int) -> list[Letter]:
        self.box(step + 1)
        return [self._letters[step]]


class MilpImages(Images):
    def __init__(self, problem: Problem, budget: Budget, solver: Solver, states: Bounds | None) -> None:
        self._problem, self._solver = problem, solver
        self._path = Unrolling(problem, budget, states=states)
        self._boxes = {0: states} if states else {}
        self._letters: dict[int, list[Letter]] = {}

    def box(self, step: int) -> Bounds:
        if step not in self._boxes:
            ends = np.array([[-self._most(x, -1), self._most(x, 1)] for x in self._path.state(step)])
            self._boxes[step] = ends[:, 0], ends[:, 1]
        return self._boxes[step]

    def letters(self, step: int) -> list[Letter]:
        if step not in self._letters:
            reading, slots = self._path.reading(step), self._problem.step.outputs["margins"]
            known = labels_between(reading.low[slots], reading.high[slots], self._problem.strict)
            cases: list[dict[int, int]] = [{}]
            for atom in np.flatnonzero(known == 0).tolist():
                if len(cases) > _MOST_LETTERS:
                    break
                split = ({**case, atom: truth} for case in cases for truth in (1, -1))
                cases = [case for case in split if self._may_be(case, step)]
            is_defined = all(margin.is_defined for margin in reading.output("margins"))
            self._letters[step] = [
                tuple(case.get(atom, label) for atom, label in enumerate(known.tolist()))
                for case in (cases if is_defined and cases else [{}])
            ]
        return self._letters[step]

    def _most(self, value: Value, sign: int) -> float:
        if not value.is_defined:
            return np.inf
        number = value.number if sign > 0 else -value.number
        most = number.high
        for _ in range(0 if number.is_constant else _REFINEMENTS):
            self._path.model.spend(1)
            solution = Query(self._path, -1).solve(self._solver, number)
            if solution.status != Status.OPTIMAL:
                break
            most = min(most, solution.bound + TOLERANCE)
            if not self._path.refine(solution):
                break
        choices = () if number.choices is None else number.choices[number.choices <= most]
        return float(max(choices, default=most))

    def _may_be(self, case: dict[int, int], step: int) -> bool:
        for _ in range(_REFINEMENTS):
            query = Query(self._path, step)
            for atom, truth in case.items():
                query.model.constrain(query.literal(Literal(atom, truth > 0), step), low=1)
            solution = query.solve(self._solver)
            if not solution.found or not self._path.refine(solution):
                break
        return solution.status != Status.INFEASIBLE
