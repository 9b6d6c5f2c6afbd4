"""Affine forms with second-order terms, as kernels store them.

A slot's value is

    centre + (its linear and quadratic head) + scale * (a row of the tail) +- remainder,

and it also lies in [low, high]. The head is a polynomial in the *primary* symbols, which span the cell.
Its quadratic columns are e_i * e_j for i < j and 2 * e_i**2 - 1, so that each ranges over [-1, 1]. The tail
holds the symbols of earlier errors. Functions of one value share its row and only change the scale.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from verified_rl.arrays import Floats, Ints
from verified_rl.bounds.rounding import TINY64, UNIT64
from verified_rl.compiled import inline
from verified_rl.lanes import (
    LANES,
    absolute,
    plus,
    read,
    spread,
    times,
    times_plus,
    total,
    whole_lanes,
    write,
)

VALUE = np.dtype(
    [
        *((name, np.float64) for name in ("centre", "low", "high", "remainder", "scale")),
        *((name, np.float64) for name in ("linear", "quadratic", "tail")),  # sums of absolute coefficients
        ("row", np.int64),
        ("width", np.int64),  # a multiple of LANES; the row's later columns count as zero
    ],
    align=True,
)
SUM_GROWTH = 1 + 2.0**-32  # covers the rounding in a sum of up to a million positive terms
OWN_ROUNDING = 16 * UNIT64  # covers the few operations that make each coefficient


class Forms(NamedTuple):
    values: NDArray[Any]
    head: Floats
    """For each slot: the centre, the linear coefficients, the quadratic ones, if any, then zeros."""
    tail: Floats
    symbols: Ints
    """How many of the tail's columns are in use, and how many were when the step began."""
    negligible: float
    """A remainder under this share of the tail is not worth a symbol."""
    primary: int
    second_order: bool
    kinds: Floats
    """Two rows that mark the head's linear and quadratic columns with ones."""
    blame: Floats
    """By column of the head: a primary symbol's part in the errors, forks and open atoms of this step."""


class Line(NamedTuple):
    """centre + alpha * (a - a.centre) + beta * (b - b.centre) + kappa * (a's linear head) (b's) +- error."""

    centre: float
    alpha: float
    beta: float
    kappa: float
    error: float


def head_size(primary: int, second_order: bool) -> int:
    return whole_lanes(1 + primary + second_order * primary * (primary + 1) // 2)


padded = inline(whole_lanes)


@inline
def beyond_linear(value: Any) -> float:
    return value.quadratic + value.tail + value.remainder


@inline
def radius(value: Any) -> float:
    return value.linear + beyond_linear(value)


@inline
def magnitude(value: Any) -> float:
    return abs(value.centre) + radius(value)


@inline
def blame(forms: Forms, slot: int, weight: float) -> None:
    value = forms.values[slot]
    if value.linear > 0:
        share, head = weight / radius(value), forms.head[slot]
        for at in range(0, 1 + forms.primary, LANES):
            write(forms.blame, at, times_plus(share, absolute(read(head, at)), read(forms.blame, at)))


@inline
def set_box(forms: Forms, slot: int, low: float, high: float) -> None:
    """Make `slot` a value of which only its bounds are known."""
    value, head = forms.values[slot], forms.head[slot]
    for at in range(0, len(head), LANES):
        write(head, at, 0.0)
    value.low, value.high = low, high
    value.centre = head[0] = low if low == high else 0.5 * (low + high)
    value.remainder = 0.0 if low == high else max(high - value.centre, value.centre - low) * SUM_GROWTH
    value.linear = value.quadratic = value.tail = value.scale = 0.0
    value.row = value.width = 0


@inline
def settle(forms: Forms, slot: int, low: float, high: float) -> None:
    """Finish a slot whose head, tail and remainder are written, given other bounds on it."""
    value, head = forms.values[slot], forms.head[slot]
    if not value.remainder < np.inf:
        set_box(forms, slot, low, high)
        return
    linear = quadratic = spread(0.0)
    for at in range(0, len(head), LANES):
        sizes = absolute(read(head, at))
        linear = times_plus(sizes, read(forms.kinds[0], at), linear)
        quadratic = times_plus(sizes, read(forms.kinds[1], at), quadratic)
    value.centre = head[0]
    value.linear, value.quadratic = total(linear) * SUM_GROWTH, total(quadratic) * SUM_GROWTH
    reach = radius(value) + OWN_ROUNDING * magnitude(value)
    if reach < np.inf and low <= high:
        low, high = max(low, value.centre - reach), min(high, value.centre + reach)
        high = max(low, high)  # they cross only on a branch that no run takes
    if reach < np.inf and 2 * value.remainder < high - low:
        value.low, value.high = low, high
    else:
        set_box(forms, slot, low, high)


@inline
def combine(forms: Forms, slot: int, a: int, b: int, line: Line) -> None:
    """Write `line` of the slots `a` and `b` into another slot, which is then to be settled."""
    out, x, y = forms.values[slot], forms.values[a], forms.values[b]
    alpha, beta = line.alpha, line.beta
    head, first, second = forms.head[slot], forms.head[a], forms.head[b]
    for at in range(0, len(head), LANES):
        write(head, at, times_plus(alpha, read(first, at), times(beta, read(second, at))))
    head[0] = line.centre
    if line.kappa != 0:
        add_product(head, line.kappa, first, second, forms.primary)
    size = (
        abs(line.centre)
        + abs(alpha) * radius(x)
        + abs(beta) * radius(y)
        + abs(line.kappa) * x.linear * y.linear
    )
    carried = abs(alpha) * x.remainder + abs(beta) * y.remainder
    out.remainder = (line.error + carried + OWN_ROUNDING * size + TINY64) * SUM_GROWTH

    if beta == 0 or y.width == 0:
        _share_tail(out, x, alpha)
    elif alpha == 0 or x.width == 0:
        _share_tail(out, y, beta)
    else:
        row = forms.tail[slot]
        left, right = forms.tail[x.row, : x.width], forms.tail[y.row, : y.width]
        out.tail = _mix(row, alpha * x.scale, left, beta * y.scale, right) * SUM_GROWTH
        out.row, out.width, out.scale = slot, max(x.width, y.width), 1.0


@inline
def add_product(head: Floats, factor: float, first: Floats, second: Floats, primary: int) -> None:
    """Add `factor` times the product of two heads' linear parts."""
    column = 1 + primary
    for i in range(1, 1 + primary):
        half_square = 0.5 * factor * first[i] * second[i]
        head[0] += half_square
        head[column] += half_square
        column += 1
        for j in range(i + 1, 1 + primary):
            head[column] += factor * (first[i] * second[j] + first[j] * second[i])
            column += 1


@inline
def _share_tail(out: Any, source: Any, factor: float) -> None:
    out.row, out.scale = source.row, factor * source.scale
    out.width = source.width if factor != 0 else 0
    out.tail = abs(factor) * source.tail * SUM_GROWTH
    if out.width > 0 and not 1e-100 < abs(out.scale) < 1e100:  # keep clear of underflow and overflow
        out.remainder = (out.remainder + out.tail) * SUM_GROWTH
        out.width, out.tail = 0, 0.0


@inline
def name_remainder(forms: Forms, slot: int) -> None:
    """Give a slot's remainder a symbol, so that it can cancel between the slot's uses.

    No other slot may share the slot's own row yet.
    """
    value, column = forms.values[slot], forms.symbols[0]
    worthwhile = forms.negligible * value.tail + 1e-12 * magnitude(value) < value.remainder < np.inf
    if worthwhile and column < forms.tail.shape[1]:
        row = forms.tail[slot, : padded(column + 1)]
        copy_tail(forms, slot, row)
        row[column] = value.remainder
        value.row, value.width, value.scale = slot, len(row), 1.0
        value.tail, value.remainder = (value.tail + value.remainder) * SUM_GROWTH, OWN_ROUNDING * value.tail
        forms.symbols[0] = column + 1


@inline
def copy_tail(forms: Forms, slot: int, out: Floats) -> None:
    """A slot's tail, scaled and padded with zeros. It errs by at most `UNIT64 * tail` in all."""
    value = forms.values[slot]
    source, scale = forms.tail[value.row], value.scale
    for at in range(0, value.width, LANES):
        write(out, at, times(scale, read(source, at)))
    for at in range(value.width, len(out), LANES):
        write(out, at, 0.0)


@inline
def _mix(out: Floats, alpha: float, left: Floats, beta: float, right: Floats) -> float:
    if len(left) < len(right):
        alpha, left, beta, right = beta, right, alpha, left
    sums = spread(0.0)
    for at in range(0, len(right), LANES):
        entries = times_plus(alpha, read(left, at), times(beta, read(right, at)))
        write(out, at, entries)
        sums = plus(sums, absolute(entries))
    for at in range(len(right), len(left), LANES):
        entries = times(alpha, read(left, at))
        write(out, at, entries)
        sums = plus(sums, absolute(entries))
    return total(sums)


@inline
def absolute_sum(row: Floats) -> float:
    """Of a padded row."""
    sums = spread(0.0)
    for at in range(0, len(row), LANES):
        sums = plus(sums, absolute(read(row, at)))
    return total(sums) * SUM_GROWTH


@inline
def copy_row(out: Floats, source: Floats) -> None:
    for at in range(0, len(out), LANES):
        write(out, at, read(source, at))
