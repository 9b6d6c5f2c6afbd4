"""One question about a path, asked of a throw-away copy of its model."""

from __future__ import annotations

import dataclasses
import math

from verified_rl.logic.formula import Literal
from verified_rl.milp.expression import ONE, ZERO, Expression
from verified_rl.milp.program import TOLERANCE, Solution
from verified_rl.milp.solvers import Solver
from verified_rl.milp.unrolling import Unrolling

CLEAR = 1e-3
"""A run that is so deep inside what is asked for will do; the solver need not find the deepest."""
_DEEPEST = 0.1  # more would only loosen the big-Ms


class Query:
    def __init__(self, path: Unrolling, last_step: int) -> None:
        self._path = path
        self._margins = [path.reading(step).output("margins") for step in range(last_step + 1)]
        self._truths: dict[tuple[Literal, int], Expression] = {}
        self._excuses: list[Expression] = []
        self.model = path.model.copy()
        self.depth = self.model.variable(-TOLERANCE, _DEEPEST)
        """The least margin of the literals that are taken as true."""

    def literal(self, literal: Literal, step: int) -> Expression:
        """A 0/1 value that can be 1 wherever the literal is true, nearly true or undefined."""
        problem, reading = self._path.problem, self._path.reading(step)
        slot = problem.step.outputs["margins"][literal.atom]
        low, high = reading.low[slot], reading.high[slot]
        low, high = (low, high) if literal.positive else (-high, -low)
        strict = problem.strict[literal.atom] == literal.positive
        if _is_true(low, strict) or not _is_true(high, strict):
            return ONE if _is_true(low, strict) else ZERO
        if (literal, step) not in self._truths:
            self._truths[literal, step] = self._truth(literal, step, strict)
        undefined = self._margins[step][literal.atom].undefined
        self._excuses.append(undefined)
        return self.model.any_of([self._truths[literal, step], undefined])

    @property
    def may_be_unbounded(self) -> bool:
        return any(each.high for each in self._excuses)

    def rests_on_unbounded(self, solution: Solution | None = None) -> bool:
        """Whether an atom that was asked for is undefined in `solution`, or by default in every one."""
        return any((solution[each] if solution else each.low) > 0.5 for each in self._excuses)

    def keep_clear(self, *, of_ties: bool) -> None:
        """Leave only runs that are defined, and as deep inside each branch that they take as in the goal.

        A branch that a tie takes is exempt unless `of_ties`: some runs tie by design, as after a clip.
        """
        for undefined in self._excuses:
            self.model.constrain(undefined, high=0)
        for switch in self.model.switches:
            if of_ties or switch.strict:
                self.model.implies(switch.taken, switch.value + self.depth)

    def solve(self, solver: Solver, objective: Expression | None = None, work: float = math.inf) -> Solution:
        """Maximise `objective`, by default the depth until it is clear, with at most so much `work`."""
        target, enough = (self.depth, CLEAR) if objective is None else (objective, math.inf)
        solution = solver.solve(self.model.program(target, enough), self._path.budget.portion(work))
        return dataclasses.replace(solution, bound=solution.bound + target.constant + target.radius)

    def _truth(self, literal: Literal, step: int, strict: bool) -> Expression:
        margin = self._margins[step][literal.atom].number
        margin = margin if literal.positive else -margin
        if not _is_true(margin.high, strict):
            return ZERO
        truth = self.model.binary()
        if margin.choices is None:
            self.model.implies(truth, self.depth - margin)
        else:
            self.model.implies(truth, min(x for x in margin.choices.tolist() if _is_true(x, strict)) - margin)
        if opposite := self._truths.get((Literal(literal.atom, not literal.positive), step)):
            self.model.constrain(truth + opposite, high=1)
        return truth


def _is_true(margin: float, strict: bool) -> bool:
    return margin > 0 if strict else margin >= 0
