"""Cuts a box of a graph's inputs into pieces on which its outcome is one exact value."""

from __future__ import annotations

import bisect
import math
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from verified_rl.arrays import Floats
from verified_rl.bounds.interval import Bounds
from verified_rl.loop.ranges import Range

_MOST_CUTS = 128  # found along one input
_MOST_PIECES = 4096  # of one box
_SLIVER = 1e-9  # as a share of the range
_SIGN_BIT = 1 << 63


class Piece(NamedTuple):
    inputs: Bounds
    outcome: Bounds


class Cutter:
    """Finite choices are taken one by one. A range is cut where the outcome jumps, as at `w > 0.5`.

    Cuts lie between neighbouring floats, so the pieces miss nothing. Where the outcome changes smoothly with
    an input, the input is left whole and the outcome is a box.
    """

    def __init__(self, outcome: Callable[[Floats, Floats], Bounds], ranges: Sequence[Range | None]) -> None:
        self._outcome = outcome
        self._cuts = [
            list(zip(each.choices, each.choices[1:], strict=False)) if each else [] for each in ranges
        ]
        self._whole = {index for index, cuts in enumerate(self._cuts) if cuts}  # with no more cuts to find
        self._rng = np.random.default_rng(0)

    def pieces(self, low: Floats, high: Floats) -> Iterator[Piece]:
        pending, count = [(low, high)], 1
        while pending:
            low, high = pending.pop()
            outcome = self._outcome(low, high)
            cut = None if np.array_equal(*outcome) or count >= _MOST_PIECES else self._cut(low, high)
            if cut is None:
                yield Piece((low, high), outcome)
                continue
            index, (below, above) = cut
            pending += (_with(low, index, above), high), (low, _with(high, index, below))
            count += 1

    def _cut(self, low: Floats, high: Floats) -> tuple[int, tuple[float, float]] | None:
        wide = np.flatnonzero(low < high).tolist()
        for index in wide:
            cuts = self._cuts[index]
            first, end = bisect.bisect_left(cuts, (low[index],)), bisect.bisect_left(cuts, (high[index],))
            if first < end:
                return index, cuts[(first + end) // 2]
        open_ = [index for index in wide if index not in self._whole]
        for attempt in range(6 if len(wide) > 1 else 1) if open_ else ():
            point = np.where(self._rng.random(len(low)) < (0, 1, 0.5)[min(attempt, 2)], high, low)
            if not self._is_exact(point, point):
                break
            for index in open_:
                if index not in self._whole and (cut := self._jump(point, index, low[index], high[index])):
                    bisect.insort(self._cuts[index], cut)
                    if len(self._cuts[index]) >= _MOST_CUTS:
                        self._whole.add(index)
                    return index, cut
        return None

    def _jump(self, point: Floats, index: int, low: float, high: float) -> tuple[float, float] | None:
        """The first jump along one input. Two slivers in a row mean that it is no jump but a slope."""
        end = self._plateau_end(point, index, low, high)
        if end == high:
            return None
        start = math.nextafter(end, math.inf)
        probe = start + _SLIVER * (high - low)
        beyond = min(probe + _SLIVER * (high - low), high)
        if probe < high and not self._is_exact(_with(point, index, probe), _with(point, index, beyond)):
            self._whole.add(index)
            return None
        return end, start

    def _plateau_end(self, point: Floats, index: int, low: float, high: float) -> float:
        start = _with(point, index, low)
        good, bad = _rank(low), _rank(high) + 1
        middle = bad - 1
        while bad - good > 1:
            is_exact = self._is_exact(start, _with(point, index, _ranked(middle)))
            good, bad = (middle, bad) if is_exact else (good, middle)
            middle = (good + bad) // 2
        return _ranked(good)

    def _is_exact(self, low: Floats, high: Floats) -> bool:
        return np.array_equal(*self._outcome(low, high))


def _with(values: Floats, index: int, value: float) -> Floats:
    changed = values.copy()
    changed[index] = value
    return changed


def _rank(value: float) -> int:
    """Numbers the floats in order, with both zeros as 0."""
    bits = int(np.float64(value).view(np.uint64))
    return bits if bits < _SIGN_BIT else _SIGN_BIT - bits


def _ranked(rank: int) -> float:
    return float(np.uint64(rank if rank >= 0 else _SIGN_BIT - rank).view(np.float64))
