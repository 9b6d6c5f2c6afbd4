"""NumPy's elementwise functions that the graph's primitives mirror exactly."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from verified_rl.arrays import Ints
from verified_rl.graph import kinds
from verified_rl.graph.ir import Op
from verified_rl.graph.kinds import Kinds
from verified_rl.graph.traced import (
    NUMPY_RULES,
    SINGLE_LIBRARY,
    SINGLE_ROUNDING,
    Traced,
    kinds_of,
    loosened,
    within,
)

if TYPE_CHECKING:
    from verified_rl.graph.tracer import Tracer

Rule = Callable[..., Any]
_SINGLE, _BOOL = kinds.of(np.dtype(np.float32)), kinds.of(np.dtype(bool))


def rule(*numpy_functions: Any) -> Callable[[Rule], Rule]:
    def register(function: Rule) -> Rule:
        NUMPY_RULES.update(dict.fromkeys(numpy_functions, function))
        return function

    return register


def operand(tracer: Tracer, value: Any, computed: Kinds) -> Ints:
    """The slots of `value` as it enters an operation that is computed in one of these dtypes."""
    if computed == _SINGLE and isinstance(value, int | float):
        return tracer.constant(np.float32(value))
    x = tracer.lift(value)
    if computed == _SINGLE:
        return x.slots if x.kinds == _SINGLE else x.astype(np.float32).slots
    if kinds.may_be_single(computed) and kinds.may_be_python(x.kinds):
        known = x.concrete()
        if known is None or float(np.float32(known)) != known:
            return loosened(tracer, x.slots, SINGLE_ROUNDING)
    return x.slots


def elementwise(op: Op, tracer: Tracer, *values: Any) -> Traced:
    computed = kinds.promote(*map(kinds_of, values), floating=op == Op.DIV or op >= Op.SQRT)
    dtype = kinds.widest(computed)
    if dtype.kind == "f" and dtype not in (np.float32, np.float64):
        raise tracer.refuse(f"dtype {dtype} cannot be traced; use float32 or float64")
    if computed == _BOOL and op == Op.ADD:
        op = Op.MAX
    slots = tracer.emit(op, *(operand(tracer, x, computed) for x in values), single=computed == _SINGLE)
    if op in (Op.LE, Op.LT, Op.EQ):
        return Traced(tracer, slots.copy(), _BOOL)
    if kinds.may_be_single(computed) and (op <= Op.DIV or op >= Op.SQRT):
        slots = loosened(tracer, slots, SINGLE_ROUNDING if op <= Op.SQRT else SINGLE_LIBRARY)
    if dtype.kind in "iu" and op <= Op.NEG:
        slots = within(tracer, slots, dtype)
    return Traced(tracer, slots.copy(), computed)


for _function, _op in {
    np.add: Op.ADD,
    np.subtract: Op.SUB,
    np.multiply: Op.MUL,
    np.divide: Op.DIV,
    np.negative: Op.NEG,
    np.absolute: Op.ABS,
    np.fabs: Op.ABS,
    np.minimum: Op.MIN,
    np.maximum: Op.MAX,
    np.fmin: Op.MIN,
    np.fmax: Op.MAX,
    np.floor: Op.FLOOR,
    np.less_equal: Op.LE,
    np.less: Op.LT,
    np.equal: Op.EQ,
    np.sqrt: Op.SQRT,
    np.exp: Op.EXP,
    np.log: Op.LOG,
    np.sin: Op.SIN,
    np.cos: Op.COS,
    np.tanh: Op.TANH,
    np.arctan: Op.ATAN,
}.items():
    NUMPY_RULES[_function] = partial(elementwise, _op)

NUMPY_RULES.update(
    {
        np.positive: lambda tracer, x: x.with_slots(x.slots.copy()),
        np.square: lambda tracer, x: np.multiply(x, x),
        np.greater: lambda tracer, a, b: elementwise(Op.LT, tracer, b, a),
        np.greater_equal: lambda tracer, a, b: elementwise(Op.LE, tracer, b, a),
        np.not_equal: lambda tracer, a, b: _not(tracer, elementwise(Op.EQ, tracer, a, b)),
        np.ceil: lambda tracer, x: -np.floor(-x),
        np.trunc: lambda tracer, x: np.where(x < 0, np.ceil(x), np.floor(x)),
        np.isnan: lambda tracer, x: np.not_equal(x, x),
        np.isinf: lambda tracer, x: np.greater(abs(x), np.float64(1e300)),
        np.isfinite: lambda tracer, x: np.less(abs(x), np.float64(1e300)),
    }
)


def _truth(tracer: Tracer, value: Any) -> Traced:
    return tracer.lift(value).astype(bool)


@rule(np.logical_not)
def _not(tracer: Tracer, x: Traced) -> Traced:
    return tracer.values(tracer.emit(Op.SUB, tracer.constant(1.0), _truth(tracer, x).slots).copy(), bool)


@rule(np.logical_and)
def _and(tracer: Tracer, a: Any, b: Any) -> Traced:
    return elementwise(Op.MIN, tracer, _truth(tracer, a), _truth(tracer, b))


@rule(np.logical_or)
def _or(tracer: Tracer, a: Any, b: Any) -> Traced:
    return elementwise(Op.MAX, tracer, _truth(tracer, a), _truth(tracer, b))


@rule(np.logical_xor)
def _xor(tracer: Tracer, a: Any, b: Any) -> Traced:
    return _not(tracer, elementwise(Op.EQ, tracer, _truth(tracer, a), _truth(tracer, b)))


def _bitwise(logical: Rule, tracer: Tracer, *values: Any) -> Traced:
    if kinds.promote(*map(kinds_of, values)) != _BOOL:
        raise tracer.refuse("&, |, ^ and ~ can be traced only on NumPy's booleans; use `and`, `or` and `not`")
    return logical(tracer, *values)


for _function, _logical in {
    np.invert: _not,
    np.bitwise_and: _and,
    np.bitwise_or: _or,
    np.bitwise_xor: _xor,
}.items():
    NUMPY_RULES[_function] = partial(_bitwise, _logical)


@rule(np.where)
def _where(tracer: Tracer, condition: Any, a: Any, b: Any) -> Traced:
    computed = kinds.promote(kinds_of(a), kinds_of(b))
    arms = operand(tracer, a, computed), operand(tracer, b, computed)
    return Traced(tracer, tracer.emit(Op.SELECT, _truth(tracer, condition).slots, *arms).copy(), computed)


@rule(np.clip)
def _clip(tracer: Tracer, a: Any, a_min: Any = None, a_max: Any = None, **bounds: Any) -> Traced:
    low, high = bounds.pop("min", a_min), bounds.pop("max", a_max)
    if bounds:
        raise TypeError(f"unknown argument {', '.join(bounds)}")
    x = tracer.lift(a)
    limits = {op: bound for op, bound in ((Op.MAX, low), (Op.MIN, high)) if bound is not None}
    x = x.with_kinds(kinds.promote(kinds.strong(x.kinds), *map(kinds_of, limits.values())))
    for op, bound in limits.items():
        known = tracer.lift(bound).concrete()
        endless = False if known is None else known == (-np.inf if op == Op.MAX else np.inf)
        if np.any(endless):  # an infinite constant would count as an overflow
            shape = np.broadcast_shapes(x.shape, np.shape(known))
            x, known = x.with_slots(np.broadcast_to(x.slots, shape).copy()), np.where(endless, 0, known)
            x.slots = np.where(endless, x.slots, elementwise(op, tracer, x, known.astype(x.dtype)).slots)
        else:
            x = elementwise(op, tracer, x, bound)
    return x


@rule(np.sign)
def _sign(tracer: Tracer, x: Traced) -> Traced:
    zero = tracer.constant(0.0)
    slots = tracer.emit(Op.SUB, tracer.emit(Op.LT, zero, x.slots), tracer.emit(Op.LT, x.slots, zero))
    return x.with_slots(slots.copy())


@rule(np.rint)
def _nearest(tracer: Tracer, x: Traced) -> Any:
    """Halves go to the even neighbour."""
    exact = x.astype(np.float64)
    below = np.floor(exact)
    half, odd = below + 0.5, np.floor(below / 2) * 2 < below
    nearest = below + ((exact > half) | ((exact >= half) & odd))
    return nearest.with_kinds(kinds.promote(x.kinds, floating=True))


@rule(np.round, np.around)
def _round(tracer: Tracer, x: Any, decimals: int = 0) -> Any:
    x, scale = tracer.lift(x), 10.0 ** abs(decimals)
    if decimals == 0 or (x.dtype.kind != "f" and decimals > 0):
        return np.rint(x) if x.dtype.kind == "f" else x.copy()
    return np.rint(x * scale) / scale if decimals > 0 else np.rint(x / scale) * scale


@rule(np.isclose)
def _is_close(tracer: Tracer, a: Any, b: Any, rtol: float = 1e-5, atol: float = 1e-8) -> Any:
    a, b = (each if isinstance(each, int | float) else tracer.lift(each) for each in (a, b))
    return np.less_equal(abs(a - b), atol + rtol * abs(b))
