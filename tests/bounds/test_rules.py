"""Real values lie inside what every interval and affine rule gives, and the bounds are sharp."""

import itertools

import numpy as np
import pytest

from tests.bounds.real_arithmetic import FUNCTIONS, affine_tube, assert_inside, points_in, real_slots
from verified_rl.bounds.flow import Forking
from verified_rl.bounds.interval import slot_bounds
from verified_rl.graph import functions
from verified_rl.graph.concrete import evaluate
from verified_rl.graph.ir import Op
from verified_rl.graph.tracer import Tracer

OPS = [op for op in Op if op not in (Op.INPUT, Op.CONST)]
BINARY = (Op.ADD, Op.SUB, Op.MUL, Op.DIV, Op.MIN, Op.MAX, Op.LE, Op.LT, Op.EQ)
WIDTH = 12


def applied(op, rng, a, b):
    tracer, single = a.tracer, a.dtype == np.float32
    if op == Op.LINEAR:
        return functions.linear(rng.normal(size=(len(a), len(a))).astype(a.dtype), a, 0.5)
    if op == Op.SLACK:
        return functions.slack(a.astype(np.float64), ulps=1e9, absolute=1e-4)
    if op == Op.ARGMAX:
        return np.stack([functions.argmax(a[i : i + 3]) for i in range(0, len(a), 3)])
    if op == Op.SELECT:
        return np.where(a < b[::-1], a, b)
    if op == Op.ROUND32:
        return a.astype(np.float32)
    args = (a.slots, b.slots) if op in BINARY else (a.slots,)
    return tracer.values(tracer.emit(op, *args, single=single).copy(), a.dtype)


def one_operation(op, dtype, seed):
    """Applies `op` to curved, correlated values, then takes away the result's best quadratic fit.

    What is left is so small that its bounds hold only if the whole affine form is right.
    """
    rng = np.random.default_rng(seed)
    tracer, low, high = Tracer(), -np.ones(3), np.ones(3)
    x = tracer.input("state", 3)
    features = np.concatenate(
        [x, [x[i] * x[j] for i, j in itertools.combinations_with_replacement(range(3), 2)]]
    )

    def operand():
        reach = 10.0 ** rng.uniform(-6, 0.7, (WIDTH, 1))
        weight = reach * rng.normal(size=(WIDTH, 9)) * np.where(np.arange(9) < 3, 1, 0.1 * (seed % 3))
        centre = rng.normal(size=WIDTH) * 10.0 ** rng.uniform(-3, 1, WIDTH)
        if op in (Op.SQRT, Op.LOG, Op.DIV) and seed % 4:
            centre = np.abs(centre) + 1.01 * np.abs(weight).sum(axis=1)
        return functions.linear(weight, features, centre).astype(dtype)

    a = operand()
    result = applied(op, rng, a, a if seed % 5 == 0 else operand()).astype(np.float64)
    points = points_in(rng, low, high, 400)
    values = np.nan_to_num(real_slots(tracer.graph(), state=points), posinf=0, neginf=0)
    known = np.column_stack([values[:, features.slots], np.ones(len(points))])
    fit = np.linalg.lstsq(known, values[:, result.slots], rcond=None)[0].T
    residual = result - functions.linear(fit[:, :-1], features, fit[:, -1])
    return tracer.graph(checks=np.zeros(0), next=x, residual=residual), low, high, points


def test_the_real_arithmetic_knows_every_operation():
    assert set(FUNCTIONS) | {Op.LINEAR, Op.SLACK} == set(OPS)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("op", OPS, ids=lambda op: op.name)
def test_real_values_lie_inside_the_bounds(op, dtype):
    bounded = 0
    for seed in range(12):
        graph, low, high, points = one_operation(op, dtype, seed)
        values = real_slots(graph, state=points)
        assert_inside(values, *slot_bounds(graph, state=(low, high)))
        # Second order; most of the width in the tail; first order; switches with a slope.
        for primary, forking in [
            (3, Forking.NEVER),
            (1, Forking.NEVER),
            (9, Forking.NEVER),
            (3, Forking.RELAXED),
        ]:
            tube, _ = affine_tube(graph, low, high, 1, primary=primary, forking=forking)
            assert_inside(values, *tube[0])
            bounded += np.isfinite(tube[0][:, graph.outputs["residual"]]).all(axis=0).mean()
    assert bounded > 24


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("op", OPS, ids=lambda op: op.name)
def test_the_concrete_reading_agrees(op, dtype):
    graph, _, _, points = one_operation(op, dtype, 1)
    expected = real_slots(graph, state=points)
    size = 1 + np.abs(expected).max()
    tolerance = 2e-4 if op == Op.SLACK else 1e-5 if dtype == np.float32 else 1e-12
    found = evaluate(graph, state=points)["residual"]
    np.testing.assert_allclose(found, expected[:, graph.outputs["residual"]], atol=tolerance * size)


@pytest.mark.parametrize("function", [np.tanh, np.sin, np.exp, lambda x: x * x * x, lambda x: 1 / (2 + x)])
def test_a_smooth_function_errs_with_the_cube_of_the_width(function):
    def slack_at(reach):
        tracer = Tracer()
        x = tracer.input("state", 1)
        difference = function(x) - function(x + 0.0)
        graph = tracer.graph(checks=np.zeros(0), next=difference)
        tube, _ = affine_tube(graph, np.array([0.5 - reach]), np.array([0.5 + reach]), 1)
        return np.ptp(tube[0][:, difference.slots])

    assert slack_at(0.01) < slack_at(0.1) / 500


def test_an_overflow_is_undefined():
    tracer = Tracer()
    x = tracer.input("state", 1).astype(np.float32)
    graph = tracer.graph(checks=np.zeros(0), next=np.tanh(x * x - x * (x + np.float32(0))))
    box = np.array([1e25]), np.array([2e25])
    assert np.isnan(real_slots(graph, state=box[0][None])[:, graph.outputs["next"]])
    assert slot_bounds(graph, state=box)[1][graph.outputs["next"]] == np.inf
    assert len(affine_tube(graph, *box, 1)[0]) == 0


@pytest.mark.parametrize("scale", [1e-120, 1e-50, 1e50, 1e120])
def test_a_quotient_is_enclosed_at_any_scale(scale):
    tracer = Tracer()
    x = tracer.input("state", 1)
    graph = tracer.graph(checks=np.zeros(0), next=scale / x + x * (0.5 / scale))
    tube, _ = affine_tube(graph, np.array([scale]), np.array([2 * scale]), 1)
    assert_inside(real_slots(graph, state=scale * np.linspace(1, 2, 101)[:, None]), *tube[0])
