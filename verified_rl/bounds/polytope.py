"""What forks have established about the primary symbols: heads that are known to be non-negative."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from verified_rl.arrays import Floats, Ints
from verified_rl.bounds.forms import SUM_GROWTH, absolute_sum, add_product
from verified_rl.compiled import inline, routine
from verified_rl.lanes import LANES, absolute, plus, read, spread, times, times_plus, total, write

MOST_CONSTRAINTS = 32
_ROUNDING = (
    1e-13  # relative to the sum of the terms' sizes; far above that of the few hundred operations here
)
_THINNEST = 1e-5  # so that a change of symbols stays well conditioned
_PADDING = 1e-9


class Polytope(NamedTuple):
    rows: Floats
    used: Ints
    """Its one entry counts the rows in force."""
    primary: int
    second_order: bool
    basis: Ints
    inverse: Floats
    vectors: Floats
    change: Floats
    """Row k is the head, over new symbols, of column k of a head over the old ones."""
    heads: Floats
    """Two spare heads."""


def empty_polytope(primary: int, second_order: bool, columns: int) -> Polytope:
    rows, square = np.zeros((MOST_CONSTRAINTS + 2, columns)), np.zeros((primary, primary))
    vectors = np.zeros((8, max(primary, len(rows))))
    counts = np.zeros(1, np.int64), primary, second_order, np.zeros(primary, np.int64)
    return Polytope(rows, *counts, square, vectors, np.zeros((columns, columns)), np.zeros((2, columns)))


@routine
def highest(region: Polytope, head: Floats, sign: float) -> float:
    """An upper bound on `sign * head` over the region; far below zero if the region is empty.

    The dual simplex method only proposes multipliers. The bound is valid for any that are non-negative.
    """
    size, count = region.primary, region.used[0]
    multipliers, offsets = region.vectors[0], region.vectors[1]
    for k in range(count):
        multipliers[k] = 0.0
        offsets[k] = region.rows[k, 0] + _sum_from(region.rows[k], 1 + size)
    if count > 0:
        _propose_multipliers(region, head, sign)
    bound = sign * head[0]
    terms = absolute_sum(head)
    for k in range(count):
        if multipliers[k] > 0:
            bound += multipliers[k] * region.rows[k, 0]
            terms += multipliers[k] * absolute_sum(region.rows[k])
    sums = spread(0.0)
    for at in range(0, len(head), LANES):
        coefficients = times(sign, read(head, at))
        for k in range(count):
            if multipliers[k] > 0:
                coefficients = times_plus(multipliers[k], read(region.rows[k], at), coefficients)
        sums = plus(sums, absolute(coefficients))
    bound += total(sums) - abs(bound) + _ROUNDING * terms  # the sum includes the centre's size
    return bound if bound == bound else np.inf


@inline
def _sum_from(row: Floats, first: int) -> float:
    """Of the absolute values, to within rounding. Nothing that is proven rests on it."""
    size = absolute_sum(row) / SUM_GROWTH
    for column in range(first):
        size -= abs(row[column])
    return size


@inline
def _propose_multipliers(region: Polytope, head: Floats, sign: float) -> None:
    size, basis, inverse, vectors = region.primary, region.basis, region.inverse, region.vectors
    multipliers, offsets, prices, vertex, along = vectors[0], vectors[1], vectors[2], vectors[3], vectors[4]
    for i in range(size):  # start at the best corner of the box, whose faces are numbered -1
        for j in range(size):
            inverse[i, j] = 0.0
        inverse[i, i] = vertex[i] = 1.0 if sign * head[1 + i] >= 0 else -1.0
        basis[i], prices[i] = -1, abs(head[1 + i])
    for _ in range(4 * size + 8):
        entering, face, worst, excess = -1, -1, 1e-10, 0.0
        for j in range(size):
            if abs(vertex[j]) - 1 > worst:
                face, worst = j, abs(vertex[j]) - 1
                excess = worst
        for k in range(region.used[0]):
            level, norm = offsets[k], 1e-300
            for j in range(size):
                level += region.rows[k, 1 + j] * vertex[j]
                norm += abs(region.rows[k, 1 + j])
            if -level > worst * norm:
                entering, worst, excess = k, -level / norm, -level
        if entering < 0 and face < 0:
            break
        leaving, price, largest = -1, np.inf, 0.0
        for i in range(size):
            if entering < 0:
                along[i] = inverse[face, i] if vertex[face] > 0 else -inverse[face, i]
            else:
                along[i] = 0.0
                for j in range(size):
                    along[i] -= region.rows[entering, 1 + j] * inverse[j, i]
            largest = max(largest, abs(along[i]))
        for i in range(size):
            if along[i] > 1e-10 * largest and prices[i] / along[i] < price:
                leaving, price = i, prices[i] / along[i]
        if leaving < 0:  # the region is empty: go far along the ray that shows it
            price = 1e3 * (absolute_sum(head) + 1e-100) / excess
        for i in range(size):
            prices[i] -= price * along[i]
        if leaving < 0:
            if entering >= 0:
                multipliers[entering] = price
            break
        basis[leaving], prices[leaving] = entering, price
        for j in range(size):
            pivot = inverse[j, leaving] / along[leaving]
            vertex[j] -= pivot * excess
            for i in range(size):
                inverse[j, i] -= pivot * along[i]
            inverse[j, leaving] = pivot
    for i in range(size):
        if basis[i] >= 0:
            multipliers[basis[i]] = prices[i]


@routine
def constrain(region: Polytope, head: Floats, sign: float, allowance: float) -> bool:
    """Add that `sign * head + allowance >= 0`. False if no point of the region can meet that."""
    if highest(region, head, sign) < -allowance:
        return False
    offset = sign * head[0] + allowance + _ROUNDING * (abs(head[0]) + abs(allowance))
    if offset < _sum_from(head, 1) and region.used[0] < MOST_CONSTRAINTS:
        row = region.rows[region.used[0]]
        for column in range(len(head)):
            row[column] = sign * head[column]
        row[0] = offset
        region.used[0] += 1
    return True


@routine
def refit(region: Polytope, rows: Floats) -> int:
    """Find symbols whose box hugs the region, and put the change to them in `region.change`.

    The constraints over the new symbols go to `rows`. Gives their number, or -1 if the region is empty.
    """
    size, change, count = region.primary, region.change, region.used[0]
    middles, halves, probe, newest = (
        region.vectors[5],
        region.vectors[6],
        region.heads[0],
        region.rows[count - 1],
    )
    axis, along = 0, 0.0
    for i in range(size + 1):  # the range of each symbol, then of the newest constraint's normal
        for column in range(len(probe)):
            probe[column] = (
                (newest[column] if 1 <= column <= size else 0.0) if i == size else 1.0 * (column == 1 + i)
            )
        low, high = -highest(region, probe, -1.0), highest(region, probe, 1.0)
        if low > high:
            return -1
        if i < size:
            low, high = max(low, -1.0), min(high, 1.0)
            middles[i], halves[i] = 0.5 * (low + high), max(0.5 * (high - low), _THINNEST) + _PADDING
            if abs(newest[1 + i]) * halves[i] > along:
                axis, along = i, abs(newest[1 + i]) * halves[i]
    norm = absolute_sum(probe)
    half = max(0.5 * (high - low), _THINNEST * norm) + _PADDING * norm
    turned = half < 0.95 * along  # the normal then bounds a smaller box than the symbol that it replaces

    for k in range(len(change)):
        for column in range(len(change)):
            change[k, column] = 0.0
    change[0, 0] = 1.0
    for i in range(size):
        change[1 + i, 0], change[1 + i, 1 + i] = middles[i], halves[i]
    if turned:
        pivot, solved = probe[1 + axis], change[1 + axis]
        solved[0], solved[1 + axis] = 0.5 * (low + high) / pivot, half / pivot
        for i in range(size):
            if i != axis:
                solved[0] -= probe[1 + i] * middles[i] / pivot
                solved[1 + i] = -probe[1 + i] * halves[i] / pivot
        for side in range(2):  # the faces that the box loses
            face = region.rows[count + side]
            for column in range(len(face)):
                face[column] = 0.0
            face[0], face[1 + axis] = 1.0, 1.0 - 2.0 * side
        count += 2
    if region.second_order:
        _change_quadratic_columns(change, size)

    kept = 0
    for k in range(
        count - 1, -1, -1
    ):  # the newest first, since the oldest are dropped when there are too many
        if kept < MOST_CONSTRAINTS - 8:
            error = substitute(region, region.rows[k], rows[kept])
            rows[kept, 0] += error
            kept += rows[kept, 0] < 0.999 * _sum_from(rows[kept], 1)
    for k in range(kept // 2):
        for column in range(rows.shape[1]):
            rows[k, column], rows[kept - 1 - k, column] = rows[kept - 1 - k, column], rows[k, column]
    return kept


@inline
def _change_quadratic_columns(change: Floats, size: int) -> None:
    column = 1 + size
    for i in range(1, 1 + size):
        for j in range(i, 1 + size):
            out, first, second, factor = change[column], change[i], change[j], 2.0 if i == j else 1.0
            out[0] = factor * first[0] * second[0] - (i == j)
            for k in range(1, 1 + size):
                out[k] = factor * (first[0] * second[k] + second[0] * first[k])
            add_product(out, factor, first, second, size)
            column += 1


@routine
def substitute(region: Polytope, head: Floats, out: Floats) -> float:
    """Write a head over the new symbols. Gives a bound on the rounding error."""
    for at in range(0, len(out), LANES):
        sums = spread(0.0)
        for k in range(len(head)):
            sums = times_plus(head[k], read(region.change[k], at), sums)
        write(out, at, sums)
    # An old symbol is at most 2 * `primary` + 1 in the new box, and its quadratic column twice the square.
    return _ROUNDING * 2 * (2 * region.primary + 1) ** 2 * absolute_sum(head)
