"""Enclosures of curves and products inside a model, which can be refined where a solution cheats."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import pairwise

from verified_rl.milp.expression import EPSILON, ONE, ZERO, Expression, constant, weighted_sum
from verified_rl.milp.model import Model
from verified_rl.milp.pieces import ACCURACY, SQUARE, Curve, Piece, piece_of, pieces_of
from verified_rl.milp.program import Solution

FINEST = 1e-7
"""A gap this small is carried like rounding, and never refined."""


@dataclass(frozen=True, eq=False)
class _Segment:
    piece: Piece
    filled: Expression
    """How much of the piece lies left of the argument, from 0 to 1."""
    entered: Expression
    """Whether the argument has reached the piece."""
    passed: Expression


class EnclosedCurve:
    """`value` is within the gap of `curve(x)`, by the incremental formulation: a binary for each cut."""

    def __init__(self, model: Model, curve: Curve, x: Expression, precision: float | None) -> None:
        self.curve, self.pieces = curve, pieces_of(curve, x.low, x.high, precision)
        self._model, self._x = model, x
        self._segments: list[_Segment] = []
        model.spend(8 * len(self.pieces))
        first = self.pieces[0]
        if x.high - x.low < 1e-200:
            self.value = constant(first.first).widened(first.gap + abs(first.last - first.first))
            return
        filled = ((x - x.low) * (1 / (x.high - x.low))).widened(4 * EPSILON).narrow(0, 1)
        whole = _Segment(first, filled, ONE, ZERO)
        if len(self.pieces) == 1 and first.gap <= FINEST:
            self.value = _chord([whole]).widened(first.gap).narrow(*self._range())
            return
        self.value = model.variable(*self._range())
        self._segments = self._divided(whole, self.pieces) if len(self.pieces) > 1 else [whole]
        self._bind()

    def error(self, solution: Solution) -> float:
        if not self._segments:
            return 0.0
        x = self._argument(solution)
        return abs(solution[self.value] - piece_of(self.curve, x, x).first)

    def refine(self, solution: Solution) -> bool:
        """Cut the piece that the solution lies in, at the solution unless that leaves a sliver."""
        if not self._segments:
            return False
        index = max(i for i, segment in enumerate(self._segments) if solution[segment.entered] > 0.5)
        piece = self._segments[index].piece
        margin = (piece.high - piece.low) / 5
        cut = min(max(self._argument(solution), piece.low + margin), piece.high - margin)
        if piece.gap <= FINEST or not piece.low < cut < piece.high:
            return False
        halves = [piece_of(self.curve, piece.low, cut), piece_of(self.curve, cut, piece.high)]
        self._segments[index : index + 1] = self._divided(self._segments[index], halves)
        self._bind()
        return True

    def _argument(self, solution: Solution) -> float:
        return min(max(solution[self._x], self._segments[0].piece.low), self._segments[-1].piece.high)

    def _divided(self, whole: _Segment, pieces: list[Piece]) -> list[_Segment]:
        model, width = self._model, pieces[-1].high - pieces[0].low
        fills = [model.variable(0, 1) for _ in pieces]
        gates = [whole.entered, *(model.binary() for _ in pieces[1:]), whole.passed]
        shares = weighted_sum(((p.high - p.low) / width, fill) for p, fill in zip(pieces, fills, strict=True))
        model.constrain(shares.widened(4 * EPSILON) - whole.filled, 0, 0)
        for fill, (entered, passed) in zip(fills, pairwise(gates), strict=True):
            model.constrain(fill - entered, high=0)
            model.constrain(passed - fill, high=0)
        return [
            _Segment(p, fill, *ends) for p, fill, ends in zip(pieces, fills, pairwise(gates), strict=True)
        ]

    def _range(self) -> tuple[float, float]:
        if self.curve.image is None:
            low, high = sorted((self.pieces[0].first, self.pieces[-1].last))
        else:
            low = max(self.curve.image[0], min(min(p.first, p.last) + p.below for p in self.pieces))
            high = min(self.curve.image[1], max(max(p.first, p.last) + p.above for p in self.pieces))
        pad = ACCURACY * max(-low, high) + 1e-300
        return low - pad, high + pad

    def _bind(self) -> None:
        off = self.value - _chord(self._segments)
        inside = [(segment.piece, segment.entered - segment.passed) for segment in self._segments]
        self._model.constrain(off - weighted_sum((piece.above, flag) for piece, flag in inside), high=0)
        self._model.constrain(off - weighted_sum((piece.below, flag) for piece, flag in inside), low=0)


def _chord(segments: list[_Segment]) -> Expression:
    rises = [(segment.piece.last - segment.piece.first, segment.filled) for segment in segments]
    chord = weighted_sum(rises, segments[0].piece.first)
    return chord.widened(EPSILON * chord.size)


def _centre_and_reach(low: float, high: float) -> tuple[float, float]:
    centre = (low + high) / 2
    return centre, max(high - centre, centre - low) * (1 + 2 * EPSILON)


class EnclosedProduct:
    """`value` encloses `x * y`: by McCormick's envelope at first, then by two squares.

    With x and y moved and scaled to p and q in [-1, 1], p q = ((p + q) / 2)² - ((p - q) / 2)².
    """

    def __init__(self, model: Model, x: Expression, y: Expression, precision: float | None) -> None:
        self._model = model
        self.low, self.high = (x.low, y.low), (x.high, y.high)
        (x0, x_reach), (y0, y_reach) = _centre_and_reach(x.low, x.high), _centre_and_reach(y.low, y.high)
        self.scale = x_reach * y_reach
        self.squares: list[EnclosedCurve] = []
        tangent = (x - x0) * y0 + y * x0
        self.value = tangent.widened(self.scale * (1 + 2 * EPSILON))
        if self.scale > FINEST:
            self._p, self._q = (
                ((z - centre) * (1 / reach)).widened(4 * EPSILON).narrow(-1, 1)
                for z, centre, reach in ((x, x0, x_reach), (y, y0, y_reach))
            )
            self._pq = model.variable(-1, 1)
            for sign in (1, -1):
                model.constrain((self._p + self._q) * sign - self._pq, high=1)
                model.constrain((self._p - self._q) * sign + self._pq, high=1)
            self.value = (tangent + self._pq * self.scale).widened(2 * EPSILON * self.scale)
            if precision is not None and 2 * self.scale > precision:
                self._add_squares(precision / (2 * self.scale))
        corners = [a * b for a in (x.low, x.high) for b in (y.low, y.high)]
        pad = EPSILON * max(map(abs, corners))
        self.value.narrow(min(corners) - pad, max(corners) + pad)

    def error(self, solution: Solution) -> float:
        if self.scale <= FINEST:
            return 0.0
        return self.scale * abs(solution[self._pq] - solution[self._p] * solution[self._q])

    def refine(self, solution: Solution) -> bool:
        if self.scale <= FINEST:
            return False
        if not self.squares:
            self._add_squares(0.3)
            return True
        worst_first = sorted(self.squares, key=lambda square: -square.error(solution))
        return any(square.refine(solution) for square in worst_first)

    def _add_squares(self, precision: float) -> None:
        halves = (self._p + self._q) * 0.5, (self._p - self._q) * 0.5
        self.squares = [EnclosedCurve(self._model, SQUARE, half, precision) for half in halves]
        self._model.constrain(self.squares[0].value - self.squares[1].value - self._pq, 0, 0)
