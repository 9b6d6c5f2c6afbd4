"""The runs that the falsifier tries, and how it gets from one to the next."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from verified_rl.arrays import Floats
from verified_rl.loop.ranges import Range, hull
from verified_rl.loop.system import System
from verified_rl.result import Counterexample
from verified_rl.search.replay import realised

_PERIODS = (1, 1, 1, 1, 2, 2, 3, 4, 6, 8, 12, 16, 24, 32)
COMMON_PERIOD = 96


class Trial(NamedTuple):
    initial: Floats
    noise: Floats
    period: int = 0
    """If not 0, all but the first quarter of the noise repeats with this period."""


class Space:
    """The values that a vector of ranges may take."""

    def __init__(self, ranges: Iterable[Range]) -> None:
        self.ranges = list(ranges)
        self.low, self.high = hull(self.ranges)
        self.free = np.flatnonzero(self.low < self.high)
        self._choices = [(i, np.array(each.choices)) for i, each in enumerate(self.ranges) if each.choices]

    def at(self, shares: Floats | float) -> Floats:
        """The point so far along each range: 0 is its low end, 1 its high end. Choices get equal shares."""
        shares = np.clip(shares, 0, 1) + np.zeros(len(self.low))
        values = np.clip((1 - shares) * self.low + shares * self.high, self.low, self.high)
        for index, choices in self._choices:
            values[..., index] = choices[
                np.minimum(shares[..., index] * len(choices), len(choices) - 1).astype(int)
            ]
        return values

    def nearest(self, values: Floats) -> Floats:
        values = np.clip(values, self.low, self.high)
        for index, choices in self._choices:
            values[..., index] = choices[
                np.searchsorted(choices[:-1] / 2 + choices[1:] / 2, values[..., index])
            ]
        return values

    def near(self, values: Floats, rng: np.random.Generator) -> Floats:
        """A random step, of any size from the whole range down, along some of the axes."""
        scale = 10 ** rng.uniform(-rng.choice((1.5, 3, 6)), 0)
        moved = rng.random(len(self.low)) < rng.choice((0.3, 1))
        moved[rng.choice(self.free)] = True
        shifted = self.nearest(
            values + 2 * scale * moved * rng.normal(size=len(moved)) * (self.high / 2 - self.low / 2)
        )
        return np.where(moved & (rng.random(len(moved)) < 0.1), self.at(_shares(rng, len(moved))), shifted)


class Moves:
    def __init__(self, system: System, *, endless: bool) -> None:
        self.rng = np.random.default_rng(0)
        self._system, self._endless = system, endless
        self.initial, self.noise = Space(system.initial.values()), Space(system.noise.values())
        if len(self.noise.free):  # noise that the environment cannot be made to draw is no use to search
            drawn = realised(system, self.noise.at(self.rng.random((64, len(system.noise)))))
            pinned = (drawn == drawn[0]).all(axis=0)
            self.noise = Space(
                Range(x, x) if fixed else each
                for each, x, fixed in zip(self.noise.ranges, drawn[0].tolist(), pinned, strict=True)
            )

    def of_seed(self, seed: Counterexample, steps: int) -> Trial:
        """The run nearest to a counterexample of another policy, spec or initial set."""

        def row(space: Space, names: Iterable[str], values: dict[str, float]) -> Floats:
            given = np.array([values.get(name, np.nan) for name in names], dtype=np.float64)
            return space.nearest(np.where(np.isfinite(given), given, space.at(0.5)))

        drawn = (
            seed.noise[: min(steps, len(seed.noise) - (seed.loop is not None))] if self._system.noise else []
        )
        rows = np.array([row(self.noise, self._system.noise, each) for each in drawn or [{}]])
        cycle = rows[min(len(rows) - 1, len(rows) if seed.loop is None else seed.loop) :]
        noise = np.concatenate([rows, cycle[np.arange(steps - len(rows)) % len(cycle)]])
        return Trial(row(self.initial, self._system.initial, seed.initial), noise, len(cycle) * self._endless)

    def landmarks(self, count: int) -> Floats:
        """The centre of the initial set and its corners; a sample of them, if there are too many."""
        free = self.initial.free
        if 2 ** len(free) <= count:
            corners = np.arange(2 ** len(free))[:, None] >> np.arange(len(free)) & 1
        else:
            corners = self.rng.integers(2, size=(count, len(free)))
            corners[:2] = np.arange(2)[: len(corners), None]
        shares = np.full((1 + len(corners), len(self.initial.low)), 0.5)
        shares[1:, free] = corners
        return self.initial.at(shares)

    def starts(self, count: int, boxes: Sequence[tuple[Floats, Floats]]) -> Floats:
        """Random starts, often on a face or at a corner; half of them in `boxes`."""
        shares = np.array([_shares(self.rng, len(self.initial.low)) for _ in range(count)])
        starts = self.initial.at(shares)
        for index in range(0, count if len(boxes) else 0, 2):
            low, high = boxes[int(self.rng.integers(len(boxes)))]
            starts[index] = self.initial.nearest((1 - shares[index]) * low + shares[index] * high)
        return starts

    def fresh(self, initial: Floats, steps: int, level: float | None = None) -> Trial:
        """A run under noise that stays at one `level`, or else changes at a random pace."""
        rng, width = self.rng, len(self.noise.low)
        if len(self.noise.free) == 0 or level is not None:
            return Trial(initial, np.tile(self.noise.at(level or 0.0), (steps, 1)), int(self._endless))
        hold = self._span(2 * steps) if rng.random() < 0.7 else 1
        levels = _shares(rng, (steps // hold + 1, width))
        if rng.random() < 0.25:
            levels[1::2], levels[::2] = 1 - levels[0], levels[0]
        return self.repeated(Trial(initial, self.noise.at(levels)[np.arange(steps) // hold], self._period()))

    def mutated(self, trial: Trial, due: int) -> Trial:
        """A run near `trial`. Noise after step `due` does not matter."""
        rng = self.rng
        if len(self.initial.free) and (len(self.noise.free) == 0 or rng.random() < 0.35):
            return trial._replace(initial=self.initial.near(trial.initial, rng))
        if len(self.noise.free) == 0:
            return trial
        noise, due = trial.noise.copy(), self.last_free_step(trial, due)
        stop = due + 2 - self._span(due + 1) if rng.random() < 0.5 else int(rng.integers(due + 1)) + 1
        start = max(0, stop - self._span(due + 1))
        columns = self.noise.free if rng.random() < 0.3 else rng.choice(self.noise.free, 1)
        kind = rng.random()
        if kind < 0.45:
            noise[start:stop, columns] = self.noise.at(_shares(rng, noise.shape[1]))[columns]
        elif kind < 0.75:
            noise[start:stop] = self.noise.near(noise[start:stop], rng)
        elif kind < 0.87:  # all that follows comes later
            noise[stop:] = trial.noise[start : len(noise) - stop + start]
        elif kind < 0.95:
            noise[start : len(noise) - stop + start] = trial.noise[stop:]
        else:
            return self.repeated(trial._replace(noise=noise, period=self._period()))
        return self.repeated(trial._replace(noise=noise))

    def repeated(self, trial: Trial) -> Trial:
        """Make the noise keep to its period, in place."""
        if trial.period:
            end = self.last_free_step(trial, len(trial.noise)) + 1
            trial.noise[end:] = trial.noise[
                end - trial.period + np.arange(len(trial.noise) - end) % trial.period
            ]
        return trial

    def lengthened(self, trial: Trial, steps: int) -> Trial:
        period, known = trial.period or 1, len(trial.noise)
        rest = trial.noise[known - period + np.arange(steps - known) % period]
        return trial._replace(noise=np.concatenate([trial.noise, rest]))

    @staticmethod
    def last_free_step(trial: Trial, due: int) -> int:
        return min(due, max(len(trial.noise) // 4, trial.period) - 1) if trial.period else due

    def _period(self) -> int:
        return int(self.rng.choice(_PERIODS)) if self._endless and self.rng.random() < 0.8 else 0

    def _span(self, most: int) -> int:
        """From 1 to `most`, each order of magnitude as likely as the next."""
        return min(most, int((most + 1) ** self.rng.random()))


def _shares(rng: np.random.Generator, shape: int | tuple[int, ...]) -> Floats:
    """Uniform on [0, 1], or stretched so that some or all of it falls on the ends."""
    stretch = (1.0, 2.0, 1e9)[rng.integers(3)]
    return np.clip(0.5 + stretch * (rng.random(shape) - 0.5), 0, 1)
