"""With its inputs pinned, each encoding must admit the real value, and little or nothing else."""

import itertools

import numpy as np
import pytest
from scipy import special
from scipy.optimize import linprog

from verified_rl.graph import functions
from verified_rl.graph.ir import Op
from verified_rl.graph.traced import Traced
from verified_rl.graph.tracer import Tracer
from verified_rl.milp.model import Model
from verified_rl.milp.operations import Operations, Value
from verified_rl.milp.program import TOLERANCE, Status
from verified_rl.milp.reading import Reading
from verified_rl.milp.solvers import Solver
from verified_rl.search.budget import Budget


def primitive(op, real):
    return lambda x: functions.apply(op, x[0]) if isinstance(x, Traced) else real(x[0])


EXACT = {
    "linear": lambda x: (np.array([[1.5, -2.0, 0.25]]) @ x)[0] / 3 - x[1],
    "relu": lambda x: np.maximum(x[0], 0),
    "leaky_relu": lambda x: np.maximum(x[0], 0.1 * x[0]),
    "hardshrink": lambda x: np.where(np.abs(x[0]) > 0.5, x[0], 0),
    "softshrink": lambda x: x[0] - np.clip(x[0], -0.5, 0.5),
    "hardtanh": lambda x: np.clip(x[0], -1, 1),
    "abs": lambda x: np.abs(x[0] - x[1]),
    "min": lambda x: np.minimum(x[0], -x[1]),
    "max": lambda x: np.maximum(np.maximum(x[0], x[1]), x[2]),
    "clip": lambda x: np.clip(x[0], -np.abs(x[1]), np.abs(x[2])),
    "argmax": lambda x: np.argmax(x),
    "lookup": lambda x: np.take(x * 2, np.argmax(-x), axis=0),
    "select": lambda x: np.where((x[0] < x[1]) | (x[2] >= 0.3), x[2], x[0] + 1),
    "equal": lambda x: (np.floor(x[0]) == np.floor(x[1])) * x[2],
    "floor": lambda x: np.floor(3 * x[0]),
    "by_cases": lambda x: np.sin(np.argmax(x) * 1.0) + np.floor(x[0]) * x[1],
    "guarded": lambda x: np.where(x[0] > 0, np.minimum(np.sqrt(x[0]), 0), 1),
}
SMOOTH = {
    "sin": lambda x: np.sin(3 * x[0]),
    "cos": lambda x: np.cos(3 * x[0]),
    "tanh": lambda x: np.tanh(x[0]),
    "atan": lambda x: np.arctan(x[0]),
    "exp": lambda x: np.exp(x[0]),
    "log": lambda x: np.log(x[0] + 2.1),
    "sqrt": lambda x: np.sqrt(np.maximum(x[0], 0)),
    "sigmoid": primitive(Op.SIGMOID, special.expit),
    "softplus": primitive(Op.SOFTPLUS, lambda x: np.logaddexp(0, x)),
    "erf": primitive(Op.ERF, special.erf),
    "square": lambda x: x[0] * x[0],
    "product": lambda x: x[0] * x[1],
    "quotient": lambda x: x[0] / (x[1] + 3),
    "negative_quotient": lambda x: x[0] / (x[1] - 3),
}


class Encoded:
    def __init__(self, function, low, high, precision=None, adaptive=True):
        tracer = Tracer()
        self.graph = tracer.graph(y=function(tracer.input("x", len(low))))
        self.model = Model(Budget())
        self.x = [self.model.variable(*ends) for ends in zip(low, high, strict=True)]
        self.operations = Operations(self.model, precision, adaptive=adaptive)
        (self.y,) = Reading(self.operations, self.graph, {"x": [*map(Value, self.x)]}).output("y")

    def pinned(self, point):
        model = self.model.copy()
        for variable, value in zip(self.x, point, strict=True):
            model.constrain(variable, value, value)
        return model

    def range(self, point=None, of=None, solver="highs"):
        model, y = self.model if point is None else self.pinned(point), of or self.y.number
        ends = [Solver(solver).solve(model.program(each), Budget()) for each in (-y, y)]
        assert [each.status for each in ends] == [Status.OPTIMAL] * 2
        return y.constant - ends[0].bound - y.radius, y.constant + ends[1].bound + y.radius


def boxes_and_points(seed, boxes, points):
    rng = np.random.default_rng(seed)
    for index in range(boxes):
        low, high = (
            np.sort(rng.uniform(-2, 2, (2, 3)), axis=0) if index else (np.full(3, -2.0), np.full(3, 2.0))
        )
        yield low, high, rng.uniform(low, high, (points, 3))


@pytest.mark.parametrize("adaptive", [True, False])
@pytest.mark.parametrize("name", EXACT)
def test_piecewise_linear_operations_are_exact(name, adaptive):
    for low, high, points in boxes_and_points(adaptive, 3, 3):
        encoded = Encoded(EXACT[name], low, high, adaptive=adaptive)
        for point in points:
            with np.errstate(invalid="ignore"):
                real = float(EXACT[name](point))
            least, most = encoded.range(point)
            assert real - TOLERANCE <= least <= real <= most <= real + TOLERANCE


@pytest.mark.parametrize("precision", [None, 0.02])
@pytest.mark.parametrize("name", SMOOTH)
def test_real_values_lie_inside_smooth_enclosures(name, precision):
    for low, high, points in boxes_and_points(2, 2, 2):
        encoded = Encoded(SMOOTH[name], low, high, precision)
        for point in [*points, high]:
            least, most = encoded.range(point)
            assert least <= SMOOTH[name](point) <= most
            if precision:  # a quotient is a reciprocal and a product
                assert most - least <= precision * (2 if "quotient" in name else 1) + TOLERANCE


@pytest.mark.parametrize("name", ["sin", "sqrt", "product", "quotient"])
def test_refinement_closes_in_on_the_real_value_and_keeps_all_others(name):
    low, high, (point, *others) = next(boxes_and_points(3, 1, 4))
    encoded = Encoded(SMOOTH[name], low, high)
    point = np.abs(point)
    for _ in range(25):
        solution = Solver("highs").solve(encoded.pinned(point).program(encoded.y.number), Budget())
        if solution[encoded.y.number] - SMOOTH[name](point) < 1e-4:
            break
        for enclosure in encoded.operations.enclosures:
            enclosure.refine(solution)
    assert encoded.range(point)[1] == pytest.approx(SMOOTH[name](point), abs=1e-4)
    for other in others:
        least, most = encoded.range(other)
        assert least <= SMOOTH[name](other) <= most


def test_float32_rounding_lies_inside():
    weight = np.array([[1000.1, -999.7, 0.3]], np.float32)

    def function(x):
        return (weight @ x.astype(np.float32))[0] * np.float32(3.3)

    rng = np.random.default_rng(4)
    encoded = Encoded(function, [1, 1, 1], [2, 2, 2])
    points = rng.uniform(1, 2, (10, 3))
    for point in points:
        least, most = encoded.range(point)
        assert least <= function(point) <= most < least + 0.02
    ideal = points @ weight[0].astype(np.float64) * float(np.float32(3.3))
    assert np.abs(ideal - [*map(function, points)]).max() > 20 * TOLERANCE


def test_a_near_tie_allows_both_actions():
    encoded = Encoded(lambda x: functions.argmax(x, tie=1e-3), [-1, -1], [1, 1])
    assert encoded.range([0.0, 5e-4]) == pytest.approx((0, 1), abs=TOLERANCE)
    assert encoded.range([0.0, 5e-3]) == pytest.approx((1, 1), abs=TOLERANCE)


@pytest.mark.parametrize(
    ("function", "bad", "good"),
    [
        (np.sqrt, -0.5, 0.5),
        (np.log, -0.5, 0.5),
        (lambda x: 1 / x, 0.0, -0.5),
        (lambda x: np.exp(900 * x), 1, -1),
    ],
)
def test_a_value_is_undefined_where_the_real_one_is(function, bad, good):
    encoded = Encoded(lambda x: function(x[0]), [-1], [1])
    assert encoded.range([bad], encoded.y.undefined)[1] == pytest.approx(1)
    assert encoded.range([good], encoded.y.undefined)[1] == pytest.approx(0, abs=TOLERANCE)
    least, most = encoded.range([good])
    assert least <= function(good) <= most


def enumerated_maximum(first, first_bias, second, second_bias, last):
    """One linear program for each pattern of active units."""
    best = -np.inf
    for pattern in itertools.product((0.0, 1.0), repeat=len(first) + len(second)):
        on, later = np.split(np.array(pattern), [len(first)])
        weight, bias = second @ (on[:, None] * first), second @ (on * first_bias) + second_bias
        signs = 1 - 2 * np.array(pattern)
        rows, limits = signs[:, None] * np.r_[first, weight], -signs * np.r_[first_bias, bias]
        found = linprog(-(last * later) @ weight, rows, limits, bounds=(-1, 1))
        if found.success:
            best = max(best, -found.fun + (last * later) @ bias)
    return best


@pytest.mark.parametrize("seed", range(5))
def test_erratum_8_the_optimum_equals_enumeration(seed, solver):
    rng = np.random.default_rng(seed)
    layers = rng.normal(size=(3, 2)), rng.normal(size=3), rng.normal(size=(3, 3)), rng.normal(size=3)
    last = rng.normal(size=3)

    def network(x):
        return last[None] @ np.maximum(layers[2] @ np.maximum(layers[0] @ x + layers[1], 0) + layers[3], 0)

    expected = enumerated_maximum(*layers, last)
    for adaptive in (True, False):
        encoded = Encoded(network, [-1, -1], [1, 1], adaptive=adaptive)
        assert encoded.range(solver=solver)[1] == pytest.approx(expected, abs=1e-6)


def test_bounds_fix_the_stable_binaries():
    def function(x):
        return np.maximum(x[0], 0) + np.maximum(x[1], 0) + np.maximum(x[2], 0)

    counts = [
        Encoded(function, [1, -2, -1], [2, -1, 1], adaptive=adaptive).model.statistics["binaries"]
        for adaptive in (False, True)
    ]
    assert counts == [3, 1]
