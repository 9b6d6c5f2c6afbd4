"""Python's operators on traced values. Unlike NumPy's functions, they keep Python numbers as such."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from verified_rl.graph import kinds
from verified_rl.graph.traced import Traced, apply_numpy, kinds_of, write_into


def _operate(ufunc: np.ufunc, *values: Any) -> Any:
    tracer = next(value.tracer for value in values if isinstance(value, Traced))
    if not all(
        isinstance(value, Traced | int | float | np.generic | np.ndarray | list | tuple) for value in values
    ):
        return NotImplemented
    possible = [kinds_of(value) for value in values]
    if not all(map(kinds.may_be_python, possible)):
        return apply_numpy(tracer, ufunc, values, {})
    if ufunc is np.add and "bool" in kinds.promote(*possible) and any("bool" in each for each in possible):
        # True + True is 2 in Python, but True in NumPy, so here it is undefined.
        a, b = (tracer.lift(value).astype(np.float64) for value in values)
        total = tracer.lift(np.where((a == 1) & (b == 1), np.nan, a + b))
        return total.with_kinds(kinds.after_operator(kinds.promote(*possible), *possible) | {"python int"})
    if ufunc in (np.add, np.subtract, np.negative, np.invert) and all(
        each <= {"python bool", "bool"} for each in possible
    ):
        values = tuple(tracer.lift(value).with_kinds(frozenset({"python int"})) for value in values)
    result = tracer.lift(apply_numpy(tracer, ufunc, values, {}))
    return result.with_kinds(kinds.after_operator(result.kinds, *possible))


def _define_operators() -> None:
    def define(name: str, method: Callable[..., Any]) -> None:
        setattr(Traced, f"__{name}__", method)

    def in_place(ufunc: np.ufunc, x: Traced, other: Any) -> Any:
        result = _operate(ufunc, x, other)
        return write_into(x.tracer, x, result) if x.ndim else result  # `x += y` rebinds a number

    unary: dict[str, Any] = {"neg": np.negative, "pos": np.positive, "abs": np.absolute, "invert": np.invert}
    comparisons = {"lt": np.less, "le": np.less_equal, "gt": np.greater, "ge": np.greater_equal}
    binary: dict[str, Any] = {
        "add": np.add,
        "sub": np.subtract,
        "mul": np.multiply,
        "truediv": np.divide,
        "pow": np.power,
    }
    binary |= {"floordiv": np.floor_divide, "mod": np.remainder, "matmul": np.matmul}
    binary |= {"and": np.bitwise_and, "or": np.bitwise_or, "xor": np.bitwise_xor}
    for name, ufunc in unary.items():
        define(name, lambda x, ufunc=ufunc: _operate(ufunc, x))
    for name, ufunc in {**comparisons, "eq": np.equal, "ne": np.not_equal, **binary}.items():
        define(name, lambda x, other, ufunc=ufunc: _operate(ufunc, x, other))
    for name, ufunc in binary.items():
        define(f"r{name}", lambda x, other, ufunc=ufunc: _operate(ufunc, other, x))
        define(f"i{name}", lambda x, other, ufunc=ufunc: in_place(ufunc, x, other))
    define("divmod", lambda x, other: (x // other, x % other))


_define_operators()
