"""Proves k-step invariants: boxes to which every run returns after so many steps."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from verified_rl.arrays import Floats
from verified_rl.bounds.affine import Effort, Flow, loop_of, usual_symbols, widest_dimensions
from verified_rl.bounds.flow import Status
from verified_rl.bounds.interval import Bounds
from verified_rl.bounds.watch import Tail, Watcher
from verified_rl.logic.letters import labels_between
from verified_rl.loop.system import System
from verified_rl.result import Invariant
from verified_rl.search.budget import Budget
from verified_rl.search.problem import Problem
from verified_rl.search.settling import ROUNDING_FLOOR, period_of, settle

_MOST_STEPS = 1024
_MOST_STEPS_WITH_FORKS = 128
_MOST_PATHS = 64
_MOST_PRIMARY = 4
_STRIDE = 4


def invariant_around(
    problem: Problem,
    state: Floats,
    noise_low: Floats,
    noise_high: Floats,
    budget: Budget,
    accept: Callable[[Tail], bool],
) -> Tail | None:
    """An invariant that holds `state`, which lies on a run that has nearly settled."""
    noise = noise_low, noise_high
    runs = settle(problem, np.tile(state, (1 + 3 * bool((noise_low < noise_high).any()), 1)), noise, budget)
    if not np.isfinite(runs).all():
        return None
    prover = InvariantProver(problem, noise)
    for period in dict.fromkeys([period_of(runs[0]), 1]):
        visited = runs[:, ::period]
        low, high = visited.min(axis=(0, 1)), visited.max(axis=(0, 1))
        for spare in (0.5, 0.01):
            room = spare * (high - low + ROUNDING_FLOOR * (low < high))
            if tail := prover.prove((low - room, high + room), budget, accept, growths=6):
                return tail
    return None


def describe(tail: Tail, system: System) -> Invariant:
    corners = zip(tail.low.tolist(), tail.high.tolist(), strict=True)
    return Invariant(dict(zip(system.state_names, corners, strict=True)), len(tail.labels))


class InvariantProver:
    def __init__(self, problem: Problem, noise: Bounds) -> None:
        loop = loop_of(problem)
        self._size, self._named, self._strict = len(loop.step.state), loop.named, loop.strict
        self._effort = Effort(min(max(loop.named, 1), _MOST_PRIMARY), usual_symbols(loop) + 2 * self._size)
        recorded = np.concatenate([loop.step.following, loop.step.checks])
        self._flow = Flow(loop, self._effort, Watcher(None, loop.strict, self._size), recorded)
        self._flow.noise[:] = noise
        self.work_per_step = self._flow.work_per_step

    def prove(self, box: Bounds, budget: Budget, accept: Callable[[Tail], bool], growths: int) -> Tail | None:
        """The box, widened up to `growths` times on the sides where runs end outside it."""
        low, high = box
        for growth in range(growths + 1):
            tube = self._follow(low, high, budget)
            if len(tube) == 0:
                return None
            lows, highs = tube[:, 0, : self._size], tube[:, 1, : self._size]
            excess = (np.maximum(low - lows, highs - high) / _scales(low, high)).max(axis=1)
            inside = ((low <= lows) & (highs <= high)).all(axis=1)
            if inside.any():
                steps = tube[: np.argmax(inside) + 1]
                labels = labels_between(steps[:, 0, self._size :], steps[:, 1, self._size :], self._strict)
                passed = np.concatenate([[low, high], lows[: len(steps)], highs[: len(steps)]])
                reach = np.array([passed.min(axis=0), passed.max(axis=0)])
                tail = Tail(low, high, labels, reach[:, : self._named])
                return tail if accept(tail) else None
            late = len(tube) // 2 + int(np.argmin(excess[len(tube) // 2 :]))
            if not excess[late] < 30:
                return None
            factor = 2.0 ** (1 + growth * (growth + 1) / 2)
            below, above = np.maximum(low - lows[late], 0), np.maximum(highs[late] - high, 0)
            low = low - _step_out(below, lows[late], factor)
            high = high + _step_out(above, highs[late], factor)
        return None

    def _follow(self, low: Floats, high: Floats, budget: Budget) -> Floats:
        """Bounds on the next state and the margins at each step, for as long as there is hope."""
        tube = self._follow_to(low, high, _MOST_STEPS, 0, budget)
        if self._flow.job["height"] <= 1:
            return tube
        # The kernel goes depth first through forks, so no early step is finished before the last.
        steps = 2
        while steps <= _MOST_STEPS_WITH_FORKS and not self._is_over(tube, low, high):
            deeper = self._follow_to(low, high, steps, _MOST_PATHS, budget)
            if len(deeper) < steps:
                return max(tube, deeper, key=len)
            tube, steps = deeper, 2 * steps
        return tube

    def _follow_to(self, low: Floats, high: Floats, steps: int, paths: int, budget: Budget) -> Floats:
        flow = self._flow
        primary = widest_dimensions((high - low)[: max(self._named, 1)], self._effort.primary)
        tube = flow.begin(low, high, primary, step=0, last_step=steps, recorded_steps=steps)
        status, done = Status.PAUSED, 0
        while status == Status.PAUSED and not budget.exhausted:
            if paths == 0 and (
                flow.job["height"] > 1 or self._is_over(tube[: flow.first_open_step], low, high)
            ):
                break
            if paths and done >= paths * steps:
                break
            status = flow.run(done + max(_STRIDE, done // 4, paths), lambda: budget.exhausted)
            budget.spend(2 + (flow.job["work"] - done) * flow.work_per_step)
            done = int(flow.job["work"])
        return tube[: flow.first_open_step]

    def _is_over(self, tube: Floats, low: Floats, high: Floats) -> bool:
        """Whether the box has closed, or its image has stopped shrinking."""
        lows, highs = tube[:, 0, : self._size], tube[:, 1, : self._size]
        if ((low <= lows) & (highs <= high)).all(axis=1).any():
            return True
        if len(tube) < 4 * _STRIDE:
            return False
        sizes = ((highs - lows) / _scales(low, high)).max(axis=1)
        middle = len(tube) // 2
        before, now = sizes[middle // 2 : middle].max(), sizes[-(middle // 2) :].max()
        return bool(now > 4 * before + 10 or (len(tube) >= 16 * _STRIDE and now > 0.97 * before))


def _scales(low: Floats, high: Floats) -> Floats:
    widths = high - low
    return np.maximum(widths, max(0.25 * widths.mean(), ROUNDING_FLOOR))


def _step_out(excess: Floats, reached: Floats, factor: float) -> Floats:
    """A whole number is likely a mode or a limit, and is met exactly."""
    return np.where(reached == np.round(reached), excess, factor * excess)
