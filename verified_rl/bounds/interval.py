"""The interval reading of a graph: the paper's bound propagation. (-inf, inf) means "may be undefined"."""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from verified_rl.arrays import Floats, Ints
from verified_rl.bounds.interval_rules import binary, linear, may_win, select, unary
from verified_rl.compiled import inline, kernel
from verified_rl.graph.concrete import is_binary
from verified_rl.graph.ir import Graph, Op
from verified_rl.graph.tape import Tape, tape_of

if TYPE_CHECKING:
    from verified_rl.search.problem import Problem

Bounds = tuple[Floats, Floats]


def slot_bounds(graph: Graph, **inputs: tuple[ArrayLike, ArrayLike]) -> Bounds:
    """Bounds on every slot, for a box of each input. Slots that no output needs are undefined."""
    tape = tape_of(graph)
    low, high = np.full((2, tape.slot_count), np.nan)
    for name, slots in graph.inputs.items():
        low[slots], high[slots] = inputs[name]
    _propagate(tape, low, high, np.empty((5, tape.widest)))
    return low, high


def enclose(graph: Graph, **inputs: tuple[ArrayLike, ArrayLike]) -> dict[str, Bounds]:
    """Bounds on every output, for a box of each input."""
    low, high = slot_bounds(graph, **inputs)
    return {name: (low[slots], high[slots]) for name, slots in graph.outputs.items()}


def unroll(problem: Problem, low: Floats, high: Floats, steps: int) -> Iterator[Bounds]:
    """Bounds on every slot of `problem.step` at steps 0 to `steps` - 1, from a box of the initial set."""
    state = enclose(problem.system.start, initial=(low, high))["state"]
    ranges = problem.system.noise.values()
    noise = [each.low for each in ranges], [each.high for each in ranges]
    following = problem.step.outputs["next"]
    for _ in range(steps):
        lows, highs = slot_bounds(problem.step, state=state, noise=noise)
        state = lows[following], highs[following]
        yield lows, highs


@kernel
def _propagate(tape: Tape, low: Floats, high: Floats, scratch: Floats) -> None:
    for slot in range(len(low)):
        if low[slot] == -np.inf and high[slot] == np.inf:
            low[slot] = high[slot] = np.nan
    for index in range(len(tape.code)):
        _execute(tape, tape.code[index], low, high, scratch)
    for slot in range(len(low)):
        if not low[slot] <= high[slot]:
            low[slot], high[slot] = -np.inf, np.inf


@inline
def _execute(tape: Tape, node: Any, low: Floats, high: Floats, scratch: Floats) -> None:
    args, numbers, count = tape.indices[node.args :], tape.numbers[node.numbers :], node.count
    if node.op == Op.INPUT:
        return
    if node.op == Op.LINEAR:
        for j in range(count):
            scratch[3, j], scratch[4, j] = low[args[j]], high[args[j]]
        linear(node, numbers, scratch[3], scratch[4], scratch)
    for i in range(node.size):
        if node.op == Op.CONST:
            bounds = numbers[i], numbers[i]
        elif node.op == Op.LINEAR:
            bounds = scratch[0, i], scratch[1, i]
        elif node.op == Op.ARGMAX:
            bounds = _argmax(node.absolute, args[:count], low, high)
        elif node.op == Op.SELECT:
            c, a, b = args[i], args[count + i], args[2 * count + i]
            bounds = select(low[c], high[c], low[a], high[a], low[b], high[b])
        elif is_binary(node.op):
            a, b = args[i], args[count + i]
            bounds = binary(node.op, node.single, a == b, low[a], high[a], low[b], high[b])
        else:
            bounds = unary(node, low[args[i]], high[args[i]])
        low[node.start + i], high[node.start + i] = bounds


@inline
def _argmax(tie: float, scores: Ints, low: Floats, high: Floats) -> tuple[float, float]:
    leader = 0
    for i in range(len(scores)):
        if not low[scores[i]] <= high[scores[i]]:
            return np.nan, np.nan
        if low[scores[i]] > low[scores[leader]]:
            leader = i
    first, last = leader, leader
    for i in range(len(scores)):
        if may_win(tie, i, high[scores[i]], leader, low[scores[leader]]):
            first, last = min(first, i), max(last, i)
    return float(first), float(last)
