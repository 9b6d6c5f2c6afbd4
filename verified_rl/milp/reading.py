"""The MILP reading of a graph. It encodes only what an output depends on, when that is asked for."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence

import numpy as np

from verified_rl.arrays import Bools, Ints
from verified_rl.bounds.interval import Bounds, slot_bounds
from verified_rl.bounds.rounding import LARGEST32, LARGEST64, node_error
from verified_rl.graph.ir import Graph, Node, Op
from verified_rl.milp import piecewise
from verified_rl.milp.expression import Expression, affine_map, constant
from verified_rl.milp.model import WIDEST
from verified_rl.milp.operations import UNDEFINED, Operations, Value

KINKS = (Op.ABS, Op.MIN, Op.MAX)


class Reading:
    def __init__(
        self,
        operations: Operations,
        graph: Graph,
        inputs: Mapping[str, Sequence[Value]],
        known: Bounds | None = None,
    ) -> None:
        """`known` are bounds on every slot, to be used where they beat intervals."""
        self._operations, self._model, self._graph = operations, operations.model, graph
        self.low, self.high = slot_bounds(graph, **{name: _box(values) for name, values in inputs.items()})
        if known is not None:
            self.low, self.high = np.fmax(self.low, known[0]), np.fmin(self.high, known[1])
        self._values: dict[int, Value] = {}
        self._done = np.zeros(graph.slot_count, dtype=bool)
        self._fixed = self.low == self.high
        for node in () if operations.adaptive else graph.nodes:
            if node.op in KINKS:
                self._fixed[node.slots] = False
        for name, slots in graph.inputs.items():
            for slot, value in zip(slots.tolist(), inputs[name], strict=True):
                self._store(slot, value)

    def output(self, name: str) -> list[Value]:
        slots = self._graph.outputs[name]
        if not (self._done | self._fixed)[slots].all():
            needed = needed_slots(self._graph, slots, (self.low, self.high), self._done | self._fixed)
            for node in self._graph.nodes:
                self._encode(node, np.flatnonzero(needed[node.start : node.start + node.size]))
        return [self._value(slot) for slot in slots.tolist()]

    def _value(self, slot: int) -> Value:
        if slot not in self._values:
            self._values[slot] = Value(constant(self.low[slot])) if self._fixed[slot] else UNDEFINED
        return self._values[slot]

    def _encode(self, node: Node, wanted: Ints) -> None:
        if len(wanted) == 0 or node.op == Op.CONST:  # a constant that is not fixed is a NaN
            return
        results: Iterable[Value]
        if node.op in (Op.LINEAR, Op.ARGMAX):
            results = self._of_vector(node, wanted)
        else:
            results = (self._of_element(node, [int(arg[index]) for arg in node.args]) for index in wanted)
        for index, value in zip(wanted.tolist(), results, strict=True):
            self._model.spend(3 + len(value.number.terms) / 20)
            overflows = not value.number.magnitude <= (LARGEST32 if node.single else LARGEST64)
            self._store(node.start + index, UNDEFINED if overflows else value)

    def _of_vector(self, node: Node, wanted: Ints) -> list[Value]:
        args = [self._value(slot) for slot in node.args[0].tolist()]
        numbers = [arg.number for arg in args]
        sizes = np.array([number.magnitude for number in numbers])
        undefined = self._model.any_of(arg.undefined for arg in args)
        if undefined.low or not np.isfinite(sizes).all():
            return [UNDEFINED] * len(wanted)
        if node.weight is None or node.bias is None:
            return [Value(piecewise.argmax(self._model, numbers, node.absolute), undefined)]
        errors = node_error(node, sizes)[wanted]
        rows = affine_map(node.weight[wanted], node.bias[wanted], numbers, errors)
        return [Value(row, undefined) for row in rows]

    def _of_element(self, node: Node, slots: list[int]) -> Value:
        if node.op == Op.SELECT:
            condition, a, b = slots
            if self.low[condition] > 0 or self.high[condition] < 1:
                return self._value(a if self.low[condition] > 0 else b)
            return self._operations.select(*map(self._value, slots))
        args = [self._value(slot) for slot in slots]
        if any(arg.undefined.low for arg in args):
            return UNDEFINED
        value = self._operations.apply(node, *(arg.number for arg in args))
        return Value(value.number, self._model.any_of(each.undefined for each in (value, *args)))

    def _store(self, slot: int, value: Value) -> None:
        low, high, number = float(self.low[slot]), float(self.high[slot]), value.number
        if not number.is_constant:
            self._model.tightened(number)
        if value.is_defined:
            number.narrow(low, high)
        if not number.is_constant and not number.high - number.low <= WIDEST:
            value = UNDEFINED
        if not value.is_defined and high - low <= WIDEST:  # defined after all, so within its bounds
            free = Value(self._model.variable(low, high))
            value = self._operations.select(Value(value.undefined), free, Value(value.number))
        self._values[slot], self._done[slot] = value, True


def needed_slots(graph: Graph, outputs: Ints, bounds: Bounds, settled: Bools) -> Bools:
    """The slots that are not `settled` and on which `outputs` depend, past the branches never taken."""
    low, high = bounds
    needed = np.zeros(graph.slot_count, dtype=bool)
    needed[outputs] = True
    for node in reversed(graph.nodes):
        span = slice(node.start, node.start + node.size)
        wanted = needed[span] & ~settled[span]
        if not wanted.any():
            continue
        if node.op == Op.SELECT:
            condition, a, b = (arg[wanted] for arg in node.args)
            true = low[condition] > 0
            false = ~true & (high[condition] < 1)
            needed[condition[~true & ~false]] = needed[a[~false]] = needed[b[~true]] = True
        else:
            for arg in node.args:
                needed[arg if node.op in (Op.LINEAR, Op.ARGMAX) else arg[wanted]] = True
    return needed & ~settled


def _box(values: Sequence[Value]) -> tuple[list[float], list[float]]:
    numbers: list[Expression | None] = [each.number if each.is_defined else None for each in values]
    return [x.low if x else -np.inf for x in numbers], [x.high if x else np.inf for x in numbers]
