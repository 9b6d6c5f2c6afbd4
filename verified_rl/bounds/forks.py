"""Follows the outcomes of a comparison, an argmax, a floor or a finite noise one by one."""

from __future__ import annotations

from typing import Any

import numpy as np

from verified_rl.arrays import Floats, Ints
from verified_rl.bounds.affine_rules import can_lead, difference
from verified_rl.bounds.forms import SUM_GROWTH, Forms, blame, set_box
from verified_rl.bounds.polytope import Polytope, constrain
from verified_rl.compiled import inline, routine
from verified_rl.graph.concrete import is_comparison
from verified_rl.graph.ir import Op

FORK = np.dtype(
    [
        ("instruction", np.int64),
        ("element", np.int64),  # of the instruction's output; -1 for a finite noise that it reads
        ("slot", np.int64),
        ("tried", np.int64),
        ("symbols", np.int64),
        ("constraints", np.int64),
        *((name, np.float64) for name in ("low", "high", "a_low", "a_high", "b_low", "b_high")),
    ],
    align=True,
)
_MOST_FLOORS = 4


@inline
def is_open(node: Any, value: Any) -> bool:
    """Whether an output has several outcomes that can be told apart."""
    if node.op == Op.FLOOR:
        return 0 < value.high - value.low < _MOST_FLOORS and abs(value.low) < 1e9
    return value.low < value.high


@inline
def can_fork(node: Any) -> bool:
    return node.forks and (is_comparison(node.op) or node.op == Op.ARGMAX or node.op == Op.FLOOR)


@routine
def begin(fork: Any, forms: Forms, region: Polytope, node: Any, args: Ints) -> None:
    """Remember all that an outcome changes. The fork's instruction, element and slot are already set."""
    value = forms.values[fork.slot]
    fork.tried, fork.symbols, fork.constraints = 0, forms.symbols[0], region.used[0]
    fork.low, fork.high = value.low, value.high
    if fork.element >= 0 and is_comparison(node.op):
        x, y = forms.values[args[fork.element]], forms.values[args[node.count + fork.element]]
        fork.a_low, fork.a_high, fork.b_low, fork.b_high = x.low, x.high, y.low, y.high


@routine
def next_outcome(fork: Any, forms: Forms, region: Polytope, node: Any, args: Ints, choices: Floats) -> bool:
    """Assume the next outcome that is possible. When none is left, put everything back."""
    compares = fork.element >= 0 and is_comparison(node.op)
    a = args[max(fork.element, 0)]
    b = args[node.count + fork.element] if compares else a
    x, y = forms.values[a], forms.values[b]
    while True:
        forms.symbols[0], region.used[0] = fork.symbols, fork.constraints
        if compares:
            x.low, x.high, y.low, y.high = fork.a_low, fork.a_high, fork.b_low, fork.b_high
        outcome = fork.low + fork.tried
        if fork.element < 0:
            outcome = choices[fork.tried] if fork.tried < len(choices) else np.inf
        fork.tried += 1
        if not outcome <= fork.high:
            set_box(forms, fork.slot, fork.low, fork.high)
            return False
        if fork.element < 0:
            possible = outcome >= fork.low
        elif compares:
            possible = _assume_comparison(forms, region, node.op, a, b, outcome == 1)
        elif node.op == Op.FLOOR:
            possible = _assume(forms, region, a, 1.0, -outcome) and _assume(
                forms, region, a, -1.0, outcome + 1
            )
        else:
            possible = _assume_leader(forms, region, node, args, int(outcome))
        if possible:
            set_box(forms, fork.slot, outcome, outcome)
            return True


@routine
def _assume(forms: Forms, region: Polytope, slot: int, sign: float, offset: float) -> bool:
    """That `sign * value + offset >= 0`."""
    value = forms.values[slot]
    errors = (value.tail + value.remainder) * SUM_GROWTH + 1e-15 * abs(offset)
    blame(forms, slot, 1.0)
    return not errors < np.inf or constrain(region, forms.head[slot], sign, offset + errors)


@inline
def _assume_comparison(forms: Forms, region: Polytope, op: int, a: int, b: int, true: bool) -> bool:
    if op == Op.EQ:
        return not true or (
            _assume_order(forms, region, a, b, False) and _assume_order(forms, region, b, a, False)
        )
    lesser, greater = (a, b) if true else (b, a)
    return _assume_order(forms, region, lesser, greater, true == (op == Op.LT))


@routine
def _assume_order(forms: Forms, region: Polytope, lesser: int, greater: int, strictly: bool) -> bool:
    x, y = forms.values[lesser], forms.values[greater]
    if not _assume(forms, region, difference(forms, greater, lesser), 1.0, 0.0):
        return False
    x.high = min(x.high, np.nextafter(y.high, -np.inf) if strictly else y.high)
    y.low = max(y.low, np.nextafter(x.low, np.inf) if strictly else x.low)
    return x.low <= x.high and y.low <= y.high


@inline
def _assume_leader(forms: Forms, region: Polytope, node: Any, scores: Ints, leader: int) -> bool:
    if not can_lead(forms, node, scores, leader):
        return False
    for rival in range(node.count):
        if rival != leader:
            lead = difference(forms, scores[leader], scores[rival])
            if not _assume(forms, region, lead, 1.0, node.absolute):
                return False
    return True
