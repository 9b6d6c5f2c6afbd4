"""The affine rule of each operation. Each result is also cut to what the interval rule gives."""

from __future__ import annotations

from typing import Any

import numpy as np

from verified_rl.arrays import Floats, Ints
from verified_rl.blas import multiply_transposed
from verified_rl.bounds import interval_rules
from verified_rl.bounds.forms import (
    OWN_ROUNDING,
    SUM_GROWTH,
    Forms,
    Line,
    absolute_sum,
    beyond_linear,
    blame,
    combine,
    copy_row,
    copy_tail,
    magnitude,
    name_remainder,
    radius,
    set_box,
    settle,
)
from verified_rl.bounds.interval_rules import Interval, may_win, widened, within_image
from verified_rl.bounds.rounding import LARGEST64, TINY64, UNIT64, error_model
from verified_rl.bounds.smooth import RECIPROCAL, Parabola, gate_chord, parabola
from verified_rl.compiled import inline, routine, vector_loop
from verified_rl.graph.concrete import is_binary, is_comparison
from verified_rl.graph.ir import Op

SPARE_SLOTS = 1  # the last slot holds what a rule needs in passing


@routine
def elementwise(forms: Forms, node: Any, args: Ints, shared: Any) -> None:
    """Any operation but LINEAR, ARGMAX, CONST and INPUT. `shared` marks the slots with several uses."""
    op, count, values, second_order = node.op, node.count, forms.values, forms.second_order
    relative, absolute = error_model(op, node.single, 0)
    if op == Op.SLACK:
        relative, absolute = node.relative, node.absolute
    for i in range(node.size):
        slot, a = node.start + i, args[i]
        b = args[count + i] if is_binary(op) else a
        if op == Op.SELECT:
            a, b, line, low, high = _select(forms, a, args[count + i], args[2 * count + i])
        elif op >= Op.SQRT.value:
            line, low, high = _smooth(node, values[a], second_order, relative, absolute)
        elif is_binary(op):
            x, y = values[a], values[b]
            low, high = interval_rules.binary(op, node.single, a == b, x.low, x.high, y.low, y.high)
            line = _nothing()
            if low < high and is_comparison(op):
                low, high = _compare(forms, op, a, b)
            elif low < high:
                a, b, line = _arithmetic(forms, op, a, b, second_order)
        else:
            low, high = interval_rules.unary(node, values[a].low, values[a].high)
            line = _piecewise(op, values[a])
        size = max(abs(values[a].low), abs(values[a].high)) if op == Op.SLACK else max(abs(low), abs(high))
        error = line.error + (relative * size + absolute) * (1 + 1e-5)
        if line.error > 1e-4 * (high - low) > 0:
            weight = min(1.0, line.error / (high - low))
            blame(forms, a, weight)
            blame(forms, b, weight)
        if 2 * error < high - low:
            combine(forms, slot, a, b, Line(line.centre, line.alpha, line.beta, line.kappa, error))
        else:
            values[slot].remainder = np.inf
        values[slot].low, values[slot].high = low, high
    for slot in range(node.start, node.start + node.size):  # apart, so that the processor can overlap more
        settle(forms, slot, values[slot].low, values[slot].high)
        if shared[slot]:
            name_remainder(forms, slot)


@inline
def _nothing() -> Line:
    return Line(0.0, 0.0, 0.0, 0.0, np.inf)


@inline
def _weighted(alpha: float, x: Any, beta: float, y: Any, offset: float, error: float) -> Line:
    """alpha * x + beta * y + offset +- error."""
    first, second = alpha * x.centre, beta * y.centre
    rounding = OWN_ROUNDING * (abs(first) + abs(second) + abs(offset))
    return Line(first + second + offset, alpha, beta, 0.0, error + rounding)


@routine
def _write_spare(forms: Forms, a: int, b: int, line: Line, low: float, high: float) -> int:
    spare = len(forms.values) - 1
    combine(forms, spare, a, b, line)
    settle(forms, spare, low, high)
    return spare


@routine
def difference(forms: Forms, a: int, b: int) -> int:
    """The spare slot, holding the exact difference of two defined slots."""
    x, y = forms.values[a], forms.values[b]
    low, high = widened(x.low - y.high, x.high - y.low, 0.0, 0.0)
    if not high - low < np.inf:
        low, high = -np.inf, np.inf
    return _write_spare(forms, a, b, _weighted(1.0, x, -1.0, y, 0.0, 0.0), low, high)


@inline
def _gap(forms: Forms, a: int, b: int) -> Interval:
    """Bounds on a - b, each right to a relative rounding error."""
    x, y = forms.values[a], forms.values[b]
    low, high = x.low - y.high, x.high - y.low
    if low < 0 < high and x.low < x.high and y.low < y.high:
        gap = forms.values[difference(forms, a, b)]
        return gap.low, gap.high
    return low, high


@inline
def _compare(forms: Forms, op: int, a: int, b: int) -> Interval:
    low, high = _gap(forms, a, b)
    if low > 0 or (op == Op.EQ and high < 0):
        return 0.0, 0.0
    return 1.0 * (high < 0), 1.0


@inline
def _select(forms: Forms, switch: int, a: int, b: int) -> tuple[int, int, Line, float, float]:
    condition, x, y = forms.values[switch], forms.values[a], forms.values[b]
    low, high = interval_rules.select(condition.low, condition.high, x.low, x.high, y.low, y.high)
    if condition.low > 0 or condition.high < 1:
        taken = a if condition.low > 0 else b
        return taken, taken, Line(forms.values[taken].centre, 1.0, 0.0, 0.0, 0.0), low, high
    if not low < high:
        return a, b, _nothing(), low, high
    gap = forms.values[difference(forms, a, b)]
    below, above, (middle, reach) = gap.low, gap.high, _span(gap)
    if condition.width > 0 and reach < abs(middle) < LARGEST64:
        # It is (a + b) / 2 + (condition - 1 / 2) (a - b). Both factors are not zero, so it gets its own row.
        mean = _write_spare(forms, a, b, _weighted(0.5, x, 0.5, y, 0.0, 0.0), low, high)
        return (
            mean,
            switch,
            _weighted(1.0, forms.values[mean], middle, condition, -middle / 2, reach / 2),
            low,
            high,
        )
    return a, b, _weighted(0.5, x, 0.5, y, 0.0, 0.5 * max(-below, above)), low, high


@inline
def _arithmetic(forms: Forms, op: int, a: int, b: int, second_order: bool) -> tuple[int, int, Line]:
    x, y = forms.values[a], forms.values[b]
    if op == Op.ADD or op == Op.SUB:
        return a, b, _weighted(1.0, x, 1.0 if op == Op.ADD else -1.0, y, 0.0, 0.0)
    if op == Op.MIN or op == Op.MAX:
        below, above = _gap(forms, a, b)
        if below >= 0 or above <= 0:
            taken = a if (below >= 0) == (op == Op.MAX) else b
            return taken, taken, Line(forms.values[taken].centre, 1.0, 0.0, 0.0, 0.0)
        # max(a, b) = b + relu(a - b), and relu lies between its chord and the parallel through zero.
        slope = above / (above - below)
        half = -0.5 * slope * below
        error = half + OWN_ROUNDING * (above - below + magnitude(x) + magnitude(y))
        if op == Op.MAX:
            return a, b, _weighted(slope, x, 1 - slope, y, half, error)
        return a, b, _weighted(1 - slope, x, slope, y, -half, error)
    if op == Op.DIV:
        if y.low == y.high:
            return a, a, _weighted(1 / y.low, x, 0.0, x, 0.0, OWN_ROUNDING * magnitude(x) / abs(y.low))
        middle, reach = _span(y)
        low, high = widened(1 / y.high, 1 / y.low, 0.0, TINY64)
        curve = (
            parabola(RECIPROCAL, middle, reach) if reach < abs(middle) else Parabola(0.0, 0.0, 0.0, np.inf)
        )
        b = _write_spare(forms, b, b, _compose(curve, y, middle, reach, second_order), low, high)
    elif a == b:
        middle, reach = _span(x)
        square = Parabola(middle * middle, 2 * middle, 1.0, 0.0)
        return a, a, _compose(square, x, middle, reach, second_order)
    return a, b, _product(x, forms.values[b], second_order)


@inline
def _span(x: Any) -> tuple[float, float]:
    middle = 0.5 * (x.low + x.high)
    return middle, max(x.high - middle, middle - x.low) * (1 + 4 * UNIT64)


@inline
def _product(x: Any, y: Any, second_order: bool) -> Line:
    rounding = OWN_ROUNDING * magnitude(x) * magnitude(y)
    (x_middle, x_reach), (y_middle, y_reach) = _span(x), _span(y)
    crossed = x.linear * beyond_linear(y) + beyond_linear(x) * radius(y)
    if second_order and crossed < x_reach * y_reach:
        return Line(x.centre * y.centre, y.centre, x.centre, 1.0, crossed + rounding)
    return _weighted(y_middle, x, x_middle, y, -x_middle * y_middle, x_reach * y_reach + rounding)


@inline
def _compose(curve: Parabola, x: Any, middle: float, reach: float, second_order: bool) -> Line:
    """A parabola around `middle`, of a value within `reach` of it."""
    shift, rest, bend = x.centre - middle, beyond_linear(x), curve.bend
    extent = abs(shift) + radius(x) + reach
    error = curve.error + OWN_ROUNDING * (
        abs(curve.constant) + (abs(curve.slope) + abs(bend) * extent) * extent
    )
    centre = curve.constant + curve.slope * shift
    # With x = centre + l + r: (l + r)**2 is l**2, which the head can hold, + 2 l r + r**2.
    crossed = (2 * x.linear + 0.5 * rest) * rest
    if second_order and crossed < 0.4 * reach * reach:
        centre += bend * (shift * shift + 0.5 * rest * rest)
        return Line(centre, curve.slope + 2 * bend * shift, 0.0, bend, error + abs(bend) * crossed)
    half = 0.5 * bend * reach * reach
    return Line(centre + half, curve.slope, 0.0, 0.0, error + abs(half))


@inline
def _smooth(
    node: Any, x: Any, second_order: bool, relative: float, absolute: float
) -> tuple[Line, float, float]:
    middle, reach = _span(x)
    is_gate = (node.op == Op.TANH or node.op == Op.SIGMOID) and abs(middle) < LARGEST64
    wants_chord = is_gate and reach > 0.2 and not (second_order and 3 * beyond_linear(x) < x.linear)
    narrow_gate = is_gate and 0 < reach < 0.5 and not wants_chord
    low, high = (-1.0, 1.0) if narrow_gate else interval_rules.unary(node, x.low, x.high)
    if not (low < high and reach > 0):
        return _nothing(), low, high
    curve = gate_chord(node.op, middle, reach) if wants_chord else parabola(node.op, middle, reach)
    if narrow_gate:  # it increases, so the parabola's ends bound it, which spares two calls of the library
        level, rise = curve.constant + curve.bend * reach * reach, curve.slope * reach + curve.error + 1e-15
        low, high = widened(level - rise, level + rise, relative, absolute)
        low, high = within_image(node.op, node.single, low, high)
    return _compose(curve, x, middle, reach, second_order), low, high


@inline
def _piecewise(op: int, x: Any) -> Line:
    if op == Op.NEG or (op == Op.ABS and x.high <= 0):
        return Line(-x.centre, -1.0, 0.0, 0.0, 0.0)
    if op == Op.ABS and x.low < 0:
        width = x.high - x.low
        half = -x.high * (x.low / width)
        return _weighted((x.high + x.low) / width, x, 0.0, x, half, half + OWN_ROUNDING * width)
    if op == Op.FLOOR:
        return _weighted(1.0, x, 0.0, x, -0.5, 0.5)
    return Line(x.centre, 1.0, 0.0, 0.0, 0.0)


@routine
def argmax(forms: Forms, node: Any, scores: Ints) -> None:
    first, last = node.count, -1
    for i in range(node.count):
        if not forms.values[scores[i]].low <= forms.values[scores[i]].high:
            set_box(forms, node.start, np.nan, np.nan)
            return
    for i in range(node.count):
        if can_lead(forms, node, scores, i):
            first, last = min(first, i), i
    set_box(forms, node.start, float(min(first, max(last, 0))), float(max(last, 0)))


@routine
def can_lead(forms: Forms, node: Any, scores: Ints, index: int) -> bool:
    for rival in range(node.count):
        if not may_win(
            node.absolute, index, forms.values[scores[index]].high, rival, forms.values[scores[rival]].low
        ):
            return False
    for rival in range(node.count):
        if (
            rival != index
            and forms.values[difference(forms, scores[index], scores[rival])].high < -node.absolute
        ):
            return False
    return True


@routine
def linear(
    forms: Forms, node: Any, args: Ints, numbers: Floats, shared: Any, gathered: Floats, work: Floats
) -> None:
    """`gathered` has a row, and `work` a column, for each input and output."""
    size, count, columns, stride = node.size, node.count, forms.head.shape[1], gathered.shape[1]
    weights, remainders = numbers[size:], work[5, :size]
    rounding = 2 * (count + 4) * UNIT64
    width = 0
    for i in range(size):
        remainders[i] = rounding * abs(numbers[i]) + TINY64
    for j in range(count):
        x = forms.values[args[j]]
        work[3, j], work[4, j], width = x.low, x.high, max(width, x.width)
        _add_absolute(remainders, weights[size * j :], x.remainder + rounding * magnitude(x))
        copy_row(gathered[j, :columns], forms.head[args[j]])
    interval_rules.linear(node, numbers, work[3], work[4], work)
    multiply_transposed(
        forms.head[node.start], columns, weights, size, gathered, stride, size, count, columns
    )
    if width > 0:
        for j in range(count):
            copy_tail(forms, args[j], gathered[j, :width])
        out, out_stride = forms.tail[node.start], forms.tail.shape[1]
        multiply_transposed(out, out_stride, weights, size, gathered, stride, size, count, width)
    for i in range(size):
        slot = node.start + i
        value = forms.values[slot]
        forms.head[slot, 0] += numbers[i]
        value.row, value.width, value.scale = slot, width, 1.0
        value.tail = absolute_sum(forms.tail[slot, :width])
        value.remainder = (remainders[i] + work[2, i]) * SUM_GROWTH
        settle(forms, slot, work[0, i], work[1, i])
        if shared[slot]:
            name_remainder(forms, slot)


@vector_loop
def _add_absolute(out: Floats, weights: Floats, factor: float) -> None:
    for i in range(len(out)):
        out[i] += abs(weights[i]) * factor
