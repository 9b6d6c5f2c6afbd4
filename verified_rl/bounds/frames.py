"""The sets of states that wait to be followed, and the cutting of their tails to a fixed length."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from verified_rl.arrays import Floats, Ints
from verified_rl.bounds.forms import (
    OWN_ROUNDING,
    SUM_GROWTH,
    Forms,
    absolute_sum,
    copy_row,
    copy_tail,
    name_remainder,
    padded,
    settle,
)
from verified_rl.bounds.polytope import MOST_CONSTRAINTS, Polytope, refit, substitute
from verified_rl.compiled import inline, routine
from verified_rl.lanes import (
    LANES,
    absolute,
    aligned,
    larger,
    plus,
    read,
    spread,
    times,
    times_plus,
    total,
    write,
)

FRAME = np.dtype(
    [
        *((name, np.int64) for name in ("step", "monitor", "width", "constraints", "refitted")),
        ("blind", np.int64),  # for how many steps in a row errors have swamped an atom
        ("weight", np.float64),  # its share of the job, if all outcomes of a fork count alike
    ]
)
LOW, HIGH, REMAINDER = range(3)
_MOST_BYTES = 192 << 20  # pages are touched only as the stack grows
_MOST_FRAMES = 4096


class Frames(NamedTuple):
    info: NDArray[Any]
    head: Floats
    tail: Floats
    bounds: Floats
    """For each frame and variable: LOW, HIGH and REMAINDER."""
    constraints: Floats
    order: Ints
    """The frames' numbers, from the bottom of the stack up."""
    scores: Floats
    kept: Ints


def empty_frames(variables: int, columns: int, kept_symbols: int, symbols: int) -> Frames:
    size = 8 * (variables * (columns + kept_symbols + 3) + MOST_CONSTRAINTS * columns)
    count = min(_MOST_FRAMES, max(8, _MOST_BYTES // size))
    return Frames(
        np.zeros(count, FRAME),
        aligned(count, variables, columns),
        aligned(count, variables, kept_symbols),
        np.empty((count, variables, 3)),
        aligned(count, MOST_CONSTRAINTS, columns),
        np.arange(count),
        aligned(4, symbols),
        np.empty(symbols + 1, np.int64),
    )


@routine
def load(frames: Frames, frame: int, forms: Forms, region: Polytope, slots: Ints, shared: Any) -> None:
    info = frames.info[frame]
    forms.symbols[0], width = info.width, padded(info.width)
    for i in range(len(slots)):
        slot, bounds = slots[i], frames.bounds[frame, i]
        value = forms.values[slot]
        copy_row(forms.head[slot], frames.head[frame, i])
        copy_row(forms.tail[slot, :width], frames.tail[frame, i])
        value.tail = absolute_sum(forms.tail[slot, :width])
        value.row, value.width, value.scale = slot, width if value.tail != 0 else 0, 1.0
        value.remainder = bounds[REMAINDER]
        settle(forms, slot, bounds[LOW], bounds[HIGH])
        if shared[slot]:
            name_remainder(forms, slot)
    forms.symbols[1], region.used[0] = forms.symbols[0], info.constraints
    for k in range(info.constraints):
        copy_row(region.rows[k], frames.constraints[frame, k])


@routine
def store(frames: Frames, frame: int, forms: Forms, region: Polytope, slots: Ints, was_cut: bool) -> bool:
    """Keep the values in `slots` as a frame. False if it turns out to be empty."""
    info = frames.info[frame]
    info.constraints = refit(region, frames.constraints[frame]) if was_cut else region.used[0]
    if info.constraints < 0:
        return False
    if not was_cut:
        for k in range(info.constraints):
            copy_row(frames.constraints[frame, k], region.rows[k])
    info.width = _choose_symbols(frames, forms, slots)
    row, dropped = frames.scores[0, : padded(forms.symbols[0])], frames.scores[1]
    kept = frames.kept[: info.width]
    for i in range(len(slots)):
        value, bounds, tail = forms.values[slots[i]], frames.bounds[frame, i], frames.tail[frame, i]
        remainder = value.remainder + OWN_ROUNDING * value.tail
        if was_cut:
            remainder += substitute(region, forms.head[slots[i]], frames.head[frame, i])
        else:
            copy_row(frames.head[frame, i], forms.head[slots[i]])
        copy_tail(forms, slots[i], row)
        if len(kept) % LANES:
            write(tail, padded(len(kept)) - LANES, 0.0)
        for column in range(len(kept)):
            tail[column] = row[np.uint64(kept[column])]
        bounds[LOW], bounds[HIGH] = value.low, value.high
        bounds[REMAINDER] = (remainder + _masked_sum(row, dropped)) * SUM_GROWTH
    return True


@inline
def _choose_symbols(frames: Frames, forms: Forms, slots: Ints) -> int:
    """List in `frames.kept` the symbols that it would hurt most to box; mark the rest in `scores[1]`."""
    count, room = padded(forms.symbols[0]), frames.tail.shape[2]
    scores, peaks, spare = frames.scores[2, :count], frames.scores[1, :count], frames.scores[3, :count]
    for column in range(count):
        scores[column] = peaks[column] = 0.0
    for i in range(len(slots)):
        value = forms.values[slots[i]]
        if value.tail > 0:
            weight = abs(value.scale) / (value.tail + value.remainder)
            _accumulate(scores, peaks, weight, forms.tail[value.row, : value.width])
    for column in range(count):  # boxing a symbol that only one variable has loses nothing
        scores[column] = spare[column] = scores[column] - 0.9 * peaks[column]
    threshold = max(_largest(spare, room), 1e-6) if count > room else 1e-6
    kept = 0
    for column in range(count):
        keep = scores[column] > threshold and kept < room
        frames.kept[kept] = column
        peaks[column] = 1.0 - keep
        kept += keep
    return kept


@inline
def _largest(values: Floats, rank: int) -> float:
    """The entry that `rank` others precede in falling order. It reorders `values`."""
    first, last = 0, len(values) - 1
    while first < last:
        pivot, left, right = values[(first + last) // 2], first, last
        while left <= right:
            while values[left] > pivot:
                left += 1
            while values[right] < pivot:
                right -= 1
            if left <= right:
                values[left], values[right] = values[right], values[left]
                left, right = left + 1, right - 1
        if rank <= right:
            last = right
        elif rank >= left:
            first = left
        else:
            break
    return values[rank]


@inline
def _accumulate(sums: Floats, peaks: Floats, weight: float, row: Floats) -> None:
    for at in range(0, len(row), LANES):
        shares = times(weight, absolute(read(row, at)))
        write(sums, at, plus(shares, read(sums, at)))
        write(peaks, at, larger(shares, read(peaks, at)))


@inline
def _masked_sum(row: Floats, mask: Floats) -> float:
    sums = spread(0.0)
    for at in range(0, len(row), LANES):
        sums = times_plus(absolute(read(row, at)), read(mask, at), sums)
    return total(sums)
