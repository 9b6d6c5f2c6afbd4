"""The interval rule of each operation. NaN bounds mean that the value may be a NaN or an overflow.

Rounding is monotone. So the program's own rounding of an interval's ends bounds its rounding of every
point between them, and a point stays a point: systems on whole numbers are followed exactly.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from verified_rl.arrays import Floats
from verified_rl.bounds.rounding import LARGEST32, LARGEST64, TINY32, UNIT32, UNIT64, error_model
from verified_rl.compiled import inline, routine, vector_loop
from verified_rl.graph.concrete import function_value
from verified_rl.graph.ir import Op
from verified_rl.graph.tape import COARSE_UNIT

Interval = tuple[float, float]
_EXACT_SUMS = 2.0**14  # sums of products of coarse numbers, and their halves, are exact in float32 up to here


@inline
def checked(low: float, high: float, single: bool) -> Interval:
    largest = LARGEST32 if single else LARGEST64
    return (low, high) if -largest <= low and high <= largest else (np.nan, np.nan)


@inline
def _outward32(low: float, high: float) -> Interval:
    """Holds a float32 result whether it is rounded or, being fused into the next operation, is not."""
    if np.float32(low) != low or 0 < low < TINY32:
        low = max(low - 2 * UNIT32 * abs(low) - TINY32, 0.0 if low > 0 else -np.inf)
    if np.float32(high) != high or -TINY32 < high < 0:
        high = min(high + 2 * UNIT32 * abs(high) + TINY32, 0.0 if high < 0 else np.inf)
    return low, high


@inline
def binary(op: int, single: bool, same: bool, a0: float, a1: float, b0: float, b1: float) -> Interval:
    """`op` on [a0, a1] and [b0, b1]. With `same`, both are one value."""
    if not (a0 <= a1 and b0 <= b1):
        return np.nan, np.nan
    if op == Op.MIN:
        return min(a0, b0), min(a1, b1)
    if op == Op.MAX:
        return max(a0, b0), max(a1, b1)
    if op == Op.LE:
        return 1.0 * (same or a1 <= b0), 1.0 * (a0 <= b1)
    if op == Op.LT:
        return 1.0 * (a1 < b0), 1.0 * (a0 < b1 and not same)
    if op == Op.EQ:
        return 1.0 * (same or (a1 <= b0 and b1 <= a0)), 1.0 * (a0 <= b1 and b0 <= a1)
    if not abs(a0) + abs(a1) + abs(b0) + abs(b1) < np.inf or (op == Op.DIV and b0 <= 0 <= b1):
        return np.nan, np.nan
    if op == Op.ADD:
        low, high = a0 + b0, a1 + b1
    elif op == Op.SUB:
        low, high = (0.0, 0.0) if same else (a0 - b1, a1 - b0)
    else:
        p, q, r, s = (
            (a0 * b0, a0 * b1, a1 * b0, a1 * b1) if op == Op.MUL else (a0 / b0, a0 / b1, a1 / b0, a1 / b1)
        )
        low, high = min(min(p, q), min(r, s)), max(max(p, q), max(r, s))
        if same:
            low = max(low, 0.0)
    if single:
        low, high = _outward32(low, high)
    return checked(low, high, single)


@inline
def select(c0: float, c1: float, a0: float, a1: float, b0: float, b1: float) -> Interval:
    if c0 > 0:
        return a0, a1
    if c1 < 1:
        return b0, b1
    if c0 <= c1 and a0 <= a1 and b0 <= b1:
        return min(a0, b0), max(a1, b1)
    return np.nan, np.nan


@routine
def unary(node: Any, low: float, high: float) -> Interval:
    op = node.op
    if not low <= high:
        return np.nan, np.nan
    if op == Op.NEG:
        return -high, -low
    if op == Op.ABS:
        return max(0.0, max(low, -high)), max(-low, high)
    if op == Op.FLOOR:
        return np.floor(low), np.floor(high)
    if op == Op.ROUND32:
        if low == high and abs(low) == np.inf:
            return low, high
        return checked(np.float64(np.float32(low)), np.float64(np.float32(high)), True)
    if not high - low < np.inf:
        return np.nan, np.nan
    if op == Op.SLACK:
        low, high = widened(low, high, node.relative, node.absolute)
        return checked(low, high, False)
    if op == Op.SIN or op == Op.COS:
        lowest, highest = _wave(op, low, high)
    else:
        lowest, highest = function_value(op, low), function_value(op, high)
    if node.single or op != Op.SQRT:  # IEEE rounds a square root correctly
        relative, absolute = error_model(op, node.single, 0)
        lowest, highest = widened(
            lowest, highest, relative + 8 * UNIT64, absolute * (1 + 2.0**-2 * (not node.single))
        )
    return within_image(op, node.single, lowest, highest)


@inline
def widened(low: float, high: float, relative: float, absolute: float) -> Interval:
    """Every x + e with x in the interval and |e| <= relative * |x| + absolute."""
    relative += 4 * UNIT64
    absolute *= 1 + 8 * UNIT64
    lowest = min(low - relative * abs(low), high - relative * abs(high)) - absolute
    return lowest, max(low + relative * abs(low), high + relative * abs(high)) + absolute


@inline
def within_image(op: int, single: bool, low: float, high: float) -> Interval:
    low, high = checked(low, high, single)
    if not low <= high or op == Op.LOG or op == Op.ATAN:
        return low, high
    if op == Op.SQRT or op == Op.EXP or op == Op.SOFTPLUS:
        return max(low, 0.0), high
    return max(low, 0.0 if op == Op.SIGMOID else -1.0), min(high, 1.0)


@inline
def _wave(op: int, low: float, high: float) -> Interval:
    ends = function_value(op, low), function_value(op, high)
    margin = 1e-14 * (1 + abs(low) + abs(high))
    crest = 0.25 if op == Op.SIN else 0.0
    first, last = low / (2 * math.pi) - crest - margin, high / (2 * math.pi) - crest + margin
    lowest = -1.0 if np.floor(last - 0.5) >= first - 0.5 else min(ends)
    return lowest, 1.0 if np.floor(last) >= first else max(ends)


@inline
def may_win(tie: float, index: int, high: float, rival: int, rival_low: float) -> bool:
    """Whether a score of at most `high` can be the argmax beside one of at least `rival_low`."""
    if tie == 0:
        return high > rival_low or (high == rival_low and index <= rival)
    return rival_low - high <= tie * (1 + 4 * UNIT64)


@routine
def linear(node: Any, numbers: Floats, low: Floats, high: Floats, out: Floats) -> None:
    """Bounds on a LINEAR of the box: `out[0]` to `out[1]`. `out[2]` bounds the rounding on either side."""
    size = node.size
    middle, radius, magnitude = out[0], out[1], out[2]
    for i in range(size):
        middle[i], radius[i], magnitude[i] = numbers[i], 0.0, abs(numbers[i])
    exact = node.coarse
    for j in range(node.count):
        weights = numbers[size * (j + 1) : size * (j + 2)]
        _accumulate(weights, low[j], high[j], middle, radius, magnitude)
        exact = exact and low[j] % COARSE_UNIT == 0 and high[j] % COARSE_UNIT == 0
    relative, absolute = error_model(Op.LINEAR.value, node.single, node.count)
    relative += 4 * (node.count + 4) * UNIT64
    for i in range(size):
        error = relative * magnitude[i] + absolute
        reach = radius[i] if exact and magnitude[i] <= _EXACT_SUMS else radius[i] + error
        if not magnitude[i] <= (LARGEST32 if node.single else LARGEST64):
            reach = np.nan
        out[0, i], out[1, i], out[2, i] = middle[i] - reach, middle[i] + reach, error


@vector_loop
def _accumulate(
    weights: Floats, low: float, high: float, middle: Floats, radius: Floats, magnitude: Floats
) -> None:
    centre, half, largest = 0.5 * (low + high), 0.5 * (high - low), max(abs(low), abs(high))
    for i in range(len(weights)):
        middle[i] += weights[i] * centre
        radius[i] += abs(weights[i]) * half
        magnitude[i] += abs(weights[i]) * largest
