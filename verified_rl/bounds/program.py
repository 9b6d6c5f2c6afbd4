"""A step graph's tape, with what the affine kernel needs to know about its slots."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from verified_rl.arrays import Bools, Floats, Ints
from verified_rl.graph.ir import Graph, Op
from verified_rl.graph.tape import Tape, tape_of

_LONGEST_DELAY = 3


class Program(NamedTuple):
    tape: Tape
    state: Ints
    noise: Ints
    checks: Ints
    """The graph's first output, which is looked at before the rest of the step is computed."""
    following: Ints
    shared: Bools
    """Slots with several uses, between which an error could cancel."""
    of_state: Bools
    """Slots that depend on the state."""
    whole: Bools
    """Slots that hold the outcome of a comparison or an argmax."""
    delays: Ints
    """At least so many steps pass before a slot has any effect on the checks."""
    choices_at: Ints
    """For a slot of finite noise, where its values begin and end in `choices`."""
    choices: Floats


def program_of(graph: Graph, choices: Sequence[Sequence[float]] = ()) -> Program:
    """`graph` takes a state and perhaps noise, and gives what to check and then a state."""
    tape = tape_of(graph)
    state, noise, *_ = *graph.inputs.values(), np.zeros(0, np.int64)
    checks, following, *_ = graph.outputs.values()
    inputs = len(state) + len(noise)
    uses, of_state = np.zeros(tape.slot_count, np.int64), np.zeros(tape.slot_count, bool)
    of_state[state] = True
    whole, read = np.zeros(tape.slot_count, bool), [following]
    for node in graph.live_nodes():
        if not node.args:
            continue
        args = np.concatenate(node.args)
        of_state[node.start : node.start + node.size] = of_state[args].any()
        whole[node.start : node.start + node.size] = node.op in (Op.LE, Op.LT, Op.EQ, Op.ARGMAX)
        if node.op == Op.SELECT:
            read.append(args[args >= inputs])  # standing still after termination is no second use
        else:
            read += [args, args] if node.op == Op.LINEAR and node.size > 1 else [args]
    uses += np.bincount(np.concatenate(read), minlength=tape.slot_count)
    choices_at = np.zeros((tape.slot_count, 2), np.int64)
    ends = np.cumsum([0, *map(len, choices)])
    choices_at[noise[: len(choices)]] = np.column_stack([ends[:-1], ends[1:]])
    values = np.array([value for each in choices for value in each], dtype=np.float64)
    delays = _delays(graph, state, checks, following) if whole.any() else np.zeros(len(whole), np.int64)
    return Program(
        tape, state, noise, checks, following, uses > 1, of_state, whole, delays, choices_at, values
    )


def _delays(graph: Graph, state: Ints, checks: Ints, following: Ints) -> Ints:
    delays, reached = np.zeros(graph.slot_count, np.int64), np.zeros(graph.slot_count, bool)
    reached[checks] = True
    for _ in range(_LONGEST_DELAY if len(state) == len(following) else 0):
        for node in reversed(graph.nodes):
            outputs = reached[node.start : node.start + node.size]
            for slots in node.args if outputs.any() else ():
                if node.weight is not None:
                    reached[slots[node.weight[outputs].any(axis=0)]] = True
                else:
                    reached[slots if node.op == Op.ARGMAX else slots[outputs]] = True
        delays += ~reached
        reached[following[reached[state]]] = True
    return delays
