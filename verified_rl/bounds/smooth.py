"""Parabolas that enclose smooth functions over an interval."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from verified_rl.compiled import inline, routine
from verified_rl.graph.concrete import function_value
from verified_rl.graph.ir import Op

RECIPROCAL = Op.DIV.value
_PIECES = 8
_EVALUATION_ERROR = 1e-14  # relative to the terms' sizes: the C library's error, and this module's rounding


class Parabola(NamedTuple):
    """f(middle + t) is within `error` of `constant + slope * t + bend * t**2`."""

    constant: float
    slope: float
    bend: float
    error: float


@routine
def parabola(op: int, middle: float, reach: float) -> Parabola:
    """Encloses a function that is defined for |t| <= `reach`."""
    f0, f1, f2, f3, f4, fifth = _derivatives(op, middle, reach)
    # Taylor's cubic and quartic terms are folded into the lower ones by Chebyshev's polynomials.
    square = reach * reach
    cubic, quartic = f3 * square * (1 / 6), f4 * square * (1 / 24)
    slope, bend = f1 + 0.75 * cubic, 0.5 * f2 + quartic
    error = 0.25 * abs(cubic) * reach + (0.125 * abs(quartic) + fifth * square * reach * (1 / 120)) * square
    terms = abs(f0) + abs(f1) * reach + abs(f2) * square + error
    if op != Op.SQRT and op != RECIPROCAL and op != Op.EXP:
        terms += 1 + reach * square * square
    series = Parabola(f0 - 0.125 * quartic * square, slope, bend, error + _EVALUATION_ERROR * terms)
    if error <= 0.02 * abs(slope) * reach + 0.1 * abs(bend) * square or error < 1e-12:
        return series
    is_gate = op == Op.TANH or op == Op.SIGMOID
    chord = gate_chord(op, middle, reach) if is_gate else _chord(op, middle, reach)
    return series if series.error + 0.25 * abs(bend) * square < chord.error else chord


@inline
def _derivatives(op: int, x: float, reach: float) -> tuple[float, float, float, float, float, float]:
    """The value and four derivatives at x, and a bound on the fifth within `reach` of it."""
    if op == Op.TANH or op == Op.SIGMOID or op == Op.SOFTPLUS:
        rate = (
            1.0 if op == Op.TANH else 0.5
        )  # sigmoid(x) = (1 + tanh(x / 2)) / 2, and softplus is its integral
        t = 1.0 - 2.0 / (1.0 + math.exp(min(2.0 * rate * x, 700.0)))
        s, r = 1.0 - t * t, rate * reach
        # tanh' = s, and s grows by at most exp(2 r). The fourth derivative is at most 8 s, the fifth 16 s.
        largest = min(1.0, (s + 1e-14) * (1 + r * (2 + 4.4 * r) if r <= 1 else math.exp(min(2 * r, 700.0))))
        t2, t3, t4 = -2 * t * s, s * (6 * t * t - 2), s * t * (16 - 24 * t * t)
        if op == Op.TANH:
            return t, s, t2, t3, t4, 16 * largest
        if op == Op.SIGMOID:
            return 0.5 + 0.5 * t, s / 4, t2 / 8, t3 / 16, t4 / 32, largest / 4
        return function_value(op, x), 0.5 + 0.5 * t, s / 4, t2 / 8, t3 / 16, largest / 4
    f = _value(op, x)
    if op == Op.SIN or op == Op.COS:
        g = math.cos(x) if op == Op.SIN else -math.sin(x)
        return f, g, -f, -g, f, 1.0
    if op == Op.EXP:
        return f, f, f, f, f, math.exp(x + reach) * (1 + 1e-12)
    if op == Op.ATAN:
        q = 1 / (1 + x * x)
        return f, q, -2 * x * q**2, (6 * x * x - 2) * q**3, 24 * x * (1 - x * x) * q**4, 24.0
    if op == Op.ERF:
        g = 2 / math.sqrt(math.pi) * math.exp(-x * x)
        return f, g, -2 * x * g, (4 * x * x - 2) * g, (12 - 8 * x * x) * x * g, 13.6
    # The derivative of log, sqrt and 1 / x is a power of x.
    power, f1 = (-1.0, 1 / x) if op == Op.LOG else (-0.5, 0.5 / f) if op == Op.SQRT else (-2.0, -f * f)
    f2 = f1 * power / x
    f3 = f2 * (power - 1) / x
    f4 = f3 * (power - 2) / x
    closest = 1 - reach / abs(x)
    fifth = abs(f4 * (power - 3) / x) * closest ** (power - 4) * (1 + 1e-9)
    return f, f1, f2, f3, f4, fifth if closest > 0.01 and 1e-30 < abs(x) < 1e30 else np.inf


@routine
def gate_chord(op: int, middle: float, reach: float) -> Parabola:
    """tanh is farthest from its chord at an end, or where their slopes agree."""
    rate = 1.0 if op == Op.TANH else 0.5
    middle, reach = rate * middle, rate * reach
    left, right = math.tanh(middle - reach), math.tanh(middle + reach)
    slope = min(max((right - left) / (2 * reach), 1e-200), 1.0)
    ends = left + slope * reach, right - slope * reach
    lowest, highest, level = min(ends), max(ends), math.sqrt(1 - slope)
    turn = math.log((1 + level) / math.sqrt(slope))
    if abs(turn - middle) <= reach:
        highest = max(highest, level - slope * (turn - middle))
    if abs(turn + middle) <= reach:
        lowest = min(lowest, slope * (turn + middle) - level)
    error = 0.5 * (highest - lowest) + _EVALUATION_ERROR * (2 + abs(middle) + reach)
    return Parabola(1 - rate + rate * 0.5 * (lowest + highest), rate * rate * slope, 0.0, rate * error)


@routine
def _chord(op: int, middle: float, reach: float) -> Parabola:
    """For a wide interval: the chord's slope, with the distance from it bounded piece by piece."""
    left = middle - reach
    before, last = _value(op, left), _value(op, middle + reach)
    slope = (last - before) / (2 * reach)
    lowest, highest, size = np.inf, -np.inf, abs(slope) * (abs(middle) + reach) + 1e-140
    for piece in range(1, _PIECES + 1):
        right = middle + reach * (2 * piece / _PIECES - 1)
        after = _value(op, right)
        bulge = (_curvature(op, left, right) + 1e-300) * (right - left) ** 2 / 8  # it may have underflowed
        if op != Op.SIN and op != Op.COS:  # the others are monotone
            bulge = min(bulge, abs(after - before))
        ends = before - slope * (left - middle), after - slope * (right - middle)
        lowest, highest = min(lowest, min(ends) - bulge), max(highest, max(ends) + bulge)
        size += abs(before) + abs(after) + bulge
        left, before = right, after
    error = 0.5 * (highest - lowest) + _EVALUATION_ERROR * size
    return Parabola(0.5 * (lowest + highest), slope, 0.0, error if error < np.inf else np.inf)


@inline
def _curvature(op: int, left: float, right: float) -> float:
    """A bound on the second derivative's size."""
    nearest = max(0.0, max(left, -right))
    if op == Op.SOFTPLUS:
        return min(0.25, math.exp(-nearest))
    if op == Op.EXP:
        return math.exp(right)
    if op == Op.LOG or op == Op.SQRT or op == RECIPROCAL:
        return nearest**-2.0 if op == Op.LOG else 0.25 * nearest**-1.5 if op == Op.SQRT else 2 * nearest**-3.0
    return 1.0


@inline
def _value(op: int, x: float) -> float:
    return 1 / x if op == RECIPROCAL else function_value(op, x)
