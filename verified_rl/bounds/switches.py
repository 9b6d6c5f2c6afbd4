"""Encloses a two-way switch between two steep parallel lines, in place of forking on it.

A bang-bang policy then reads as linear feedback with bounded noise. That is coarse, but it has one path.
"""

from __future__ import annotations

from typing import Any

from verified_rl.arrays import Ints
from verified_rl.bounds.affine_rules import difference
from verified_rl.bounds.forms import (
    OWN_ROUNDING,
    SUM_GROWTH,
    Forms,
    Line,
    absolute_sum,
    combine,
    copy_tail,
    name_remainder,
    padded,
    settle,
)
from verified_rl.compiled import inline, routine
from verified_rl.graph.ir import Op


@routine
def relax(forms: Forms, node: Any, args: Ints, element: int, whole: Any) -> None:
    """Give a form to an output that may be 0 or 1. `whole` marks the slots that hold whole numbers."""
    slot, values = node.start + element, forms.values
    if node.op == Op.EQ:
        a, b = args[element], args[node.count + element]
        a, b = (a, b) if whole[a] and values[a].low < values[a].high else (b, a)
        is_flag = whole[a] and values[a].low == 0 and values[a].high == 1
        if is_flag and values[b].low == values[b].high and (values[b].low == 0 or values[b].low == 1):
            sign = 2 * values[b].low - 1
            _write(forms, slot, a, Line(0.5 + sign * (values[a].centre - 0.5), sign, 0.0, 0.0, OWN_ROUNDING))
    elif node.op == Op.LE or node.op == Op.LT or (node.op == Op.ARGMAX and node.count == 2):
        a, b = (args[0], args[1]) if node.op == Op.ARGMAX else (args[element], args[node.count + element])
        lead = difference(forms, b, a)
        reach = max(values[lead].high, -values[lead].low)
        if 1e-100 < reach < 1e100:
            error = (0.5 + node.absolute / reach) * SUM_GROWTH
            _write(forms, slot, lead, Line(0.5 + values[lead].centre / reach, 1 / reach, 0.0, 0.0, error))


@inline
def _write(forms: Forms, slot: int, source: int, line: Line) -> None:
    """The errors of this step reach the state through the switch alone, so one symbol does for them all."""
    combine(forms, slot, source, source, line)
    value, row = forms.values[slot], forms.tail[slot, : padded(forms.symbols[0])]
    copy_tail(forms, slot, row)
    value.remainder += OWN_ROUNDING * value.tail
    if line.error >= 0.5:
        for column in range(forms.symbols[1], len(row)):
            value.remainder += abs(row[column])
            row[column] = 0.0
    value.remainder *= SUM_GROWTH
    value.row, value.width, value.scale, value.tail = slot, len(row), 1.0, absolute_sum(row)
    name_remainder(forms, slot)
    settle(forms, slot, 0.0, 1.0)
