"""A box of the initial set that waits to be proven, and how it is cut in two."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from verified_rl.arrays import Floats
from verified_rl.loop.ranges import Range, hull

_FINEST = 2.0**-40  # of a range: narrower cells differ by rounding alone


class Piece(NamedTuple):
    path: int
    """A one, then a bit for each cut. So larger pieces sort first."""
    low: Floats
    high: Floats
    share: float
    """Of the initial ranges' volume."""
    last_step: int
    """How far its runs are followed before the search thinks again."""
    patience: float
    """How many steps may be spent for each of those, since runs fork."""
    level: int = 0
    """Which of the prover's efforts it needs."""
    horizon: int = -1
    """None of its runs has broken the spec by this step."""

    @classmethod
    def whole(cls, ranges: Sequence[Range], last_step: int) -> Piece:
        return cls(1, *hull(ranges), 1.0, last_step, 8.0)

    @property
    def depth(self) -> int:
        return self.path.bit_length() - 1

    def ancestor(self, depth: int) -> int:
        """The path of the piece at `depth` that this one was cut from; its own, if it is larger."""
        return self.path >> max(0, self.depth - depth)


class Cutter:
    def __init__(self, ranges: Sequence[Range]) -> None:
        self._choices = [np.array(each.choices) for each in ranges]
        self._is_finite = np.array([bool(each.choices) for each in ranges], dtype=bool)
        low, high = hull(ranges)
        self._radii = np.maximum(0.5 * high - 0.5 * low, 1e-300)

    def relative_widths(self, piece: Piece) -> Floats:
        return (0.5 * piece.high - 0.5 * piece.low) / self._radii

    def centre(self, piece: Piece) -> Floats:
        return np.where(self._is_finite, piece.low, 0.5 * piece.low + 0.5 * piece.high)

    def halves(self, piece: Piece, influence: Floats) -> tuple[Piece, ...]:
        """Two pieces that cover this one; none if it is too small to cut."""
        middle, widths = 0.5 * piece.low + 0.5 * piece.high, self.relative_widths(piece)
        finite = self._is_finite & (piece.low < piece.high)
        can_cut = (piece.low < middle) & (middle < piece.high) & (widths > _FINEST)
        if not (finite.any() or can_cut.any()):
            return ()
        # Width has a small say, so that no dimension is passed over for ever.
        scores = influence / (influence.max() or 1.0) + 0.02 * np.log2(np.maximum(widths, _FINEST))
        axis = int(np.argmax(np.where(finite if finite.any() else can_cut, scores, -np.inf)))
        low, high = piece.low[axis], piece.high[axis]
        if finite[axis]:
            choices = self._choices[axis]
            choices = choices[(low <= choices) & (choices <= high)]
            count = len(choices) // 2
            end, start, part = choices[count - 1], choices[count], count / len(choices)
        else:
            end = start = middle[axis]
            part = float((0.5 * end - 0.5 * low) / (0.5 * high - 0.5 * low))
        lower_end, upper_start = piece.high.copy(), piece.low.copy()
        lower_end[axis], upper_start[axis] = end, start
        return (
            piece._replace(path=2 * piece.path, high=lower_end, share=piece.share * part),
            piece._replace(path=2 * piece.path + 1, low=upper_start, share=piece.share * (1 - part)),
        )
