"""What is known of the initial set so far, in memory that does not grow with the search."""

from __future__ import annotations

import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from verified_rl.arrays import Floats
from verified_rl.bounds.interval import enclose
from verified_rl.loop.system import System
from verified_rl.result import Cell, Verdict
from verified_rl.search.piece import Cutter, Piece

_MAP_DEPTH = 9


class _Patch(NamedTuple):
    low: Floats
    high: Floats
    verdict: Verdict


class Tally:
    def __init__(self, system: System) -> None:
        self._system = system
        self._cutter = Cutter(list(system.initial.values()))
        self._proven = 0.0
        self._ignored = 0.0  # proven, but perhaps outside the initial set
        self._patches: dict[int, _Patch] = {}
        self.failures = 0
        """How many pieces are settled without a proof."""
        self.horizon = math.inf
        """The least of theirs."""

    def add(self, piece: Piece, verdict: Verdict) -> None:
        if verdict != Verdict.HOLDS:
            self.failures += 1
            self.horizon = min(self.horizon, piece.horizon)
        else:
            admitted = self._admitted_share(piece)
            self._proven += admitted
            self._ignored += piece.share - admitted
        _paint(self._patches, piece, verdict)

    @property
    def share(self) -> float:
        """A lower bound: each open piece may lie wholly inside the initial set."""
        return min(self._proven / max(1 - self._ignored, 1e-9), math.nextafter(1, 0))

    def map(self, still_open: Iterable[Piece]) -> tuple[Cell, ...]:
        patches = dict(self._patches)
        for piece in still_open:
            _paint(patches, piece, Verdict.UNKNOWN)
        names = list(self._system.initial)
        return tuple(
            Cell(dict(zip(names, zip(low.tolist(), high.tolist(), strict=True), strict=True)), verdict)
            for _, (low, high, verdict) in sorted(patches.items())
        )

    def _admitted_share(self, piece: Piece) -> float:
        """A lower bound on the part of the piece that lies in the initial set."""
        if self._system.cut is None:
            return piece.share
        low, high = enclose(self._system.start, initial=(piece.low, piece.high))["admitted"]
        if low[0] > 0 or high[0] < 1 or piece.depth >= _MAP_DEPTH:
            return piece.share if low[0] > 0 else 0.0
        return sum(map(self._admitted_share, self._cutter.halves(piece, np.zeros(len(piece.low)))))


def _paint(patches: dict[int, _Patch], piece: Piece, verdict: Verdict) -> None:
    key = piece.ancestor(_MAP_DEPTH)
    if old := patches.get(key):
        low, high = np.minimum(old.low, piece.low), np.maximum(old.high, piece.high)
        patches[key] = _Patch(low, high, verdict if verdict == old.verdict else Verdict.UNKNOWN)
    else:
        patches[key] = _Patch(piece.low, piece.high, verdict)
