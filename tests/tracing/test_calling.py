"""Plain Python, traced, encloses what the same Python computes."""

import functools
import math
from collections import deque

import numpy as np
import pytest

from verified_rl.bounds.interval import enclose
from verified_rl.errors import UnsupportedError
from verified_rl.graph.ir import Op
from verified_rl.graph.tracer import Tracer
from verified_rl.tracing import call


def branches(x):
    if x[0] > 0 and not x[1] > 1 or -1 < x[1] < -0.5:
        return x[0] * 0.1
    return 0.3 if x[0] < -1 else x[1]


def extremes(x):
    return min(max(x[0], -0.7), 0.3, np.inf) * 0.1 + max(x) * min(abs(each) for each in x)


def maths(x):
    angle = math.atan2(x[0], x[1]) + math.hypot(*x) + math.dist(x, [1, 2]) + math.pow(x[0], 2)
    return angle + math.erf(x[0]) + math.floor(x[1]) + round(x[0]) + round(float(x[1]), 1) + int(x[0]) * 0.1


def more_maths(x):
    inverses = math.asinh(x[0]) + math.acosh(1 + abs(x[1])) + math.atanh(x[0] / 4) + math.exp2(x[1])
    return inverses + math.remainder(x[0], 0.7) + math.fsum(x) + math.isclose(x[0], x[1], abs_tol=0.5)


def windows(x):
    return np.mean(deque([x[0], x[1], x[0]], maxlen=2))


def tables(x):
    index = int(abs(x[0]))
    return [1.5, 2.5, 4.0][index] + {0: 1, 1: 7, 2: 9}[index] + ((index, int(x[1])) in {(1, 1), (0, -2)})


def counted(x):
    return sum(x[0] * k for k in range(int(abs(x[1]))))


def _wrapped(angle):
    while angle > 1:
        angle -= 2
    while angle < -1:
        angle += 2
    return angle


def loops(x):
    return _wrapped(x[0]) + _wrapped(x[1])


def _limited(vector):
    size = np.linalg.norm(vector)
    return vector / size if size > 2 else vector


def aliases(x):
    own = x.copy()
    limited = _limited(own)
    limited[0] = 5
    return own[0]


def _bump(values, by):
    if by > 0:
        values.append(by)
    return by < 1


def effects(x):
    values = [1.0]
    return (_bump(values, x[0]) is True) + len(values) + values[-1]


def _checked(value):
    if value < 0:
        raise ValueError("negative")
    return value


def caught(x):
    try:
        return _checked(x[0])
    except ValueError:
        return -7.0


def arrays(x):
    table = np.zeros((2, 2), dtype=float)
    table[0] = x
    table[1, int(x[0] > 0)] = np.float32(x[1])
    table[table > 2] = 2
    return np.linalg.inv(np.array([[2.0, 1], [0, 1]])) @ table.sum(axis=0)


@functools.cache
def _gain(level):
    return 0.5**level


def types(x):
    scale = functools.partial(_gain, 2)
    return (
        scale() * isinstance(x, np.ndarray)
        + isinstance(x[0], float)
        + (type(x[1]) is np.float32)
        + (x[0].item() > 0)
        + True
    )


def crowded(x):
    total, flags = 0, 0
    for k in range(12):
        if x[0] * (k - 5) > x[1]:
            step = 0.5 * k
            total += step
        elif x[1] > k / 4:
            flags += 1
    return total + flags


def traced(function, dtype=np.float64):
    tracer = Tracer()
    return tracer.graph(out=call(function, tracer.values(tracer.input("x", 2).slots, dtype)))


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize(
    "function",
    [
        branches,
        extremes,
        maths,
        more_maths,
        windows,
        tables,
        counted,
        loops,
        aliases,
        effects,
        caught,
        arrays,
        types,
        crowded,
    ],
)
def test_the_real_value_lies_in_narrow_bounds(function, dtype):
    graph = traced(function, dtype)
    for x in np.random.default_rng(0).uniform(-2.9, 2.9, (150, 2)).astype(dtype):
        real = np.ravel(function(x.copy())).astype(np.float64)
        low, high = enclose(graph, x=(x, x))["out"]
        assert np.all((low <= real) & (real <= high) & (high - low < 1e-4)), (x, real, low, high)


def test_a_long_loop_and_an_error_are_undefined():
    for function, fine, beyond in (
        (loops, 6.5, 30.0),
        (lambda x: _checked(x[0]), 1.0, -1.0),
        (tables, 2.5, 3.5),
    ):
        graph = traced(function)
        assert np.isfinite(enclose(graph, x=([fine, 0], [fine, 0]))["out"]).all()
        assert not np.isfinite(enclose(graph, x=([beyond, 0], [beyond, 0]))["out"]).any()


def test_paths_share_what_they_have_in_common():
    def pushed(x):
        force = 10.0 if x[0] > 0 else -10.0
        speed = np.sin(x[1] + force)
        if speed > 0.5:
            speed = 0.5
        return speed

    ops = [node.op for node in traced(pushed).live_nodes()]
    assert (ops.count(Op.SIN), ops.count(Op.SELECT), ops.count(Op.MIN)) == (1, 1, 1)


def test_too_many_paths_are_refused():
    with pytest.raises(UnsupportedError, match=r"line \d+.*ways through"):
        traced(lambda x: sum(1 if x[0] > k else 0 for k in range(12)))


def test_results_of_two_forms_are_refused():
    with pytest.raises(UnsupportedError, match="same form"):
        traced(lambda x: x if x[0] > 0 else None)


def test_an_outer_variable_is_neither_changed_nor_ignored():
    calls = 0

    def counting(x):
        nonlocal calls
        calls += 1
        return x * calls

    with pytest.raises(UnsupportedError, match="outer variable calls"):
        traced(counting)
    assert calls == 0
