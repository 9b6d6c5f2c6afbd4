"""Real runs of random loops stay inside the kernel's bounds, through forks and the boxing of symbols."""

import numpy as np
import pytest

from tests.bounds.real_arithmetic import affine_tube, assert_inside, points_in, real_slots
from verified_rl.bounds.flow import Forking
from verified_rl.graph import functions
from verified_rl.graph.ir import Op
from verified_rl.graph.tracer import Tracer

CHOICES = (-1.0, 0.25, 1.0)
BENDS = [
    lambda a, b: np.tanh(a),
    lambda a, b: np.sin(a) * np.cos(b),
    lambda a, b: functions.apply(Op.SIGMOID, a) * np.tanh(b),
    lambda a, b: np.maximum(a, 0),
    lambda a, b: np.minimum(a, b),
    lambda a, b: np.abs(a) - b,
    lambda a, b: a / (2 + b * b),
    lambda a, b: np.sqrt(1 + a * a),
]
SWITCHES = [
    lambda y: np.where(y[0] < y[1], 1.0, -1.0),
    lambda y: np.where(y[0] <= 0, y[1], -y[2]),
    lambda y: functions.argmax(y[:3]) - 1.0,
    lambda y: functions.argmax(y[:2], tie=0.01) - 0.5,
    lambda y: y[0] - np.floor(2 * y[0]),
    lambda y: np.where((y[0] > 0) & (y[1] > y[2]), y[0], 0.5),
    lambda y: np.where(np.floor(3 * y[0]) == 0, 1.0, y[1]),
    lambda y: np.where(y[0] > 0, np.sqrt(y[0]), 0.0),
    lambda y: np.where(functions.argmax(y[:2], tie=0.01) == 0, 1 + y[2], -np.cos(y[0])),
    lambda y: y[0],
]


def random_loop(rng):
    size, dtype = int(rng.integers(1, 7)), rng.choice([np.float32, np.float64])
    tracer = Tracer()
    x, w = tracer.input("state", size), tracer.input("noise", 2)

    def mixed(values, count):
        weight = (rng.normal(size=(count, len(values))) / np.sqrt(len(values))).astype(values.dtype)
        return functions.linear(weight, values, (0.1 * rng.normal(size=count)).astype(values.dtype))

    hidden = np.concatenate([x, 0.02 * w]).astype(dtype)
    for index in rng.integers(len(BENDS), size=2):
        hidden = BENDS[index](mixed(hidden, 5), mixed(hidden, 5))
    scores = mixed(hidden, 3).astype(np.float64)
    centre = real_slots(tracer.graph(), state=np.zeros((1, size)), noise=np.zeros((1, 2)))[0, scores.slots]
    push = SWITCHES[rng.integers(len(SWITCHES))](scores - centre)
    turn = np.linalg.qr(rng.normal(size=(size, size)))[0] * rng.uniform(0.7, 1.05)
    moved = turn @ x + 0.05 * rng.normal(size=size) * push + 0.1 * mixed(hidden - hidden[0], size)
    return tracer.graph(checks=np.zeros(0), next=moved), size


@pytest.mark.parametrize("batch", range(8))
def test_real_runs_stay_inside(batch):
    followed = forks = 0
    for seed in range(25 * batch, 25 * batch + 25):
        rng = np.random.default_rng(seed)
        graph, size = random_loop(rng)
        radius = 10.0 ** rng.uniform(-2, -0.3, size)
        low, high = -radius * rng.random(size), radius
        noise = np.array([[-1.0, -1.0], [1.0, 1.0]]) * [seed % 3 == 0, 1]
        tube, job = affine_tube(
            graph,
            low,
            high,
            3 if seed % 4 == 0 else 6,
            noise=noise,
            choices=[(), CHOICES],
            primary=int(rng.choice([1, size, size, 10])),
            kept=int(rng.choice([0, 8, 64])),
            forking=[Forking.ALWAYS, Forking.NEVER, Forking.STATE, Forking.RELAXED][seed % 4],
        )
        states = points_in(rng, low, high, 600)
        for bounds in tube:
            drawn = np.column_stack([rng.choice(noise[:, 0], len(states)), rng.choice(CHOICES, len(states))])
            values = real_slots(graph, state=states, noise=drawn)
            assert_inside(values, *bounds)
            states = values[:, graph.outputs["next"]]
        followed, forks = followed + len(tube), forks + job["forks"]
    assert followed > 80
    assert forks > 100


def test_feedback_is_kept():
    tracer = Tracer()
    x = tracer.input("state", 2)
    turn = 0.99 * np.array([[0.8, -0.6], [0.6, 0.8]])
    graph = tracer.graph(checks=np.zeros(0), next=turn @ x)
    tube, _ = affine_tube(graph, -np.ones(2), np.ones(2), 300)
    exact = np.abs(np.linalg.matrix_power(turn, 300)).sum(axis=1)
    np.testing.assert_allclose(tube[-1, 1, graph.outputs["next"]], exact, rtol=1e-6)


def test_a_near_tie_allows_both_actions():
    tracer = Tracer()
    x = tracer.input("state", 2)
    graph = tracer.graph(checks=np.zeros(0), next=[functions.argmax(x, tie=1e-6), x[1]])
    point = np.array([0.0, 2e-8])
    assert affine_tube(graph, point, point, 1)[0][0, :, graph.outputs["next"][0]].tolist() == [0, 1]
