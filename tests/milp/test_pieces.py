import itertools
import math

import numpy as np
import pytest

from verified_rl.errors import VerifiedRLError
from verified_rl.graph.ir import Op
from verified_rl.milp.pieces import CURVES, RECIPROCAL, SQUARE, check_precision, pieces_of

EVERY_CURVE = pytest.mark.parametrize("curve", [*CURVES.values(), SQUARE, RECIPROCAL], ids=lambda c: c.name)


def random_range(curve, rng):
    low = rng.normal() * 10 ** rng.uniform(-3, 1)
    if curve.name in ("sqrt", "log", "reciprocal"):
        low = 0.0 if curve.name == "sqrt" and rng.random() < 0.3 else abs(low)
    high = low + 10 ** rng.uniform(-9, 1.2 if curve.name == "exp" else 2.5)
    return (-high, -low) if curve is RECIPROCAL and rng.random() < 0.5 else (low, high)


def test_every_library_function_has_a_curve():
    assert set(CURVES) == {op for op in Op if op >= Op.SQRT}


@EVERY_CURVE
def test_real_values_lie_inside_pieces_that_cover_the_range(curve):
    rng = np.random.default_rng(0)
    for _ in range(60):
        low, high = random_range(curve, rng)
        pieces = pieces_of(curve, low, high, None)
        assert (pieces[0].low, pieces[-1].high) == (low, high)
        assert all(left.high == right.low for left, right in itertools.pairwise(pieces))
        for piece in pieces:
            x = np.r_[piece.low, rng.uniform(piece.low, piece.high, 500), piece.high]
            off = curve.function(x) - np.interp(x, [piece.low, piece.high], [piece.first, piece.last])
            assert piece.below <= off.min() and off.max() <= piece.above


@EVERY_CURVE
def test_the_bound_on_the_second_derivative_is_one(curve):
    x = np.linspace(0.05, 8, 400)
    x = x if curve.name in ("sqrt", "log") else np.r_[-x, x]
    h = 1e-4
    second = (curve.function(x + h) - 2 * curve.function(x) + curve.function(x - h)) / h**2
    assert np.all(np.abs(second) <= curve.bend(np.abs(x), x) * (1 + 1e-4) + 1e-5)


@EVERY_CURVE
@pytest.mark.parametrize("precision", [1e-1, 1e-4])
def test_the_gap_is_within_the_precision(curve, precision):
    assert max(piece.gap for piece in pieces_of(curve, 0.1, 3.0, precision)) <= precision


@pytest.mark.parametrize("precision", [0, -1e-3, math.inf, math.nan, "fine", True, (1, 2)])
def test_a_bad_precision_is_refused(precision):
    with pytest.raises(VerifiedRLError, match="precision is"):
        check_precision(precision)
