"""Guesses invariants: boxes around the rest point or cycle on which simulated runs settle."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from verified_rl.arrays import Floats
from verified_rl.bounds.affine import Effort, loop_of
from verified_rl.bounds.interval import Bounds
from verified_rl.graph.concrete import simulate
from verified_rl.search.budget import Budget
from verified_rl.search.problem import Problem

ROUNDING_FLOOR = 1e-4  # well above what float32 adds to a value near 1
_FIRST_STEPS = 64
_MOST_STEPS = 4096
_MOST_NUMBERS = 500_000  # in one run
_LONGEST_PERIOD = 128


def settle(problem: Problem, states: Floats, noise: Bounds, budget: Budget) -> Floats:
    """Runs, (run, step, variable), that go on until the first has stopped drawing in."""
    rng, (low, high) = np.random.default_rng(0), noise
    work_per_step = len(states) * Effort(1, 0).work_per_step(loop_of(problem)) / 30
    runs, steps = states[:, None], _FIRST_STEPS
    while True:
        # Noise at its extremes, held for short and for long spells, drives runs the farthest.
        spells = np.arange(runs.shape[1], runs.shape[1] + steps) // 4 ** (np.arange(len(states))[:, None] % 4)
        sides = rng.random((len(states), spells.max() + 1, len(low))) < 0.5
        drawn = np.where(np.take_along_axis(sides, spells[:, :, None], axis=1), low, high)
        drawn[1:2], drawn[2:3] = low, high
        later = simulate(problem.step, runs[:, -1], drawn, "next")[0]
        budget.spend(steps * work_per_step)
        runs = np.concatenate([runs, later], axis=1)
        before, last = (np.ptp(half, axis=0).max() for half in np.array_split(later[0], 2))
        steps = runs.shape[1] - 1
        is_long = 2 * steps > min(_MOST_STEPS, _MOST_NUMBERS / states.shape[1]) or budget.exhausted
        if is_long or not last > ROUNDING_FLOOR or (steps > 2 * _FIRST_STEPS and last > 0.97 * before):
            return runs


def companions(runs: Floats) -> Floats:
    """Those of the runs that end where the first does."""
    ends = runs[:, -max(1, runs.shape[1] // 4) :]
    low, high = ends.min(axis=1), ends.max(axis=1)
    travel = np.ptp(runs, axis=1).max(axis=0)
    gaps = np.maximum(low - high[0], low[0] - high)
    near = (gaps <= 0.25 * travel + ROUNDING_FLOOR) | (travel == 0)
    return runs[near.all(axis=1)]


def period_of(run: Floats) -> int:
    longest = min(_LONGEST_PERIOD, len(run) // 3)
    distances = np.abs(run[-2 : -longest - 2 : -1] - run[-1]).max(axis=1)
    close = distances <= max(0.02 * distances.max(initial=0), 0.1 * ROUNDING_FLOOR)
    return int(np.argmax(close)) + 1 if close.any() else 1


def shrinking_boxes(runs: Floats) -> Iterator[Bounds]:
    """Boxes that hold ever later parts of the runs, with ever less to spare."""
    period = period_of(runs[0])
    if period > 1:
        yield from _around(runs[:1, (runs.shape[1] - 1) % period :: period])
    yield from _around(runs)


def _around(runs: Floats) -> Iterator[Bounds]:
    lows = np.minimum.accumulate(runs.min(axis=0)[::-1])[::-1]
    highs = np.maximum.accumulate(runs.max(axis=0)[::-1])[::-1]
    last = 3 * len(lows) // 4
    low, high = lows[last], highs[last]
    transients = np.maximum(low - lows[: last + 1], highs[: last + 1] - high)
    sizes, moves = transients.max(axis=1), np.ptp(runs, axis=1).max(axis=0) > 0
    moves &= (runs[0] != np.round(runs[0])).any(axis=0)  # modes and counters need no room
    size = sizes[0] / 4
    while size > 4 * ROUNDING_FLOOR:
        transient = transients[np.argmax(sizes <= size)]
        room = moves * np.maximum(
            2 * transient + 0.1 * (high - low), 0.25 * transient.mean() + ROUNDING_FLOOR
        )
        yield low - room, high + room
        size = transient.max() / 4
    for spare, floor in ((0.1, ROUNDING_FLOOR), (0.01, 0.1 * ROUNDING_FLOOR), (0.0, 0.0)):
        room = moves * (spare * (high - low) + floor)
        yield low - room, high + room
