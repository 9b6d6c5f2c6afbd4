"""Builds a graph, sharing the nodes that are asked for twice."""

from __future__ import annotations

from collections.abc import Hashable
from typing import Any, Protocol, TypeVar

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from verified_rl.arrays import Ints
from verified_rl.errors import UnsupportedError
from verified_rl.graph import kinds
from verified_rl.graph.ir import Graph, Node, Op
from verified_rl.graph.traced import Traced

_Error = TypeVar("_Error", bound=BaseException)


class Path(Protocol):
    """One way through the branches of a user's code."""

    def decide(self, condition: int) -> bool:
        """The truth, on this path, of the condition in that slot."""

    def count(self, value: Traced) -> float:
        """The value, on this path, of a whole number."""

    @property
    def forks_on_rows(self) -> bool:
        """Whether each row that a traced index may pick has a path of its own, even in a constant table."""

    def fork_on_rows(self) -> None:
        """Start the trace again with `forks_on_rows`, unless it is set already."""

    def text(self) -> str:
        """A stand-in for text that is made from the state."""

    @property
    def spells_out(self) -> bool:
        """Whether a whole number with few values gives its true text, on a path for each."""

    def spell_out(self) -> None:
        """Start the trace again with `spells_out`, unless it is set already."""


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
        self.path: Path | None = None  # set while a user's code runs
        self.interruption: BaseException | None = None  # kept, since that code may catch what is raised
        self.domains: dict[int, frozenset[float]] = {}  # the few values that some slots can take
        self.producers: list[Node] = [node for node in self.nodes for _ in range(node.size)]
        self._known: dict[Hashable, Ints] = {}

    def input(self, name: str, size: int) -> Traced:
        """A new float64 vector."""
        self.inputs[name] = self._append(Node(Op.INPUT, (), self.slot_count, size))
        return self.values(self.inputs[name].copy())

    def values(self, slots: Ints, dtype: DTypeLike = np.float64) -> Traced:
        return Traced(self, np.asarray(slots), kinds.of(np.dtype(dtype)))

    def lift(self, value: Any) -> Traced:
        """A traced array from numbers, traced values, or nested sequences that mix the two."""
        if isinstance(value, Traced):
            return value
        if isinstance(value, np.ndarray) and value.dtype == object:
            return self.lift(value.tolist())
        if isinstance(value, list | tuple) and len(value) > 0:
            parts = [self.lift(part) for part in value]
            promoted = kinds.promote(*(kinds.strong(part.kinds) for part in parts))
            return Traced(self, np.array([part.slots for part in parts]), promoted)
        array = np.asarray(value)
        if array.dtype.kind not in "biuf":
            raise TypeError(f"{value!r:.60} is not a number")
        weak = type(value) in (bool, int, float)
        return Traced(self, self.constant(array).copy(), kinds.of(array.dtype, weak))

    def constant(self, values: ArrayLike) -> Ints:
        array = np.asarray(values, dtype=np.float64)
        if array.size == 0:
            return np.zeros(array.shape, np.int64)
        key = (Op.CONST, array.tobytes())
        if key not in self._known:
            node = Node(Op.CONST, (), self.slot_count, array.size, bias=array.flatten())
            self._known[key] = self._append(node)
        return self._known[key].reshape(array.shape)

    def number_in(self, slot: int) -> float | None:
        """The constant in a slot, if it holds one."""
        node = self.producers[slot]
        return float(node.bias[slot - node.start]) if node.op == Op.CONST and node.bias is not None else None

    def operands(self, slot: int) -> list[int]:
        """The slots from which this one is computed."""
        node = self.producers[slot]
        if node.op in (Op.LINEAR, Op.ARGMAX):
            return node.args[0].tolist()
        return [int(arg[slot - node.start]) for arg in node.args]

    def interrupt(self, error: _Error) -> _Error:
        """Note `error`, for the caller to raise."""
        if self.path is not None and self.interruption is None:
            self.interruption = error
        return error

    def refuse(self, reason: str) -> UnsupportedError:
        return self.interrupt(UnsupportedError(reason))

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

    def emit_like(self, node: Node, *args: Ints) -> Ints:
        """The slots of `node`'s operation on other arguments. It must not be LINEAR."""
        return self.emit(
            node.op,
            *args,
            single=node.single,
            relative=node.relative,
            absolute=node.absolute,
            forks=node.forks,
        )

    def _append(self, node: Node) -> Ints:
        self.nodes.append(node)
        self.producers += [node] * node.size
        self.slot_count += node.size
        return node.slots
