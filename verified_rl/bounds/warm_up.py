"""Compiles the kernels, or loads them from disk, by running each on a loop that does nothing."""

from __future__ import annotations

import functools

import numpy as np

from verified_rl.bounds.affine import Effort, Flow, Loop
from verified_rl.bounds.interval import slot_bounds
from verified_rl.bounds.program import program_of
from verified_rl.bounds.watch import Watcher
from verified_rl.graph.concrete import evaluate
from verified_rl.graph.tracer import Tracer


@functools.cache
def warm_up() -> None:
    tracer = Tracer()
    state, zero, first = tracer.input("state", 1), np.zeros(1), np.zeros(1, np.int64)
    graph = tracer.graph(margins=state, next=state)
    evaluate(graph, state=zero[None])
    slot_bounds(graph, state=(zero, zero))
    loop = Loop(program_of(graph), program_of(graph), np.zeros((2, 0)), np.zeros(1, bool), 1, -1)
    flow = Flow(loop, Effort(1, 8), Watcher(None, loop.strict, 1), first)
    flow.begin(zero, zero, first, step=0, last_step=0, recorded_steps=0)
    flow.run(1)
