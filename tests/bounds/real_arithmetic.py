"""Runs graphs with PyTorch's own float32 and float64 arithmetic, and follows them with the affine kernel."""

import numpy as np
import torch

from verified_rl.bounds.affine import Effort, Flow, Loop, primary_count, widest_dimensions
from verified_rl.bounds.flow import Forking
from verified_rl.bounds.program import program_of
from verified_rl.bounds.watch import Watcher
from verified_rl.graph.ir import Op

FUNCTIONS = {
    Op.ADD: torch.add,
    Op.SUB: torch.sub,
    Op.MUL: torch.mul,
    Op.DIV: torch.div,
    Op.ROUND32: lambda x: x.float(),
    Op.NEG: torch.neg,
    Op.ABS: torch.abs,
    Op.MIN: torch.minimum,
    Op.MAX: torch.maximum,
    Op.FLOOR: torch.floor,
    Op.LE: torch.le,
    Op.LT: torch.lt,
    Op.EQ: torch.eq,
    Op.SELECT: lambda condition, a, b: torch.where(condition == 1, a, b),
    Op.ARGMAX: lambda x: x.argmax(dim=1, keepdim=True),
    Op.SQRT: torch.sqrt,
    Op.EXP: torch.exp,
    Op.LOG: torch.log,
    Op.SIN: torch.sin,
    Op.COS: torch.cos,
    Op.TANH: torch.tanh,
    Op.SIGMOID: torch.sigmoid,
    Op.SOFTPLUS: lambda x: torch.nn.functional.softplus(x, threshold=50),
    Op.ATAN: torch.atan,
    Op.ERF: torch.erf,
}


def real_slots(graph, **inputs):
    """Every slot's value, (batch, slot)."""
    values = np.zeros((len(inputs["state"]), graph.slot_count))
    for name, slots in graph.inputs.items():
        values[:, slots] = inputs[name]
    for node in graph.nodes:
        kind = torch.float32 if node.single else torch.float64
        args = [torch.tensor(values[:, slots], dtype=kind) for slots in node.args]
        if node.op == Op.CONST:
            values[:, node.slots] = node.bias
        elif node.op == Op.LINEAR:
            weight, bias = (torch.tensor(each, dtype=kind) for each in (node.weight, node.bias))
            values[:, node.slots] = torch.nn.functional.linear(args[0], weight, bias).numpy()
        elif node.op == Op.SLACK:
            x = args[0].numpy()
            sides = np.where(np.arange(len(x)) % 2, 0.999, -0.999)[:, None]
            values[:, node.slots] = x + sides * (node.relative * np.abs(x) + node.absolute)
        elif node.op != Op.INPUT:
            values[:, node.slots] = FUNCTIONS[node.op](*args).numpy()
    return values


def points_in(rng, low, high, count):
    """Corners, points on faces and points inside."""
    inside = np.clip(rng.uniform(low, high, (count, len(low))), low, high)
    corners = np.where(rng.random(inside.shape) < 0.5, low, high)
    return np.where(rng.random(inside.shape) < np.linspace(0, 1.2, count)[:, None], corners, inside)


def affine_tube(
    graph, low, high, steps, *, noise=(), choices=(), primary=None, kept=16, forking=Forking.STATE
):
    """Bounds on every slot, (step, 2, slot), at each step that is finished; and its job."""
    program = program_of(graph, choices)
    loop = Loop(program, program, np.array(noise, float).reshape(2, -1), np.zeros(0, bool), len(low), -1)
    effort = Effort(primary or primary_count(low, high), kept, forking)
    flow = Flow(loop, effort, Watcher(None, loop.strict, len(low)), np.arange(graph.slot_count))
    chosen = widest_dimensions(high - low, effort.primary)
    tube = flow.begin(low, high, chosen, step=0, last_step=steps, recorded_steps=steps)
    flow.run(20_000)
    return tube[: flow.first_open_step], flow.job


def assert_inside(values, low, high):
    """A NaN needs bounds that say so."""
    inside = ((low <= values) & (values <= high)) | ((low == -np.inf) & (high == np.inf))
    run, slot = np.argwhere(~inside)[0] if not inside.all() else (0, 0)
    assert inside.all(), f"entry {slot} is {values[run, slot]!r}, outside [{low[slot]!r}, {high[slot]!r}]"
