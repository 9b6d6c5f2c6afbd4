"""Piecewise-linear enclosures of the smooth functions, with a proven gap."""

from __future__ import annotations

import heapq
import math
from collections.abc import Callable
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
from scipy import special

from verified_rl.arrays import Floats
from verified_rl.errors import VerifiedRLError
from verified_rl.graph.ir import Op

MOST_PIECES = 4096
_DEFAULT_PIECES = 8
_GRID = np.linspace(0.0, 1.0, 33)
ACCURACY = 2.0**-46  # of NumPy's functions and of the sums below, with much to spare


@dataclass(frozen=True)
class Curve:
    """A function of one variable, twice differentiable inside the ranges that it is given."""

    name: str
    function: Callable[[Floats], Floats]
    bend: Callable[[Floats, Floats], Any]
    """A bound on |f''| over an interval, from its least |x| and its largest x."""
    image: tuple[float, float] | None = None
    """Bounds on a function that is not monotone."""


SQUARE = Curve("square", np.square, lambda near, top: 2.0, (0, math.inf))
RECIPROCAL = Curve("reciprocal", np.reciprocal, lambda near, top: 2 / near**3)
CURVES = {
    Op.SQRT: Curve("sqrt", np.sqrt, lambda near, top: 0.25 / near**1.5),
    Op.EXP: Curve("exp", np.exp, lambda near, top: np.exp(top)),
    Op.LOG: Curve("log", np.log, lambda near, top: 1 / near**2),
    Op.SIN: Curve("sin", np.sin, lambda near, top: 1.0, (-1, 1)),
    Op.COS: Curve("cos", np.cos, lambda near, top: 1.0, (-1, 1)),
    Op.TANH: Curve("tanh", np.tanh, lambda near, top: np.minimum(0.77, 8 * np.exp(-2 * near))),
    Op.SIGMOID: Curve("sigmoid", special.expit, lambda near, top: np.minimum(0.1, np.exp(-near))),
    Op.SOFTPLUS: Curve(
        "softplus", lambda x: np.logaddexp(0, x), lambda near, top: np.minimum(0.25, np.exp(-near))
    ),
    Op.ATAN: Curve("atan", np.arctan, lambda near, top: np.minimum(0.65, 2 / near**3)),
    Op.ERF: Curve("erf", special.erf, lambda near, top: np.minimum(0.97, 2 * np.exp(-(near**2) / 2))),
}


@dataclass(frozen=True)
class Piece:
    """From `low` to `high`, the function less its chord from `first` to `last` is in [below, above]."""

    low: float
    high: float
    first: float
    last: float
    below: float
    above: float

    @property
    def gap(self) -> float:
        return self.above - self.below


def piece_of(curve: Curve, low: float, high: float) -> Piece:
    """The distance from the chord on a grid, plus the most that the function can stray between its points."""
    x = np.clip(low + (high - low) * _GRID, low, high)
    x[-1] = high
    y = curve.function(x)
    left, right = x[:-1], x[1:]
    off = y - (y[0] + (y[-1] - y[0]) * ((x - low) / (high - low) if low < high else _GRID))
    near = np.maximum(0.0, np.maximum(left, -right))
    with np.errstate(divide="ignore", over="ignore", invalid="ignore"):
        stray = curve.bend(near, right) * (right - left) ** 2 / 8
    stray = np.fmin(stray, 2 * np.abs(y).max() + 2 if curve.image else np.abs(np.diff(y))) * (1 + 1e-9)
    pad = ACCURACY * np.abs(y).max() + 1e-300
    below = (np.minimum(off[:-1], off[1:]) - stray).min() - pad
    above = (np.maximum(off[:-1], off[1:]) + stray).max() + pad
    return Piece(low, high, float(y[0]), float(y[-1]), float(below), float(above))


def pieces_of(curve: Curve, low: float, high: float, precision: float | None) -> list[Piece]:
    """Pieces that cover the range in order, each with a gap of at most `precision`, as far as MOST_PIECES go.

    Given None, a few coarse ones: the search refines them where that matters.
    """
    whole = piece_of(curve, low, high)
    most = _DEFAULT_PIECES if precision is None else MOST_PIECES
    if precision is None:
        precision = max(0.02, (abs(whole.last - whole.first) + whole.gap) / 20)
    heap = [(-whole.gap, low, whole)]
    while len(heap) < most and (widest := heap[0][2]).gap > precision:
        middle = (widest.low + widest.high) / 2
        if not widest.low < middle < widest.high:
            break
        heapq.heappop(heap)
        for half in piece_of(curve, widest.low, middle), piece_of(curve, middle, widest.high):
            heapq.heappush(heap, (-half.gap, half.low, half))
    return sorted((piece for _, _, piece in heap), key=lambda piece: piece.low)


def check_precision(precision: object) -> None:
    is_number = isinstance(precision, Real) and not isinstance(precision, bool)
    if precision is not None and not (is_number and 0 < precision < math.inf):  # type: ignore[operator]
        raise VerifiedRLError(f"precision is {precision!r}: give the largest gap allowed, above 0, or None")
