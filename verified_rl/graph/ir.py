"""The one intermediate form: a list of vector operations over numbered scalar slots.

A graph describes a floating-point program, not its idealisation over the reals. Booleans are 0 and 1,
integers are whole floats, and a NaN stands for "undefined here": no proof passes through one.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from enum import IntEnum

import numpy as np

from verified_rl.arrays import Floats, Ints


class Op(IntEnum):
    """Every primitive. All but LINEAR and ARGMAX work element by element."""

    INPUT = 0
    CONST = 1  # the node's `bias`
    LINEAR = 2  # weight @ x + bias, summed in any order
    # Correctly rounded in the node's precision. In float32 a product may also be fused into a sum.
    ADD = 3
    SUB = 4
    MUL = 5
    DIV = 6
    ROUND32 = 7
    # Exact.
    NEG = 8
    ABS = 9
    MIN = 10
    MAX = 11
    FLOOR = 12
    LE = 13
    LT = 14
    EQ = 15
    SELECT = 16  # (condition, if true, if false); the other arm may be NaN
    ARGMAX = 17  # the index of any entry within `absolute` of the largest; if that is 0, of the first largest
    SLACK = 18  # any value within `relative` * |x| + `absolute` of x: rounding that the trace cannot mirror
    # Library functions, accurate as `verified_rl.bounds.rounding` states.
    SQRT = 19
    EXP = 20
    LOG = 21
    SIN = 22
    COS = 23
    TANH = 24
    SIGMOID = 25
    SOFTPLUS = 26
    ATAN = 27
    ERF = 28


@dataclass(frozen=True, eq=False)
class Node:
    """One operation. It reads the slots in `args` and writes `size` slots from `start`."""

    op: Op
    args: tuple[Ints, ...]
    start: int
    size: int
    single: bool = False  # computed in float32
    weight: Floats | None = None
    bias: Floats | None = None
    relative: float = 0.0
    absolute: float = 0.0
    forks: bool = True  # whether a prover may follow the outcomes of a comparison one by one

    @property
    def slots(self) -> Ints:
        return np.arange(self.start, self.start + self.size)


@dataclass(frozen=True, eq=False)
class Graph:
    """Nodes in an order that can be run, with named vectors of input and output slots."""

    nodes: Sequence[Node]
    inputs: Mapping[str, Ints]
    outputs: Mapping[str, Ints]

    @property
    def slot_count(self) -> int:
        return max((node.start + node.size for node in self.nodes), default=0)

    def live_nodes(self) -> Iterator[Node]:
        """The inputs, and the nodes on which some output depends, in order."""
        needed = np.zeros(self.slot_count, dtype=bool)
        for slots in self.outputs.values():
            needed[slots] = True
        live = []
        for node in reversed(self.nodes):
            if node.op == Op.INPUT or needed[node.start : node.start + node.size].any():
                live.append(node)
                for slots in node.args:
                    needed[slots] = True
        return reversed(live)
