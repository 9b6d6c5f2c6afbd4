"""Copies part of one trace into another."""

from __future__ import annotations

from collections.abc import Container, Iterable, Mapping
from itertools import groupby

import numpy as np

from verified_rl.arrays import Ints
from verified_rl.graph.ir import Node, Op
from verified_rl.graph.traced import SINGLE_LIBRARY, SINGLE_ROUNDING, loosened
from verified_rl.graph.tracer import Tracer


def ancestry(tracer: Tracer, slots: Iterable[int], stop: Container[int] = ()) -> set[int]:
    """`slots` and all that they are computed from, looking no further back than `stop`."""
    found, pending = set(), list(slots)
    while pending:
        slot = pending.pop()
        if slot not in found:
            found.add(slot)
            if slot not in stop:
                pending += tracer.operands(slot)
    return found


def inputs_of(tracer: Tracer, slots: Iterable[int], stop: Container[int] = ()) -> set[int]:
    """The inputs on which `slots` depend other than through `stop`."""
    return {s for s in ancestry(tracer, slots, stop) if s not in stop and tracer.producers[s].op == Op.INPUT}


def splice(
    source: Tracer,
    slots: Iterable[int],
    target: Tracer,
    given: Mapping[int, int],
    *,
    any_precision: bool = False,
) -> list[int]:
    """Compute `slots` of `source` in `target`, where `given` maps some slots, and all inputs, already.

    With `any_precision` the copy covers every mix of float32 and float64 in which it might be computed.
    """
    wanted, copies = list(slots), {}
    needed = sorted(ancestry(source, wanted, given))
    for slot in needed:
        if slot in given:
            value = np.array(given[slot])
            copies[slot] = int(loosened(target, value, SINGLE_ROUNDING) if any_precision else value)
    for node, group in groupby((s for s in needed if s not in given), source.producers.__getitem__):
        lanes = np.array(list(group)) - node.start
        whole = node.op in (Op.LINEAR, Op.ARGMAX)
        args = [np.array([copies[s] for s in (arg if whole else arg[lanes]).tolist()]) for arg in node.args]
        made = _copy(target, node, lanes, args, any_precision)
        copies.update(zip((lanes + node.start).tolist(), made.ravel().tolist(), strict=True))
    return [copies[slot] for slot in wanted]


def _copy(target: Tracer, node: Node, lanes: Ints, args: list[Ints], any_precision: bool) -> Ints:
    if node.op == Op.INPUT:
        raise ValueError("an input of the trace was not given")
    if node.weight is not None and node.bias is not None:
        return target.emit_linear(
            node.weight[lanes], node.bias[lanes], args[0], single=node.single or any_precision
        )
    made = target.emit_like(node, *args) if node.bias is None else target.constant(node.bias[lanes])
    if any_precision and node.op >= Op.SQRT:
        return loosened(target, made, {name: 2 * size for name, size in SINGLE_LIBRARY.items()})
    if any_precision and node.op <= Op.ROUND32:
        return loosened(target, made, {name: 2 * size for name, size in SINGLE_ROUNDING.items()})
    return made
