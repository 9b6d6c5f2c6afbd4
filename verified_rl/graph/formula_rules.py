"""NumPy's functions that are written as formulas in the primitives, with slack for the other rounding."""

from __future__ import annotations

import operator
from functools import partial, reduce
from typing import TYPE_CHECKING, Any

import numpy as np

from verified_rl.graph import functions, kinds
from verified_rl.graph.kinds import Kinds
from verified_rl.graph.numpy_rules import Rule, operand, rule
from verified_rl.graph.traced import NUMPY_RULES, SINGLE_LIBRARY, SINGLE_ROUNDING, Traced, kinds_of, loosened

if TYPE_CHECKING:
    from verified_rl.graph.tracer import Tracer

_DOUBLE_LIBRARY = {"relative": 2.0**-47, "absolute": 2.0**-47}
_LARGEST_PRODUCT = 16


def _in_double(tracer: Tracer, values: Any, floating: bool = True) -> tuple[Kinds, list[Any]]:
    computed = kinds.promote(*map(kinds_of, values), floating=floating)
    return computed, [tracer.values(operand(tracer, value, computed)) for value in values]


def _by_formula(formula: Rule, tracer: Tracer, *values: Any) -> Traced:
    computed, args = _in_double(tracer, values)
    error = SINGLE_LIBRARY if "float32" in computed else _DOUBLE_LIBRARY
    return Traced(tracer, loosened(tracer, tracer.lift(formula(*args)).slots, error).copy(), computed)


def _angle(y: Any, x: Any) -> Any:
    unsure = functions.slack(y.tracer.lift(0.0), absolute=np.pi)  # it hangs on the sign of a zero
    flat, steep = np.arctan(y / x), np.arctan(x / y)

    def by_side(above: Any, below: Any) -> Any:
        return np.where(y > 0, above, np.where(y < 0, below, unsure))

    sideways = np.where(x > 0, flat, by_side(flat + np.pi, flat - np.pi))
    return np.where(abs(x) > abs(y), sideways, by_side(np.pi / 2 - steep, -np.pi / 2 - steep))


def _arcsin(x: Any) -> Any:
    return 2 * np.arctan(x / (1 + np.sqrt((1 - x) * (1 + x))))


for _function, _formula in {
    np.tan: lambda x: np.sin(x) / np.cos(x),
    np.sinh: lambda x: (np.exp(x) - np.exp(-x)) / 2,
    np.cosh: lambda x: (np.exp(x) + np.exp(-x)) / 2,
    np.arcsin: _arcsin,
    np.arccos: lambda x: np.pi / 2 - _arcsin(x),
    np.arctan2: _angle,
    np.hypot: lambda x, y: np.sqrt(np.maximum(x * x + y * y, 0)),
    np.arcsinh: lambda x: np.sign(x) * np.log(abs(x) + np.sqrt(x * x + 1)),
    np.arccosh: lambda x: np.log(x + np.sqrt((x - 1) * (x + 1))),
    np.arctanh: lambda x: np.log((1 + x) / (1 - x)) / 2,
    np.exp2: lambda x: np.exp(functions.slack(x * np.log(2), ulps=2)),
    np.expm1: lambda x: np.exp(x) - 1,
    np.log1p: lambda x: np.log(1 + x),
    np.log2: lambda x: np.log(x) / np.log(2),
    np.log10: lambda x: np.log(x) / np.log(10),
    np.reciprocal: lambda x: 1 / x,
    np.radians: lambda x: x * (np.pi / 180),
    np.deg2rad: lambda x: x * (np.pi / 180),
    np.degrees: lambda x: x * (180 / np.pi),
    np.rad2deg: lambda x: x * (180 / np.pi),
}.items():
    NUMPY_RULES[_function] = partial(_by_formula, _formula)  # type: ignore[arg-type]


@rule(np.copysign)
def _copysign(tracer: Tracer, size: Any, sign: Any) -> Traced:
    computed, (size, sign) = _in_double(tracer, (size, sign))
    unsure = functions.slack(tracer.lift(0.0), absolute=1.0)  # a zero has either sign
    return tracer.lift(abs(size) * np.where(sign > 0, 1.0, np.where(sign < 0, -1.0, unsure))).with_kinds(
        computed
    )


@rule(np.power)
def _power(tracer: Tracer, base: Any, exponent: Any) -> Any:
    known = tracer.lift(exponent).concrete()
    if known is None or np.ndim(known) or abs(known) > _LARGEST_PRODUCT or 2 * known != int(2 * known):
        return _by_formula(lambda x, power: np.exp(power * np.log(x)), tracer, base, exponent)
    whole, half = divmod(int(2 * abs(known)), 2)
    if half or known < 0:

        def formula(x: Any, _: Any) -> Any:
            product = reduce(np.multiply, [x] * whole + [np.sqrt(x)] * half)
            return product if known > 0 else 1 / product

        return _by_formula(formula, tracer, base, exponent)
    x = tracer.lift(base)
    x = x.with_kinds(kinds.promote(x.kinds, kinds_of(exponent)))
    if whole == 0:
        return x.with_slots(tracer.constant(np.ones(x.shape)).copy())
    product = tracer.lift(reduce(operator.mul, [x] * whole))
    if whole == 1 or x.dtype.kind != "f":
        return product
    unit = float(np.finfo(np.float32 if "float32" in x.kinds else np.float64).eps)
    return product.with_slots(
        loosened(tracer, product.slots, {"relative": whole * unit, "absolute": 0.0}).copy()
    )


def _divided(tracer: Tracer, a: Any, b: Any, rounding: Any) -> tuple[Traced, Traced]:
    """The whole quotient and the remainder, which the real functions find without rounding."""
    computed, (x, y) = _in_double(tracer, (a, b), floating=False)
    known = y.concrete()
    exact = kinds.widest(computed).kind != "f" or (known is not None and np.all(known == np.floor(known)))
    if (
        kinds.widest(computed).kind != "f"
        and rounding is np.floor
        and known is not None
        and np.all(known > 0)
    ):
        # The half and the clip change no value, but keep bounds off the brink and within the modulus.
        quotient = np.floor((x + 0.5) / y)
        return quotient.with_kinds(computed), np.clip(x - quotient * y, 0, known - 1).with_kinds(computed)
    quotient = rounding(x / y if exact else functions.slack(x / y, ulps=1))
    rest = x - quotient * y if exact else functions.slack(x - functions.slack(quotient * y, ulps=1), ulps=1)
    if "float32" in computed:
        rest = rest.with_slots(loosened(tracer, rest.slots, SINGLE_ROUNDING))
    return quotient.with_kinds(computed), rest.with_kinds(computed)


NUMPY_RULES[np.floor_divide] = lambda tracer, a, b: _divided(tracer, a, b, np.floor)[0]
NUMPY_RULES[np.remainder] = lambda tracer, a, b: _divided(tracer, a, b, np.floor)[1]
NUMPY_RULES[np.fmod] = lambda tracer, a, b: _divided(tracer, a, b, np.trunc)[1]
