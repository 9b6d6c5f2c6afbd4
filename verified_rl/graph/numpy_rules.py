"""How each NumPy function is written in the graph's primitives, with NumPy's own promotion of dtypes."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial, reduce
from typing import TYPE_CHECKING, Any

import numpy as np

from verified_rl.errors import UnsupportedError
from verified_rl.graph import functions
from verified_rl.graph.ir import Op
from verified_rl.graph.traced import NUMPY_RULES, Traced

if TYPE_CHECKING:
    from verified_rl.graph.tracer import Tracer

_Rule = Callable[..., Any]


def _rule(*numpy_functions: Any) -> Callable[[_Rule], _Rule]:
    def register(rule: _Rule) -> _Rule:
        NUMPY_RULES.update(dict.fromkeys(numpy_functions, rule))
        return rule

    return register


def _promoted(tracer: Tracer, *values: Any, floating: bool = False) -> list[Traced]:
    lifted = [tracer.lift(value) for value in values]
    dtype = np.result_type(*(x.dtype.type(0).item() if x.weak else x.dtype for x in lifted))
    if floating and dtype.kind != "f":
        dtype = np.dtype(np.float64)
    return [
        x.astype(dtype) if isinstance(value, Traced) or x.ndim else tracer.lift(np.asarray(value, dtype))
        for value, x in zip(values, lifted, strict=True)
    ]


def _elementwise(op: Op, tracer: Tracer, *values: Any) -> Traced:
    args = _promoted(tracer, *values, floating=op == Op.DIV or op >= Op.SQRT)
    if args[0].dtype.kind == "b" and op == Op.ADD:
        op = Op.MAX
    slots = tracer.emit(op, *(x.slots for x in args), single=args[0].dtype == np.float32)
    dtype = np.dtype(bool) if op in (Op.LE, Op.LT, Op.EQ) else args[0].dtype
    return Traced(tracer, slots.copy(), dtype, weak=all(tracer.lift(value).weak for value in values))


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
    NUMPY_RULES[_function] = partial(_elementwise, _op)

NUMPY_RULES.update(
    {
        np.positive: lambda tracer, x: x,
        np.square: lambda tracer, x: x * x,
        np.greater: lambda tracer, a, b: _elementwise(Op.LT, tracer, b, a),
        np.greater_equal: lambda tracer, a, b: _elementwise(Op.LE, tracer, b, a),
        np.not_equal: lambda tracer, a, b: ~_elementwise(Op.EQ, tracer, a, b),
        np.ceil: lambda tracer, x: -np.floor(-x),
        np.trunc: lambda tracer, x: np.where(x < 0, np.ceil(x), np.floor(x)),
    }
)


def _truth(tracer: Tracer, value: Any) -> Traced:
    return tracer.lift(value).astype(bool)


@_rule(np.logical_not, np.invert)
def _not(tracer: Tracer, x: Traced) -> Traced:
    return tracer.values(tracer.emit(Op.SUB, tracer.lift(1.0).slots, _truth(tracer, x).slots).copy(), bool)


@_rule(np.logical_and, np.bitwise_and)
def _and(tracer: Tracer, a: Any, b: Any) -> Traced:
    return _elementwise(Op.MIN, tracer, _truth(tracer, a), _truth(tracer, b))


@_rule(np.logical_or, np.bitwise_or)
def _or(tracer: Tracer, a: Any, b: Any) -> Traced:
    return _elementwise(Op.MAX, tracer, _truth(tracer, a), _truth(tracer, b))


@_rule(np.where)
def _where(tracer: Tracer, condition: Any, a: Any, b: Any) -> Traced:
    a, b = _promoted(tracer, a, b)
    slots = tracer.emit(Op.SELECT, _truth(tracer, condition).slots, a.slots, b.slots)
    return tracer.values(slots.copy(), a.dtype)


@_rule(np.clip)
def _clip(tracer: Tracer, x: Any, low: Any = None, high: Any = None) -> Traced:
    x = tracer.lift(x).copy()
    x = x if low is None else np.maximum(x, low)
    return x if high is None else np.minimum(x, high)


@_rule(np.power)
def _power(tracer: Tracer, x: Traced, exponent: Any) -> Traced:
    if isinstance(exponent, Traced) or exponent != int(exponent) or exponent < 1:
        raise UnsupportedError("only whole positive powers can be traced")
    x, _ = _promoted(tracer, x, exponent)
    product = reduce(np.multiply, [x] * int(exponent))
    return functions.slack(product, ulps=exponent) if exponent > 1 and x.dtype.kind == "f" else product


@_rule(np.matmul, np.dot)
def _matmul(tracer: Tracer, a: Any, b: Any) -> Traced:
    if not isinstance(a, np.ndarray) or a.ndim != 2 or b.ndim != 1:
        raise UnsupportedError("only a constant matrix times a vector can be traced")
    return functions.linear(a, b.astype(np.result_type(a.dtype, b.dtype)))


@_rule(np.argmax)
def _argmax(tracer: Tracer, x: Traced) -> Traced:
    return functions.argmax(x)


@_rule(np.take)
def _take(tracer: Tracer, table: Any, index: Traced, axis: int = 0) -> Traced:
    """A row of `table`, which is undefined for an index out of range."""
    table = tracer.lift(table)
    slots = tracer.lift(np.nan).slots
    for position in reversed(range(-len(table), len(table))):
        slots = tracer.emit(Op.SELECT, (index == position).slots, table[position].slots, slots)
    return table.with_slots(slots.copy())


@_rule(np.concatenate)
def _concatenate(tracer: Tracer, parts: Any, axis: int = 0) -> Traced:
    parts = _promoted(tracer, *parts)
    return parts[0].with_slots(np.concatenate([part.slots for part in parts], axis))


@_rule(np.stack)
def _stack(tracer: Tracer, parts: Any, axis: int = 0) -> Traced:
    parts = _promoted(tracer, *parts)
    return parts[0].with_slots(np.stack([part.slots for part in parts], axis))
