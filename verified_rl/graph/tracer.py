"""Builds a graph, sharing the nodes that are asked for twice."""

from __future__ import annotations

from collections.abc import Callable, Hashable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from verified_rl.arrays import Floats, Ints
from verified_rl.graph.ir import Graph, Node, Op
from verified_rl.graph.traced import Traced


class Tracer:
    """Hands out traced inputs, and records what is done with them.

    >>> tracer = Tracer()
    >>> x = tracer.input("x", 2)
    >>> graph = tracer.graph(y=np.sin(x[0]) * x[1])
    >>> [node.op.name for node in graph.nodes]
    ['INPUT', 'SIN', 'MUL']
    """

    def __init__(self, base: Graph | None = None) -> None:
        """Start afresh, or go on from `base`, whose slots `values` turns back into traced values."""
        self.nodes: list[Node] = list(base.nodes) if base else []
        self.inputs: dict[str, Ints] = dict(base.inputs) if base else {}
        self.slot_count = base.slot_count if base else 0
        self.decide: Callable[[Traced], bool] | None = None  # answers `if` while branches are explored
        self._known: dict[Hashable, Ints] = {}

    def input(self, name: str, size: int) -> Traced:
        """A new float64 vector."""
        self.inputs[name] = self._append(Node(Op.INPUT, (), self.slot_count, size))
        return self.values(self.inputs[name])

    def values(self, slots: Ints, dtype: DTypeLike = np.float64) -> Traced:
        return Traced(self, np.asarray(slots), np.dtype(dtype))

    def lift(self, value: Any) -> Traced:
        """A traced array from numbers, traced values, or nested sequences that mix the two."""
        if isinstance(value, Traced):
            return value
        if isinstance(value, np.ndarray) and value.dtype == object:
            return self.lift(value.tolist())
        if isinstance(value, list | tuple) and len(value) > 0:
            parts = [self.lift(part) for part in value]
            dtype = np.result_type(*(part.dtype for part in parts))
            return Traced(self, np.stack([part.slots for part in parts]), dtype)
        array = np.asarray(value)
        if array.dtype.kind not in "biuf":
            raise TypeError(f"{value!r} is not a number")
        weak = type(value) in (bool, int, float)
        return Traced(self, self._constant(array.astype(np.float64)), array.dtype, weak=weak)

    def emit(
        self,
        op: Op,
        *args: Ints,
        single: bool = False,
        relative: float = 0.0,
        absolute: float = 0.0,
        forks: bool = True,
    ) -> Ints:
        """The slots of `op` applied to the slots `args`, which broadcast against each other."""
        if any(arg.shape != args[0].shape for arg in args):
            args = tuple(np.broadcast_arrays(*args))
        shape = () if op == Op.ARGMAX else args[0].shape
        flat = tuple(arg.flatten() for arg in args)
        if flat[0].size == 0:
            return args[0]
        key = (op, single, relative, absolute, forks, *(arg.tobytes() for arg in flat))
        if key not in self._known:
            size = 1 if op == Op.ARGMAX else flat[0].size
            self._known[key] = self._append(
                Node(op, flat, self.slot_count, size, single, None, None, relative, absolute, forks)
            )
        return self._known[key].reshape(shape)

    def emit_linear(self, weight: ArrayLike, bias: ArrayLike, x: Ints, *, single: bool) -> Ints:
        """The slots of `weight @ x + bias`. The weights are copied, so training can go on."""
        matrix = np.array(weight, dtype=np.float64, order="C")
        offset = np.array(np.broadcast_to(bias, len(matrix)), dtype=np.float64)
        if matrix.shape[1:] != x.shape:
            raise ValueError(f"a matrix of shape {matrix.shape} cannot multiply a vector of shape {x.shape}")
        key = (Op.LINEAR, single, matrix.tobytes(), offset.tobytes(), x.tobytes())
        if key not in self._known:
            node = Node(Op.LINEAR, (x.flatten(),), self.slot_count, len(matrix), single, matrix, offset)
            self._known[key] = self._append(node)
        return self._known[key]

    def graph(self, **outputs: Any) -> Graph:
        """What was recorded, with these outputs, each flattened to a vector."""
        slots = {name: self.lift(value).slots.flatten() for name, value in outputs.items()}
        return Graph(tuple(self.nodes), dict(self.inputs), slots)

    def _constant(self, values: Floats) -> Ints:
        key = (Op.CONST, values.tobytes())
        if key not in self._known:
            node = Node(Op.CONST, (), self.slot_count, values.size, bias=values.flatten())
            self._known[key] = self._append(node)
        return self._known[key].reshape(values.shape)

    def _append(self, node: Node) -> Ints:
        self.nodes.append(node)
        self.slot_count += node.size
        return node.slots
