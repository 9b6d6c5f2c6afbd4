"""A graph flattened into the plain arrays that kernels run."""

from __future__ import annotations

import weakref
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from verified_rl.arrays import Floats, Ints
from verified_rl.graph.ir import Graph, Node, Op

INSTRUCTION = np.dtype(
    [
        ("op", np.int64),
        ("start", np.int64),
        ("size", np.int64),
        ("count", np.int64),  # the length of each argument
        ("args", np.int64),  # where the arguments lie, one after another, in `Tape.indices`
        ("guards", np.int64),  # where its (slot, value) pairs lie there: it is needed only if all are met
        ("guard_count", np.int64),
        ("numbers", np.int64),  # where the bias and then the transposed weights lie in `Tape.numbers`
        ("relative", np.float64),
        ("absolute", np.float64),
        ("single", np.bool_),
        ("forks", np.bool_),
        ("coarse", np.bool_),  # the weights are multiples of COARSE_UNIT, so their sums can be exact
    ],
    align=True,
)
COARSE_UNIT = 2.0**-4
_Guards = frozenset[tuple[int, int]]
_MOST_GUARDS = 8


class Tape(NamedTuple):
    code: NDArray[Any]
    indices: Ints
    numbers: Floats
    first_output_end: int
    """The graph's first output is known after so many instructions."""
    slot_count: int
    widest: int
    """The longest vector that a LINEAR reads or writes."""


_tapes: weakref.WeakKeyDictionary[Graph, Tape] = weakref.WeakKeyDictionary()


def tape_of(graph: Graph) -> Tape:
    if graph not in _tapes:
        _tapes[graph] = _flatten(graph)
    return _tapes[graph]


def _flatten(graph: Graph) -> Tape:
    nodes = graph.nodes
    producer = np.repeat(np.arange(len(nodes)), [node.size for node in nodes])
    sources = [[set(producer[slots].tolist()) for slots in node.args] for node in nodes]
    roots = [sorted(set(producer[slots].tolist())) for slots in graph.outputs.values()]
    order, first_output_end = _schedule(sources, roots)
    guards = _guards(nodes, sources, order, roots)

    rows, indices, numbers = [], [np.zeros(0, np.int64)], [np.zeros(0)]
    index_count = number_count = 0
    position = {index: place for place, index in enumerate(order)}
    for index in order:
        node = nodes[index]
        met = sorted(pair for pair in guards[index] if position[producer[pair[0]]] < position[index])
        met = met[:_MOST_GUARDS]
        count = len(node.args[0]) if node.args else 0
        guards_at = index_count + count * len(node.args)
        where = (count, index_count, guards_at, len(met), number_count)
        flags = (node.single, node.forks, _is_coarse(node))
        rows.append((node.op, node.start, node.size, *where, node.relative, node.absolute, *flags))
        indices += [*node.args, np.array(met, dtype=np.int64).ravel()]
        index_count = guards_at + 2 * len(met)
        for array in (node.bias, node.weight):
            if array is not None:
                numbers.append(array.T.ravel())
                number_count += array.size
    widest = max((max(node.weight.shape) for node in nodes if node.weight is not None), default=1)
    code = np.array(rows, dtype=INSTRUCTION)
    return Tape(
        code, np.concatenate(indices), np.concatenate(numbers), first_output_end, len(producer), widest
    )


def _schedule(sources: list[list[set[int]]], roots: list[list[int]]) -> tuple[list[int], int]:
    """Depth first from the outputs, so that a condition comes before its arms and a fork comes late."""
    order: list[int] = []
    seen: set[int] = set()
    ends = []
    for output in roots:
        stack = [(index, False) for index in reversed(output)]
        while stack:
            index, ready = stack.pop()
            if ready:
                order.append(index)
            elif index not in seen:
                seen.add(index)
                stack.append((index, True))
                stack += [(each, False) for arg in sources[index][::-1] for each in sorted(arg, reverse=True)]
        ends.append(len(order))
    return order, ends[0] if ends else 0


def _guards(
    nodes: Sequence[Node], sources: list[list[set[int]]], order: list[int], roots: list[list[int]]
) -> dict[int, _Guards]:
    """For each node, the conditions that every one of its uses lies behind."""
    guards: dict[int, _Guards] = {index: frozenset() for output in roots for index in output}
    for index in reversed(order):
        node = nodes[index]
        conditions = set(node.args[0].tolist()) if node.op == Op.SELECT else set()
        for arm, arg in enumerate(sources[index]):
            behind = guards[index]
            if arm > 0 and len(conditions) == 1:
                behind = behind | {(min(conditions), int(arm == 1))}
            for source in arg:
                guards[source] = guards[source] & behind if source in guards else behind
    return guards


def _is_coarse(node: Node) -> bool:
    if node.weight is None or node.bias is None or not np.isfinite(node.weight[0]).all():
        return False
    return not any(np.any(part % COARSE_UNIT) for part in (node.weight[0], node.bias, node.weight))
