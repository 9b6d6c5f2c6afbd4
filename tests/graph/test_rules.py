"""What NumPy really computes lies inside the bounds of each traced rule."""

import itertools

import numpy as np
import pytest

from verified_rl.bounds.interval import enclose
from verified_rl.errors import UnsupportedError
from verified_rl.graph.traced import NUMPY_RULES
from verified_rl.graph.tracer import Tracer

MATRIX = np.array([[0.3, -1.1, 2.0], [0.7, 0.2, -0.4]])
POSITIVE = {np.sqrt, np.log, np.log1p, np.log2, np.log10, np.power}
SMALL = {np.arcsin, np.arccos, np.arctanh}
BITWISE = {np.invert, np.bitwise_and, np.bitwise_or, np.bitwise_xor}
UFUNCS = sorted(
    (f for f in NUMPY_RULES if isinstance(f, np.ufunc) and f not in BITWISE), key=lambda f: f.__name__
)
FORMULAS = {
    "weak constants": lambda x, y: (0.1 * x + 0.7) / 3 - 1e-3,
    "numpy constants": lambda x, y: np.float64(0.1) * x + np.float32(0.7),
    "whole powers": lambda x, y: x**2 + y**5 + x**0 + (abs(y) + 1) ** -2,
    "other powers": lambda x, y: abs(x) ** 1.5 + (abs(y) + 0.1) ** 0.3 + 2.0**x,
    "wrapped angle": lambda x, y: (x * 3 + np.pi) % (2 * np.pi) - np.pi,
    "whole modulus": lambda x, y: (x * 4) % 3 + (y * 4) // 2,
    "whole division": lambda x, y: (x * 4).astype(int) % 3 + (y * 4).astype(int) // 2 + x.astype(int) // -2,
    "rounding": lambda x, y: np.round(x) + np.round(y, 1) + x.astype(int),
    "clip": lambda x, y: np.clip(x, -0.3, np.array([0.1, np.inf, 1.7])) + y.clip(max=0.2),
    "where": lambda x, y: np.where((x > 0.1) & ~(y > 0) | (x == y) ^ (y < -1), 0.1, y),
    "matrices": lambda x, y: (MATRIX @ x) @ MATRIX + np.outer(x, y).T @ y + x.dot(y) + np.cross(x, y),
    "sums": lambda x, y: np.stack([x.sum(), y.mean(), x.prod(), x.std(), np.var(y), *np.cumsum(x)]),
    "axes": lambda x, y: np.vstack([x, y]).max(axis=0) + np.stack([x, y]).sum(1, keepdims=True),
    "norms": lambda x, y: np.stack([np.linalg.norm(x, ord) for ord in (None, 1, np.inf)]),
    "counts": lambda x, y: np.stack(
        [np.sum(x > 0), np.any(y > 1), np.all(x > -1), np.argmax(x, axis=0), y.argmin()]
    ),
    "lookups": lambda x, y: y[np.argmax(x)] + np.take(np.outer(x, y), (x[0] > 0).astype(int) - 1, axis=0),
    "rearranged": lambda x, y: np.roll(
        np.pad(np.append(np.flip(x), np.diff(y)), (1, 0), constant_values=2), 2
    ),
    "filled": lambda x, y: np.diag(x) + np.full_like(x, 0.1) + np.zeros_like(y) + np.tile(y, (3, 1)),
    "close": lambda x, y: np.isclose(x, y, atol=0.5),
}


def samples(seed, count=12):
    rng = np.random.default_rng(seed)
    halves = rng.integers(1, 7, (count // 2, 2, 3)) / 2 * rng.choice([-1, 1], (count // 2, 2, 3))
    return np.concatenate([rng.uniform(-3, 3, (count, 2, 3)), halves])


def check(function, points, dtypes, traced_kinds=None):
    tracer = Tracer()
    inputs = [
        tracer.values(tracer.input(name, 3).slots, dtype) for name, dtype in zip("xy", dtypes, strict=True)
    ]
    result = function(*(each.with_kinds(traced_kinds or each.kinds) for each in inputs))
    graph, widths = tracer.graph(out=result), []
    for point in points:
        x, y = (row.astype(dtype) for row, dtype in zip(point, dtypes, strict=True))
        real = np.asarray(function(x, y))
        low, high = enclose(graph, x=(x, x), y=(y, y))["out"]
        assert (real.shape, real.dtype.name in result.kinds) == (result.shape, True)
        assert np.all((low <= real.ravel()) & (real.ravel() <= high)), (x, y, real, low, high)
        widths.append(np.max((high - low) / (1 + abs(real.ravel()))))
    assert np.median(widths) < (1e-11 if np.float32 not in dtypes and not traced_kinds else 1e-4)


def check_every_precision(function, points):
    for dtypes in itertools.product([np.float32, np.float64], repeat=2):
        check(function, points, dtypes)
        check(function, points, dtypes, frozenset({"float32", "float64"}))


@pytest.mark.parametrize("ufunc", UFUNCS, ids=lambda f: f.__name__)
def test_each_ufunc(ufunc):
    points = samples(0)
    points = abs(points) if ufunc in POSITIVE else points / 3.1 if ufunc in SMALL else points
    points = 1 + abs(points) if ufunc is np.arccosh else points
    check_every_precision(lambda x, y: ufunc(*(x, y)[: ufunc.nin]), points)


@pytest.mark.parametrize("name", FORMULAS)
def test_each_formula(name):
    check_every_precision(FORMULAS[name], samples(1))


def test_the_angle_on_the_cut_has_either_sign():
    tracer = Tracer()
    x = tracer.input("x", 2)
    low, high = enclose(tracer.graph(out=np.arctan2(x[0], x[1])), x=([0, -1], [0, -1]))["out"]
    assert low <= -np.pi
    assert high >= np.pi


def test_what_wraps_around_or_is_out_of_range_is_undefined():
    tracer = Tracer()
    index = tracer.values(tracer.input("i", 1).slots[0], np.int64)
    graph = tracer.graph(byte=index.astype(np.uint8) - np.uint8(3), row=tracer.lift([5.0, 6.0])[index])
    assert enclose(graph, i=([1], [1]))["byte"][1] == np.inf
    assert enclose(graph, i=([4], [4]))["byte"][1] == pytest.approx(1)
    assert enclose(graph, i=([2], [2]))["row"][1] == np.inf
    assert tuple(np.ravel(enclose(graph, i=([0], [1]))["row"])) == (5, 6)


def test_slices_are_views_and_results_are_not():
    x = Tracer().input("x", 3)
    doubled, part = 2 * x, x[:2]
    before = doubled.slots.copy()
    doubled[0] = 1.0
    np.testing.assert_array_equal((2 * x).slots, before)
    part += 1
    np.testing.assert_array_equal(x.slots[:2], part.slots)


@pytest.mark.parametrize(
    "misuse",
    [
        np.sort,
        float,
        lambda x: x.astype(int) & 1,
        lambda x: x.astype(np.float16),
        np.add.reduce,
        lambda x: bool(x[0]),
    ],
)
def test_what_has_no_rule_is_refused(misuse):
    with pytest.raises(UnsupportedError):
        misuse(Tracer().input("x", 2))
