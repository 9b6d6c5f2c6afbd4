"""Estimates a model's size from bounds alone."""

from __future__ import annotations

import numpy as np

from verified_rl.bounds.interval import Bounds
from verified_rl.graph.ir import Op
from verified_rl.milp.reading import needed_slots
from verified_rl.search.problem import Problem

_PER_ENCLOSURE = 3  # once refined, as a rule


def binaries_in(problem: Problem, bounds: Bounds) -> int:
    """About how many binaries one step needs, given bounds on its slots."""
    graph, (low, high) = problem.step, bounds
    needed = needed_slots(graph, np.concatenate([*graph.outputs.values()]), bounds, low == high)
    count = sum(len(each.choices[1:]) for each in problem.system.noise.values())
    for node in graph.nodes:
        wanted = needed[node.start : node.start + node.size]
        if not node.args or not wanted.any():
            continue
        a, b = node.args[0], node.args[-1]
        if node.op in (Op.MIN, Op.MAX, Op.LE, Op.LT, Op.EQ):
            count += (wanted & (low[a] < high[b]) & (low[b] < high[a])).sum()
        elif node.op == Op.ABS:
            count += (wanted & (low[a] < 0) & (high[a] > 0)).sum()
        elif node.op == Op.ARGMAX:
            count += (high[a] >= low[a].max()).sum()
        elif node.op in (Op.MUL, Op.DIV):
            varies = (low[b] < high[b]) & ((low[a] < high[a]) | (node.op == Op.DIV))
            count += _PER_ENCLOSURE * (wanted & varies).sum()
        elif node.op == Op.FLOOR or node.op >= Op.SQRT:
            count += _PER_ENCLOSURE * wanted.sum()
    return int(count)
