"""The paper's exact method: asks a MILP for a path that meets the negated spec, deeper and deeper."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator

import numpy as np

from verified_rl.arrays import Truths
from verified_rl.bounds.interval import Bounds
from verified_rl.graph.concrete import evaluate, simulate
from verified_rl.logic.formula import Literal, negation
from verified_rl.logic.letters import labels_between
from verified_rl.logic.words import surely_holds
from verified_rl.loop.ranges import hull
from verified_rl.milp.goals import ALWAYS, Goals, can_be_met_in_time
from verified_rl.milp.model import OutOfBudget
from verified_rl.milp.program import TOLERANCE, Solution, Status
from verified_rl.milp.query import Query
from verified_rl.milp.size import binaries_in
from verified_rl.milp.solvers import Solver
from verified_rl.milp.unrolling import MOST_STEPS, Propagation, Unrolling, propagated
from verified_rl.result import Counterexample, Verdict
from verified_rl.search.budget import Budget
from verified_rl.search.findings import Finding
from verified_rl.search.problem import Problem
from verified_rl.search.replay import confirm

_MOST_DOUBTS = 16  # after so many open goals, a search with no horizon has little to gain by going on
_LONGEST_FIRST_PASS = 1000  # of bounds alone; a longer one would hold up an early counterexample
_STEPS_COUNTED = 20
_TIGHTENING_WORK = 300  # for each binary, as a rule
_EARLY_REFINEMENTS = 8  # of a proof by a prefix, which a deeper one may give more cheaply


def decide(
    problem: Problem,
    budget: Budget,
    bounds: Propagation = "interval",
    solver: str | None = None,
    box: Bounds | None = None,
) -> Finding:
    """Decide a bounded spec on the initial set, or on a `box` of it."""
    return _Search(problem, budget, bounds, solver, box).run("rmilp" if bounds == "none" else "bpt+rmilp")


def deepen(
    problem: Problem, budget: Budget, bounds: Propagation = "interval", solver: str | None = None
) -> Finding:
    """Bounded-path model checking: decide any spec that paths of some finite length decide."""
    return _Search(problem, budget, bounds, solver, None).run("bpmc")


def is_empty(problem: Problem, budget: Budget) -> bool:
    """Whether the initial set is proven to have no point."""
    try:
        return Query(Unrolling(problem, budget), -1).solve(Solver("highs")).status == Status.INFEASIBLE
    except OutOfBudget:
        return False


def binaries(problem: Problem, box: Bounds, budget: Budget, most: int) -> int:
    """About how many binaries `decide` needs with affine bounds, without building its model.

    Counting stops past `most`. With no horizon, it counts the first steps alone.
    """
    count, steps = 0, _STEPS_COUNTED if problem.spec.horizon is None else None
    for bounds in itertools.islice(propagated(problem, "affine", box, budget), steps):
        budget.spend(len(problem.step.nodes) / 2)
        count += binaries_in(problem, bounds)
        if count > most or budget.exhausted:
            return most + 1
    return count


class _WorthTightening(Exception):
    """The model is hard enough to be built anew, with bounds from the solver."""


class _Search:
    def __init__(
        self, problem: Problem, budget: Budget, bounds: Propagation, solver: str | None, box: Bounds | None
    ) -> None:
        self._problem, self._budget, self._bounds = problem, budget, bounds
        self._box = hull(problem.system.initial.values()) if box is None else box
        self._solver = Solver(solver)
        self._negated = negation(problem.spec.formula)
        self._propagated = propagated(problem, bounds, self._box, budget)
        self._labels: list[Truths] = []
        self._impossible: set[int] = set()
        self._doubts: dict[int, str] = {}
        self._proven_horizon = -1
        self._solver_work = 0.0
        self._statistics: dict[str, float] = {}

    def run(self, method: str) -> Finding:
        try:
            self._path = Unrolling(self._problem, self._budget, self._bounds, self._box)
            self._goals = Goals(self._known, self._path.model.spend)
            try:
                outcome = self._deepen()
            except _WorthTightening:
                self._path = Unrolling(
                    self._problem, self._budget, self._bounds, self._box, None, self._solver
                )
                outcome = self._deepen()
        except OutOfBudget as error:
            outcome = next(iter(self._doubts.values()), f"{error}; allow more, or try a shorter horizon")
        found = outcome if isinstance(outcome, Counterexample) else None
        return Finding(
            Verdict.VIOLATED if found else Verdict.UNKNOWN if outcome else Verdict.HOLDS,
            method,
            outcome if isinstance(outcome, str) else "",
            found,
            self._solver.assumptions,
            proven_horizon=self._proven_horizon,
            statistics={**self._statistics, "solves": self._solver.calls},
        )

    def _deepen(self) -> Counterexample | str | None:
        """A counterexample, the reason why there is no verdict, or None if the spec holds."""
        spec, goals = self._problem.spec, self._goals
        last = MOST_STEPS if spec.horizon is None else spec.horizon
        if last <= _LONGEST_FIRST_PASS and not goals.ways(self._negated, last, beyond=True):
            return None
        if not can_be_met_in_time(spec.formula) and not can_be_met_in_time(self._negated):
            return 'no finite path proves or refutes a spec of this shape; use method="auto"'
        for depth in _depths(last):
            if found := self._refute(depth):
                return found
            if not self._doubts and self._prove(depth):
                return None
            if spec.horizon is None and len(self._doubts) >= _MOST_DOUBTS:
                break
        undecided = f'paths of {MOST_STEPS:,} steps do not decide it; use method="auto"'
        return next(iter(self._doubts.values()), undecided)

    def _refute(self, depth: int) -> Counterexample | None:
        """Look for a run that has broken the spec by step `depth`."""
        ways = [
            way for way in self._goals.ways(self._negated, depth, beyond=False) if way not in self._impossible
        ]
        self._doubts = {way: self._doubts[way] for way in ways if way in self._doubts}
        firsts = np.minimum.accumulate([depth + 1, *(self._goals[way].first for way in reversed(ways))])
        for way, first in zip(ways, firsts[-2::-1].tolist(), strict=True):
            if way not in self._doubts and (found := self._settle(way, depth)):
                return found
            if not self._doubts:
                self._proven_horizon = max(self._proven_horizon, first - 1)
        if not self._doubts:
            self._proven_horizon = max(self._proven_horizon, depth)
        return None

    def _settle(self, way: int, depth: int) -> Counterexample | None:
        """Find a real run that meets the goal; or file the goal as impossible, or as in doubt."""
        while True:
            query = self._query(way)
            solution = self._solve(query, way)
            if way in self._impossible:
                return None
            if solution.found:
                for each in itertools.chain([solution], self._clear_of_switches(way, query)):
                    if found := confirm(self._problem, self._path.candidate(each, depth + 1), self._budget):
                        return found
            if not solution.found or query.rests_on_unbounded() or not self._path.refine(solution):
                self._doubts[way] = self._doubt(query, solution, self._goals[way].last)
                return None

    def _clear_of_switches(self, way: int, failed: Query) -> Iterator[Solution]:
        """A solver likes the very edge of a branch, where the real program may take the other one."""
        for of_ties in (True, False) if failed.model.switches or failed.may_be_unbounded else ():
            query = self._query(way)
            query.keep_clear(of_ties=of_ties)
            solution = query.solve(self._solver)
            if solution.found:
                yield solution
                if solution[query.depth] > TOLERANCE:
                    return

    def _prove(self, depth: int) -> bool:
        """Whether every run has met the spec by step `depth`, whatever follows."""
        for way in self._goals.ways(self._negated, depth, beyond=True):
            for _ in range(_EARLY_REFINEMENTS):
                if way == ALWAYS or way in self._impossible:
                    break
                solution = self._solve(self._query(way), way)
                if not (solution.found and self._meets_spec(solution, depth) and self._path.refine(solution)):
                    break
            if way not in self._impossible:
                return False
        return True

    def _meets_spec(self, solution: Solution, depth: int) -> bool:
        """Whether the solution is spurious: the run that it starts has met the spec by step `depth`."""
        problem, run = self._problem, self._path.candidate(solution, depth + 1)
        state = evaluate(problem.system.start, initial=run.initial[None])["state"]
        margins = simulate(problem.step, state, run.noise[None, : depth + 1], "margins")[0][0]
        return surely_holds(problem.spec.formula, labels_between(margins, margins, problem.strict))

    def _query(self, way: int) -> Query:
        query = Query(self._path, self._goals[way].last)
        self._statistics = self._path.model.statistics
        self._goals.demand(query, way)
        return query

    def _solve(self, query: Query, way: int) -> Solution:
        before, patience = self._budget.spent, self._patience()
        solution = query.solve(self._solver, work=patience)
        self._solver_work += self._budget.spent - before
        if solution.status == Status.INFEASIBLE:
            self._impossible.add(way)
        elif (
            solution.status == Status.STOPPED
            and patience < self._budget.work - before
            and self._budget.seconds_left
        ):
            raise _WorthTightening
        elif solution.status == Status.STOPPED and not solution.found:
            step = self._goals[way].last
            raise OutOfBudget(f"the time-out or budget ended while the MILP of step {step} was being solved")
        return solution

    def _patience(self) -> float:
        """The work until the solver has cost what tightening would. The paper's methods never tighten."""
        if self._bounds != "affine" or self._path.model.tightener:
            return math.inf
        return _TIGHTENING_WORK * (10 + self._statistics["binaries"]) - self._solver_work

    def _known(self, literal: Literal, step: int) -> bool | None:
        margins = self._problem.step.outputs["margins"]
        while len(self._labels) <= step and (bounds := next(self._propagated, None)):
            self._path.model.spend(1)
            self._labels.append(labels_between(bounds[0][margins], bounds[1][margins], self._problem.strict))
        label = self._labels[step][literal.atom] if step < len(self._labels) else 0
        return bool((label == 1) == literal.positive) if abs(label) == 1 else None

    def _doubt(self, query: Query, solution: Solution, step: int) -> str:
        if not solution.found:
            return f"the solver ran into numerical trouble at step {step}; try the other solver, or rescale"
        if query.rests_on_unbounded(solution):
            return f"{self._path.unbounded(solution)}; narrow the initial set, or shorten the horizon"
        return (
            f"by step {step} a run comes within rounding or the solver's tolerance of breaking the spec, or "
            "of switching branch, and replay does not break it; move the bound a little"
        )


def _depths(last: int) -> Iterator[int]:
    """Every step at first, then ever fewer: each depth reads the formula anew."""
    depth = 0
    while depth < last:
        yield depth
        depth += 1 + depth // 8
    yield last
