"""The values that an initial variable or a noise may take."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping, Set
from dataclasses import dataclass
from typing import Any

import numpy as np

from verified_rl.arrays import Floats
from verified_rl.errors import VerifiedRLError


@dataclass(frozen=True)
class Range:
    """Every number from `low` to `high` or, if there are `choices`, those alone."""

    low: float
    high: float
    choices: tuple[float, ...] = ()

    @classmethod
    def parse(cls, name: str, given: Any) -> Range:
        """From a number, a pair `(low, high)`, or a set such as `{-1, 0, 1}`."""
        if isinstance(given, Range):
            return given
        is_set = isinstance(given, Set)
        try:
            values = np.asarray(sorted(given) if is_set else given)
        except (TypeError, ValueError):
            values = np.asarray(None)
        if values.dtype.kind not in "biuf" or not (is_set or values.shape in ((), (2,))) or values.ndim > 1:
            raise VerifiedRLError(f"{name!r} is {given!r}: give a number, (low, high) or a set of numbers")
        numbers = [float(value) for value in values.flat]
        if not all(map(math.isfinite, numbers)):
            raise VerifiedRLError(f"the range of {name!r} is not finite, {given!r}: give finite bounds")
        if not numbers or numbers[0] > numbers[-1]:
            raise VerifiedRLError(f"the range of {name!r} is empty, {given!r}: low must not be above high")
        if not math.isfinite(numbers[-1] - numbers[0]):
            raise VerifiedRLError(f"the width of {name!r} overflows, {given!r}: give a narrower range")
        return cls(numbers[0], numbers[-1], tuple(numbers) if is_set and len(numbers) > 1 else ())

    def sample(self, rng: np.random.Generator, shape: int | tuple[int, ...]) -> Floats:
        if self.choices:
            return rng.choice(self.choices, shape)
        return np.clip(rng.uniform(self.low, self.high, shape), self.low, self.high)

    def __contains__(self, value: float) -> bool:
        return value in self.choices if self.choices else self.low <= value <= self.high


def parse_ranges(given: Mapping[str, Any]) -> dict[str, Range]:
    return {name: Range.parse(name, value) for name, value in given.items()}


def hull(ranges: Iterable[Range]) -> tuple[Floats, Floats]:
    """The lowest and the highest corner of the box around `ranges`."""
    corners = np.array([(each.low, each.high) for each in ranges], dtype=np.float64).reshape(-1, 2)
    return corners[:, 0].copy(), corners[:, 1].copy()
