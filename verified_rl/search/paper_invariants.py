"""The paper's inductive invariants: the minimal, grown from the initial set, and the maximal, shrunk from the
declared state space.

Each is a stem of steps from the initial set, then a box that is proven to come back into itself. The spec is
checked on both, so it may have any shape.
"""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from verified_rl.arrays import Bools
from verified_rl.bounds.interval import Bounds
from verified_rl.graph.concrete import evaluate
from verified_rl.logic.letters import Letter
from verified_rl.logic.monitor import Monitor, monitor_of
from verified_rl.logic.paths import Edge, PathSearch, TooLarge
from verified_rl.logic.words import truth
from verified_rl.milp.model import OutOfBudget
from verified_rl.milp.solvers import Solver
from verified_rl.result import Invariant, Verdict
from verified_rl.search import exact
from verified_rl.search.budget import Budget
from verified_rl.search.falsify import Falsifier
from verified_rl.search.falsify_moves import Moves
from verified_rl.search.findings import Candidate, Finding
from verified_rl.search.paper_invariants_images import Images, IntervalImages, MilpImages
from verified_rl.search.problem import Problem
from verified_rl.search.replay import confirm_trapped

_DEEPEST_BY_BOUNDS, _DEEPEST_BY_MILP = 512, 32
_LONGEST_CYCLE = 32
_GROWTHS = 5
_SIMULATION_WORK = 2000
_NO_INVARIANT = 'no invariant was found that decides the spec; use method="auto", or give the spec a horizon'


def paper_invariants(problem: Problem, budget: Budget, solver: str | None = None) -> Finding:
    """By bounds first, then by MILP."""
    quick = by_bounds(problem, budget.portion(budget.work_left / 2))
    if quick.verdict != Verdict.UNKNOWN:
        return quick
    # Under a real policy neither closes a box, but a simulated run may settle in a k-step trap.
    if run := Falsifier(problem).run(budget.portion(min(budget.work_left / 4, _SIMULATION_WORK))):
        return Finding(Verdict.VIOLATED, "invariant", counterexample=run, proven_horizon=quick.proven_horizon)
    tight = by_milp(problem, budget, solver)
    return dataclasses.replace(tight, proven_horizon=max(tight.proven_horizon, quick.proven_horizon))


def by_bounds(problem: Problem, budget: Budget) -> Finding:
    return _Search(problem, budget, functools.partial(IntervalImages, problem, budget)).run(
        _DEEPEST_BY_BOUNDS
    )


def by_milp(problem: Problem, budget: Budget, solver: str | None = None) -> Finding:
    backend = Solver(solver)
    search = _Search(problem, budget, functools.partial(MilpImages, problem, budget, backend))
    finding = dataclasses.replace(search.run(_DEEPEST_BY_MILP), assumptions=backend.assumptions)
    if finding.verdict != Verdict.UNKNOWN:
        return finding
    # The steps before an invariant takes over may hold a violation, which only a path can show.
    stem = exact.deepen(problem, budget.portion(min(budget.work_left, budget.spent + 50_000)), solver=solver)
    if stem.verdict != Verdict.UNKNOWN:
        return dataclasses.replace(stem, method="invariant")
    return dataclasses.replace(finding, proven_horizon=max(finding.proven_horizon, stem.proven_horizon))


class _Cycle(NamedTuple):
    """Every run from the box of `images` is back in it after so many `steps`."""

    images: Images
    steps: int


class _Search:
    def __init__(self, problem: Problem, budget: Budget, images: Callable[[Bounds | None], Images]) -> None:
        self._problem, self._budget, self._images = problem, budget, images
        self._monitor = monitor_of(problem.spec)
        self._watched, self._safe_steps = {self._monitor.start}, 0

    def run(self, deepest: int) -> Finding:
        found, reason = None, _NO_INVARIANT
        try:
            self._stem = self._images(None)
            found = next(filter(None, self._attempts(deepest)), None)
        except (OutOfBudget, TooLarge) as error:
            reason = f"{error}; allow more, or {_NO_INVARIANT.partition('; ')[2]}"
        found = found or Finding(Verdict.UNKNOWN, "invariant", reason)
        return dataclasses.replace(found, proven_horizon=self._safe_steps - 1)

    def _attempts(self, deepest: int) -> Iterator[Finding | None]:
        for depth in (0, *(2**power for power in range(deepest.bit_length()))):
            if not _is_finite(self._stem.box(depth)) or not self._watch(depth + 1):
                return
            if self._watched == {Monitor.PROVEN}:
                yield Finding(Verdict.HOLDS, "invariant")
            for kind, box, fixed in self._guesses(depth):
                if cycle := self._closed(box, fixed, min(2 + depth, _LONGEST_CYCLE)):
                    yield from self._shrinking(kind, depth, cycle, rounds=2 + depth)

    def _watch(self, steps: int) -> bool:
        """Follow the spec along the stem. False once the stem may have broken it."""
        while self._safe_steps < steps:
            letters = self._stem.letters(self._safe_steps)
            watched = {self._monitor.advance(state, letter) for state in self._watched for letter in letters}
            self._spend(len(self._watched) * len(letters))
            if Monitor.FAILED in watched:
                return False
            self._watched, self._safe_steps = watched, self._safe_steps + 1
        return True

    def _guesses(self, depth: int) -> Iterator[tuple[str, Bounds, Bools]]:
        """Boxes that hold the states at `depth`, and which of their variables must keep their bounds."""
        system, reached = self._problem.system, self._stem.box(depth)
        space = system.plant.state_space
        declared = np.array([name in space for name in system.state_names])
        if declared.any():
            low, high = np.array(reached)
            for index in np.flatnonzero(declared):
                given = space[system.state_names[index]]
                low[index], high[index] = given.low, given.high
            if _inside(reached, (low, high)):
                yield "maximal", (low, high), declared
        yield "minimal", reached, np.zeros_like(declared)
        so_far = _hull([self._stem.box(step) for step in range(0, depth + 1, 1 + depth // 8)] + [reached])
        if not _inside(so_far, reached):
            yield "minimal", so_far, np.zeros_like(declared)

    def _closed(self, box: Bounds, fixed: Bools, longest: int) -> _Cycle | None:
        """The box, widened on the sides that runs leave it by, until they come back."""
        low, high = box
        for growth in range(_GROWTHS):
            images, ends = self._images((low, high)), []
            for steps in range(1, longest + 1):
                if not _is_finite(end := images.box(steps)):
                    break
                if _inside(end, (low, high)):
                    return _Cycle(images, steps)
                ends.append((np.maximum(low - end[0], 0), np.maximum(end[1] - high, 0), end))
            if not ends:
                break
            below, above, end = min(ends, key=lambda each: (each[0] + each[1]).sum())
            if (below + above)[fixed].any():
                break
            # A whole number is likely a mode or a limit, and is met exactly at first.
            factors = np.where(np.equal(end, np.round(end)) & (growth < 2), 1, 3.0 * 4**growth)
            low, high = low - factors[0] * below, high + factors[1] * above
        return None

    def _shrinking(self, kind: str, depth: int, cycle: _Cycle, rounds: int) -> Iterator[Finding | None]:
        """What a closed box comes back as is closed too, and holds every run one cycle later."""
        for _ in range(rounds):
            yield self._judge(kind, depth, cycle)
            box, image = cycle.images.box(0), cycle.images.box(cycle.steps)
            if _inside(box, image):
                return
            smaller = np.maximum(box[0], image[0]), np.minimum(box[1], image[1])
            cycle, depth = _Cycle(self._images(smaller), cycle.steps), depth + cycle.steps

    def _judge(self, kind: str, depth: int, cycle: _Cycle) -> Finding | None:
        rounds = [cycle.images.letters(step) for step in range(cycle.steps)]
        word = [*map(self._stem.letters, range(depth)), *rounds]

        def edges(step: int) -> list[Edge]:
            return [Edge(letter, step + 1 if step + 1 < len(word) else depth) for letter in word[step]]

        spec, labels = self._problem.spec, np.array([_common(letters) for letters in word], np.int8)
        known = truth(spec.formula, labels, depth)
        if known > 0 or (known == 0 and PathSearch(spec, [0], edges, self._spend).failing_path() is None):
            boxes = [*map(self._stem.box, range(depth)), *map(cycle.images.box, range(cycle.steps))]
            invariant = self._described(_hull(boxes), len(word), kind)
            return Finding(Verdict.HOLDS, "invariant", invariants=(invariant,))
        if known == 0:
            return None
        low, high = cycle.images.box(0)
        trap = self._described((low, high), cycle.steps, kind)
        run = confirm_trapped(self._problem, self._any_run(depth + 1), self._budget, trap, labels[depth:])
        return Finding(Verdict.VIOLATED, "invariant", counterexample=run, invariants=(trap,)) if run else None

    def _any_run(self, steps: int) -> Candidate:
        moves = Moves(self._problem.system, endless=False)
        starts = moves.landmarks(16)
        if self._problem.system.cut:
            starts = np.concatenate([starts, moves.starts(256, ())])
        admitted = evaluate(self._problem.system.start, initial=starts)["admitted"][:, 0] == 1
        return Candidate(*moves.fresh(starts[admitted.argmax()], steps, level=0.5)[:2])

    def _described(self, box: Bounds, steps: int, kind: str) -> Invariant:
        ends = zip(box[0].tolist(), box[1].tolist(), strict=True)
        return Invariant(dict(zip(self._problem.system.state_names, ends, strict=True)), steps, kind)

    def _spend(self, work: float) -> None:
        self._budget.spend(work)
        if self._budget.exhausted:
            raise OutOfBudget("the time-out or budget ended first")


def _common(letters: Sequence[Letter]) -> list[int]:
    return [each[0] if len(set(each)) == 1 else 0 for each in zip(*letters, strict=True)]


def _hull(boxes: Sequence[Bounds]) -> Bounds:
    corners = np.array(boxes)
    return corners[:, 0].min(axis=0), corners[:, 1].max(axis=0)


def _inside(inner: Bounds, outer: Bounds) -> bool:
    return bool((outer[0] <= inner[0]).all() and (inner[1] <= outer[1]).all())


def _is_finite(box: Bounds) -> bool:
    return bool(np.isfinite(box).all())
