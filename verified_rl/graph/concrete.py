"""The concrete reading of a graph, over a batch of runs.

float32 nodes are rounded, but their last places may differ from the real program's. So what this reading
finds is a candidate, never a verdict.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from verified_rl.arrays import Floats, Ints
from verified_rl.blas import multiply_transposed
from verified_rl.compiled import inline, kernel, routine
from verified_rl.graph.ir import Graph, Op
from verified_rl.graph.tape import Tape, tape_of

_LANES = 64  # runs evaluated side by side


def evaluate(graph: Graph, **inputs: ArrayLike) -> dict[str, Floats]:
    """Every output for a batch of inputs; all have the shape (batch, size)."""
    given = np.concatenate([np.asarray(inputs[name], dtype=np.float64) for name in graph.inputs], axis=1)
    nothing = np.zeros(0, np.int64)
    fed, recorded = np.concatenate([*graph.inputs.values()]), np.concatenate([*graph.outputs.values()])
    values = _run(graph, np.zeros((len(given), 0)), nothing, nothing, given[:, None, :], fed, recorded)[:, 0]
    ends = np.cumsum([len(slots) for slots in graph.outputs.values()])
    return dict(zip(graph.outputs, np.split(values, ends[:-1], axis=1), strict=True))


def simulate(graph: Graph, state: ArrayLike, noise: ArrayLike, output: str) -> tuple[Floats, Floats]:
    """Run a step graph from `state` (batch, n) under `noise` (batch, steps, m).

    Gives the named output at each step, (batch, steps, size), and the state after the last step.
    """
    final = np.array(state, dtype=np.float64, order="C")
    slots = graph.inputs["state"], graph.outputs["next"]
    return _run(graph, final, *slots, noise, graph.inputs["noise"], graph.outputs[output]), final


def _run(
    graph: Graph, state: Floats, now: Ints, following: Ints, feed: ArrayLike, fed: Ints, recorded: Ints
) -> Floats:
    tape = tape_of(graph)
    feed = np.require(feed, np.float64, ["C", "W"])
    if feed.ndim != 3 or feed.shape[2] != len(fed) or state.shape != (len(feed), len(now)):
        raise ValueError(f"inputs of shapes {state.shape} and {feed.shape} do not fit the graph")
    record = np.empty((*feed.shape[:2], len(recorded)))
    lanes = max(1, min(_LANES, len(feed)))
    values, gathered = np.zeros((tape.slot_count, lanes)), np.zeros((max(tape.widest, len(now)), lanes))
    _simulate(tape, state, now, following, feed, fed, record, recorded, values, gathered)
    return record


@kernel
def _simulate(
    tape: Tape,
    state: Floats,
    now: Ints,
    following: Ints,
    feed: Floats,
    fed: Ints,
    record: Floats,
    recorded: Ints,
    values: Floats,
    gathered: Floats,
) -> None:
    for first in range(0, len(state), values.shape[1]):
        lanes = min(values.shape[1], len(state) - first)
        for i in range(len(now)):
            for lane in range(lanes):
                values[now[i], lane] = state[first + lane, i]
        for step in range(feed.shape[1]):
            for i in range(len(fed)):
                for lane in range(lanes):
                    values[fed[i], lane] = feed[first + lane, step, i]
            for index in range(len(tape.code)):
                if step == 0 or tape.code[index].op != Op.CONST:
                    _execute(tape, tape.code[index], values, gathered)
            for i in range(len(recorded)):
                for lane in range(lanes):
                    record[first + lane, step, i] = values[recorded[i], lane]
            for i in range(len(now)):
                _copy(gathered[i], values[following[i]])
            for i in range(len(now)):
                _copy(values[now[i]], gathered[i])
        for i in range(len(now)):
            for lane in range(lanes):
                state[first + lane, i] = values[now[i], lane]


@routine
def _execute(tape: Tape, node: Any, values: Floats, gathered: Floats) -> None:
    args, numbers, lanes = tape.indices[node.args :], tape.numbers[node.numbers :], values.shape[1]
    op, count = node.op, node.count
    if op == Op.INPUT:
        return
    if op == Op.LINEAR:
        for i in range(count):
            _copy(gathered[i], values[args[i]])
        weight = numbers[node.size :]
        multiply_transposed(
            values[node.start], lanes, weight, node.size, gathered, lanes, node.size, count, lanes
        )
    for i in range(node.size):
        out = values[node.start + i]
        if op == Op.CONST:
            for lane in range(lanes):
                out[lane] = numbers[i]
        elif op == Op.LINEAR:
            bias = numbers[i]
            for lane in range(lanes):
                out[lane] += bias
        elif op == Op.ARGMAX:
            _argmax(out, values, args[:count])
        elif op == Op.SELECT:
            condition, a, b = values[args[i]], values[args[count + i]], values[args[2 * count + i]]
            for lane in range(lanes):
                out[lane] = a[lane] if condition[lane] == 1 else b[lane] if condition[lane] == 0 else np.nan
        elif is_binary(op):
            _binary(op, out, values[args[i]], values[args[count + i]])
        else:
            _unary(op, node.single, out, values[args[i]])
        if node.single or op == Op.ROUND32:
            for lane in range(lanes):
                out[lane] = np.float32(out[lane])


@inline
def is_binary(op: int) -> bool:
    return Op.ADD.value <= op <= Op.DIV.value or op in (Op.MIN.value, Op.MAX.value) or is_comparison(op)


@inline
def is_comparison(op: int) -> bool:
    return Op.LE.value <= op <= Op.EQ.value


@inline
def _copy(out: Floats, source: Floats) -> None:
    for lane in range(len(out)):
        out[lane] = source[lane]


@inline
def _argmax(out: Floats, values: Floats, scores: Ints) -> None:
    for lane in range(len(out)):
        best, total = 0, 0.0
        for i in range(len(scores)):
            total += values[scores[i], lane]
            if values[scores[i], lane] > values[scores[best], lane]:
                best = i
        out[lane] = np.nan if math.isnan(total) else best


@inline
def _binary(op: int, out: Floats, left: Floats, right: Floats) -> None:
    if op == Op.ADD:
        for lane in range(len(out)):
            out[lane] = left[lane] + right[lane]
    elif op == Op.SUB:
        for lane in range(len(out)):
            out[lane] = left[lane] - right[lane]
    elif op == Op.MUL:
        for lane in range(len(out)):
            out[lane] = left[lane] * right[lane]
    elif op == Op.DIV:
        for lane in range(len(out)):
            out[lane] = left[lane] / right[lane]
    elif op == Op.MIN:
        for lane in range(len(out)):
            a, b = left[lane], right[lane]
            out[lane] = a if (a < b) | (a != a) else b
    elif op == Op.MAX:
        for lane in range(len(out)):
            a, b = left[lane], right[lane]
            out[lane] = a if (a > b) | (a != a) else b
    else:
        for lane in range(len(out)):
            a, b = left[lane], right[lane]
            true = a <= b if op == Op.LE else a < b if op == Op.LT else a == b
            out[lane] = np.nan if math.isnan(a) or math.isnan(b) else true


@inline
def _unary(op: int, single: bool, out: Floats, x: Floats) -> None:
    if op == Op.ROUND32 or op == Op.SLACK:
        _copy(out, x)
    elif single and op == Op.TANH:
        for lane in range(len(out)):
            out[lane] = 1.0 - 2.0 / (1.0 + _quick_exp(2.0 * x[lane]))
    elif single and op == Op.SIGMOID:
        for lane in range(len(out)):
            out[lane] = 1.0 / (1.0 + _quick_exp(-x[lane]))
    else:
        for lane in range(len(out)):
            out[lane] = function_value(op, x[lane])


@inline
def _quick_exp(x: float) -> float:
    """exp to 1e-7 on [-24, 24], where float32's tanh and sigmoid do their changing. It vectorises."""
    y = (-24.0 if x < -24.0 else 24.0 if x > 24.0 else x) * (1 / 64)
    tail = 1 / 120 + y * (1 / 720 + y * (1 / 5040 + y * (1 / 40320)))
    power = 1.0 + y * (1.0 + y * (1 / 2 + y * (1 / 6 + y * (1 / 24 + y * tail))))
    for _ in range(6):
        power *= power
    return power


@routine
def function_value(op: int, x: float) -> float:
    """A function of one float64, by the C library."""
    if op == Op.TANH:
        return math.tanh(x)
    if op == Op.SIGMOID:
        return 1.0 / (1.0 + math.exp(-x))
    if op == Op.SIN:
        return math.sin(x)
    if op == Op.COS:
        return math.cos(x)
    if op == Op.NEG:
        return -x
    if op == Op.ABS:
        return abs(x)
    if op == Op.FLOOR:
        return np.floor(x)
    if op == Op.SQRT:
        return np.sqrt(x)
    if op == Op.EXP:
        return math.exp(x)
    if op == Op.LOG:
        return np.log(x)
    if op == Op.SOFTPLUS:
        return max(x, 0.0) + math.log1p(math.exp(-abs(x)))
    if op == Op.ATAN:
        return math.atan(x)
    if op == Op.ERF:
        return math.erf(x)
    return np.nan
