"""The paper's recursive MILP: one path of the system, with step t built on step t - 1."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from typing import Literal

import numpy as np

from verified_rl.arrays import Floats
from verified_rl.bounds import affine, interval
from verified_rl.bounds.interval import Bounds
from verified_rl.loop.ranges import Range, hull
from verified_rl.milp import piecewise
from verified_rl.milp.expression import Expression
from verified_rl.milp.model import WIDEST, Model
from verified_rl.milp.operations import UNDEFINED, Operations, Value
from verified_rl.milp.program import TOLERANCE, Solution
from verified_rl.milp.reading import Reading
from verified_rl.milp.smooth import FINEST
from verified_rl.milp.solvers import Solver
from verified_rl.milp.tightening import Tightener
from verified_rl.search.budget import Budget
from verified_rl.search.findings import Candidate
from verified_rl.search.problem import Problem

Propagation = Literal["none", "interval", "affine"]
"""The bounds that fix stable binaries. With "none", intervals still give the big-Ms."""

MOST_STEPS = 10_000
"""How deep a search with no horizon goes."""


def propagated(problem: Problem, bounds: Propagation, box: Bounds, budget: Budget) -> Iterator[Bounds]:
    """Bounds on every slot at each step, for as many steps as a search may ask for."""
    if bounds == "none":
        return
    steps = 1 + (MOST_STEPS if problem.spec.horizon is None else problem.spec.horizon)
    work = 1 + problem.step.slot_count / 300
    if bounds == "affine":
        loop = affine.loop_of(problem)
        work += 2 + affine.Effort(affine.primary_count(*box), 4 * affine.usual_symbols(loop)).work_per_step(
            loop
        )
    for each in (affine if bounds == "affine" else interval).unroll(problem, *box, steps):
        budget.spend(work)
        yield each


class Unrolling:
    """Starts from the initial set, from a `box` of it, or from a box of whole `states`. Grows on demand."""

    def __init__(
        self,
        problem: Problem,
        budget: Budget,
        bounds: Propagation = "interval",
        box: Bounds | None = None,
        states: Bounds | None = None,
        tighten_by: Solver | None = None,
    ) -> None:
        """With `tighten_by`, that solver narrows each value's range before binaries are spent on it."""
        system = problem.system
        self.problem, self.budget, self.model = problem, budget, Model(budget)
        if tighten_by:
            self.model.tightener = Tightener(self.model, tighten_by, budget)
        self.operations = Operations(self.model, system.plant.precision, adaptive=bounds != "none")
        self._steps: list[Reading] = []
        self._noise: list[list[Value]] = []
        self._initial: list[Value] = []
        self._ranges: list[Range] = []
        self._known: Iterator[Bounds] = iter(())
        if states is not None:
            self._states = [self._free_states(*states)]
            return
        box = hull(system.initial.values()) if box is None else box
        self._ranges = [_within(*each) for each in zip(system.initial.values(), *box, strict=True)]
        self._initial = list(map(self._free, self._ranges))
        if bounds == "affine":  # a Reading finds the intervals by itself
            self._known = propagated(problem, bounds, box, budget)
        start = Reading(self.operations, system.start, {"initial": self._initial})
        (admitted,) = start.output("admitted")
        self.model.constrain(admitted.number + admitted.undefined, low=1)
        self._states = [self._named(start.output("state"))]

    def state(self, step: int) -> list[Value]:
        while len(self._states) <= step:
            self._states.append(self._named(self.reading(len(self._states) - 1).output("next")))
        return self._states[step]

    def noise(self, step: int) -> list[Expression]:
        self.reading(step)
        return [value.number for value in self._noise[step]]

    def reading(self, step: int) -> Reading:
        state = self.state(step)
        if len(self._steps) == step:
            self.model.spend(5 + len(self.problem.step.nodes) / 2)
            self._noise.append(list(map(self._free, self.problem.system.noise.values())))
            inputs = {"state": state, "noise": self._noise[step]}
            self._steps.append(Reading(self.operations, self.problem.step, inputs, next(self._known, None)))
        return self._steps[step]

    def candidate(self, solution: Solution, steps: int = 0) -> Candidate:
        """The solution's run, with noise for at least so many steps."""
        ranges = list(self.problem.system.noise.values())
        rows = [_point(solution, values, ranges) for values in self._noise]
        rows += [hull(ranges)[0]] * (steps - len(rows))
        noise = np.array(rows).reshape(len(rows), len(ranges))
        return Candidate(_point(solution, self._initial, self._ranges), noise)

    def refine(self, solution: Solution) -> bool:
        """Tighten the enclosures that the solution strays in most. False if none can be tightened."""
        errors = [(each.error(solution), each) for each in self.operations.enclosures]
        refined_error = 0.0
        for error, enclosure in sorted(errors, key=lambda pair: -pair[0]):
            if error <= max(FINEST, refined_error / 8):
                break
            if enclosure.refine(solution):
                refined_error = max(refined_error, error)
        return refined_error > 0

    def unbounded(self, solution: Solution) -> str:
        """Names the first variable or atom that has no value in the solution, if there is one."""
        system, atoms = self.problem.system, [f"the atom {atom}" for atom in self.problem.spec.atoms]
        for step, state in enumerate(self._states):
            margins = self._steps[step].output("margins") if step < len(self._steps) else []
            for name, value in zip([*map(repr, system.state_names), *atoms], state + margins, strict=False):
                if solution[value.undefined] > 0.5:
                    cause = (
                        system.plant.undefined_when or f"it may be NaN, or range over more than {WIDEST:g}"
                    )
                    return f"{name} has no finite bound at step {step}: {cause}"
        return ""

    def _free(self, given: Range) -> Value:
        if given.choices:
            return Value(
                piecewise.choice(dict(zip(given.choices, self.model.one_of(len(given.choices)), strict=True)))
            )
        return (
            Value(self.model.variable(given.low, given.high))
            if given.high - given.low <= WIDEST
            else UNDEFINED
        )

    def _free_states(self, low: Floats, high: Floats) -> list[Value]:
        ranges = [Range(*ends) for ends in zip(low, high, strict=True)]
        index = self.problem.system.memory_start - 1
        ranges[index] = _within(Range(0.0, 1.0, (0.0, 1.0)), low[index], high[index])  # `terminated`
        return list(map(self._free, ranges))

    def _named(self, state: list[Value]) -> list[Value]:
        """Each step's rows then speak of that step alone, so the model grows linearly."""
        for value in state:
            if len(value.number.terms) > 1 or (value.number.terms and value.number.radius > 1e-12):
                self.model.name(value.number)
        return state


def _within(given: Range, low: float, high: float) -> Range:
    choices = tuple(each for each in given.choices if low <= each <= high)
    return Range(choices[0], choices[-1], choices) if choices else Range(float(low), float(high))


def _point(solution: Solution, values: Iterable[Value], ranges: Iterable[Range]) -> Floats:
    return np.array(
        [_snapped(solution[value.number], given) for value, given in zip(values, ranges, strict=True)]
    )


def _snapped(found: float, given: Range) -> float:
    """A solver is right only to its tolerance. A replay needs ranges kept, and ties met, exactly."""
    if given.choices:
        return min(given.choices, key=lambda each: abs(each - found))
    reach = TOLERANCE * min(1.0, given.high - given.low)
    found = next((x for x in (given.low, given.high, round(found, 3)) if abs(x - found) <= reach), found)
    return min(max(found, given.low), given.high)
