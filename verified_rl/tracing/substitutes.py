"""Builtins and library functions as traced code sees them: they take traced values too."""

from __future__ import annotations

import builtins
import math
import sys
from collections.abc import Callable
from functools import cache, partial, reduce
from typing import Any

import numpy as np

from verified_rl.graph import functions, kinds
from verified_rl.graph.ir import Op
from verified_rl.graph.numpy_rules import operand
from verified_rl.graph.traced import Traced, apply_numpy, kinds_of
from verified_rl.graph.tracer import Tracer
from verified_rl.tracing.shadows import Namespace, Parent, Shadow

_NO_KEY = "a key that is not there"
_INT = frozenset({"python int"})


def _settled(value: Any) -> Any:
    """A traced constant as the plain number that it is."""
    known = value.concrete() if type(value) is Traced and value.ndim == 0 else None
    return value if known is None else known


class _Cast(type):
    """A number type that leaves a traced value traced."""

    stands_for: Any

    def __call__(cls, *args: Any) -> Any:
        parts = args[0] if args and isinstance(args[0], list | tuple) else args[:1]
        traced = next((part for part in parts if type(part) is Traced), None)
        if traced is None:
            return cls.stands_for(*args)
        x = traced.tracer.lift(args[0])
        if issubclass(cls.stands_for, np.generic):
            return _settled(x.astype(cls.stands_for))
        return x.reshape(()).astype(cls.stands_for).item()

    def __getattr__(cls, name: str) -> Any:
        return getattr(cls.stands_for, name)

    def __eq__(cls, other: object) -> bool:
        return cls is other or cls.stands_for == other

    def __hash__(cls) -> int:
        return hash(cls.stands_for)

    def __or__(cls, other: Any) -> Any:
        return cls.stands_for | _real(other)

    __ror__ = __or__


@cache
def cast_to(number_type: type) -> type:
    return _Cast(number_type.__name__, (), {"stands_for": number_type, "dtype": np.dtype(number_type)})


def _real(cls: Any) -> Any:
    if isinstance(cls, tuple):
        return tuple(map(_real, cls))
    return cls.stands_for if isinstance(cls, _Cast | Namespace) else cls


def _types_of(value: Traced) -> list[type]:
    if value.ndim:
        return [np.ndarray]
    return [
        getattr(builtins, kind[7:]) if kind.startswith("python") else np.dtype(kind).type
        for kind in value.kinds
    ]


def _isinstance(value: Any, classes: Any) -> bool:
    if type(value) is not Traced:
        return isinstance(value, _real(classes))
    answers = {issubclass(cls, _real(classes)) or _real(classes) is Traced for cls in _types_of(value)}
    if len(answers) > 1:
        raise value.tracer.refuse("this value's type differs from run to run, so it cannot be tested")
    return answers.pop()


def _type(translate: Callable[[Any], Any], value: Any) -> Any:
    classes = _types_of(value) if type(value) is Traced else [value.__class__]
    if len(classes) > 1:
        raise value.tracer.refuse("this value's type differs from run to run, so it cannot be tested")
    return translate(classes[0])


def _extreme(op: Op, builtin: Callable[..., Any], *args: Any, **options: Any) -> Any:
    """`min` or `max` without a fork. The result has the type of whichever argument wins."""
    values = [_settled(value) for value in (args if len(args) > 1 else args[0])]
    traced = [value for value in values if type(value) is Traced]
    numbers = all(
        isinstance(value, Traced | int | float | np.generic) and np.size(value) == 1 for value in values
    )
    if not traced or "key" in options or not numbers or len({np.shape(value) for value in values}) > 1:
        return builtin(values, **options)
    tracer = traced[0].tracer
    values = [
        value for value in values if type(value) is Traced or value != (np.inf if op == Op.MIN else -np.inf)
    ]
    possible = frozenset().union(*map(kinds_of, values))
    compared = possible | {"float64"}
    return Traced(
        tracer,
        reduce(partial(tracer.emit, op), [operand(tracer, x, compared) for x in values]).copy(),
        possible,
    )


def _round(value: Any, digits: int | None = None) -> Any:
    value = _settled(value)
    if type(value) is not Traced:
        return round(value, digits)
    if digits is None:
        return value.tracer.lift(np.round(value)).with_kinds(_INT)
    if (
        kinds.may_be_python(value.kinds) and value.dtype.kind == "f"
    ):  # Python rounds the exact decimal expansion
        scaled: Any = functions.slack(value.astype(np.float64) * 10.0**digits, ulps=2)
        unit = np.finfo(np.float32 if "float32" in value.kinds else np.float64).eps / np.finfo(np.float64).eps
        return functions.slack(np.rint(scaled) / 10.0**digits, ulps=2 * unit).with_kinds(value.kinds)
    return np.round(value, digits)


def _super(*args: Any) -> Any:
    frame = sys._getframe(1)
    cls, instance = args or (frame.f_locals["__class__"], frame.f_locals[frame.f_code.co_varnames[0]])
    return Parent(_real(cls), instance) if type(instance) is Shadow else super(_real(cls), _real(instance))


def ignore(*args: Any, **kwargs: Any) -> None:
    """Printing, logging and drawing change nothing in the loop."""


_BUILTINS = {
    **vars(builtins),
    **{"float": cast_to(float), "int": cast_to(int), "round": _round, "print": ignore, "super": _super},
    **{
        "min": partial(_extreme, Op.MIN, min),
        "max": partial(_extreme, Op.MAX, max),
        "isinstance": _isinstance,
    },
}


def builtins_for(translate: Callable[[Any], Any], refuse: Callable[[str], Any]) -> dict[str, Any]:
    def imported(*args: Any, **kwargs: Any) -> Any:
        module = builtins.__import__(*args, **kwargs)
        on_behalf_of_numpy = len(args) > 3 and args[3] == []  # C code imports through its caller's builtins
        return module if on_behalf_of_numpy else translate(module)

    refused = {
        name: refuse(f"{name}() cannot be traced") for name in ("open", "input", "eval", "exec", "globals")
    }
    return {**_BUILTINS, **refused, "__import__": imported, "type": partial(_type, translate)}


def _nearest_remainder(x: Any, y: Any) -> Any:
    whole = np.rint(functions.slack(x / y, ulps=1))
    return functions.slack(x - functions.slack(whole * y, ulps=1), ulps=1)


def _is_close(a: Any, b: Any, rel_tol: Any = 1e-9, abs_tol: Any = 0.0) -> Any:
    return abs(a - b) <= np.maximum(rel_tol * np.maximum(abs(a), abs(b)), abs_tol)


_MATH: dict[str, Callable[..., Any]] = {
    **{
        name: getattr(np, name)
        for name in ("sin", "cos", "tan", "sinh", "cosh", "tanh", "exp", "sqrt", "fabs")
    },
    **{name: getattr(np, name) for name in ("expm1", "log1p", "log2", "log10", "copysign", "fmod", "pow")},
    **{name: getattr(np, name) for name in ("asin", "acos", "atan", "atan2", "radians", "degrees")},
    **{name: getattr(np, name) for name in ("floor", "ceil", "trunc", "isnan", "isinf", "isfinite")},
    **{name: getattr(np, name) for name in ("asinh", "acosh", "atanh", "exp2")},
    "remainder": _nearest_remainder,
    "isclose": _is_close,
    "log": lambda x, base=None: np.log(x) if base is None else np.log(x) / np.log(base),
    "erf": lambda x: functions.apply(Op.ERF, x),
    "hypot": lambda *sides: reduce(np.hypot, sides, 0.0) if len(sides) != 2 else np.hypot(*sides),
}


def call_math(tracer: Tracer, function: Any, *args: Any, **kwargs: Any) -> Any:
    name = function.__name__
    if name == "dist":
        return call_math(
            tracer, math.hypot, *(cast_to(float)(a) - cast_to(float)(b) for a, b in zip(*args, strict=True))
        )
    if name == "fsum":
        terms = tracer.lift([0.0, *args[0]]).astype(np.float64)
        known = terms.concrete()
        return np.sum(terms).item() if known is None else math.fsum(known)
    args = tuple(map(_settled, args))
    if name not in _MATH or not any(type(arg) is Traced for arg in args):
        return function(*args, **kwargs)
    doubles = (tracer.lift(arg).reshape(()).astype(np.float64) for arg in args)
    result = tracer.lift(_MATH[name](*doubles, **kwargs))
    return (result.with_kinds(_INT) if name in ("floor", "ceil", "trunc") else result).item()


class LibraryFunction:
    """A function of NumPy or SciPy."""

    def __init__(self, tracer: Tracer, function: Any) -> None:
        self._tracer, self._function = tracer, function

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        return apply_numpy(self._tracer, self._function, args, kwargs)

    def __getattr__(self, name: str) -> LibraryFunction:
        return LibraryFunction(self._tracer, getattr(self._function, name))


def _varies(key: Any) -> bool:
    return any(map(_varies, key)) if isinstance(key, tuple) else type(_settled(key)) is Traced


def _equals(key: Any, member: Any) -> Any:
    if isinstance(key, tuple):
        same_form = isinstance(member, tuple) and len(member) == len(key)
        return same_form and reduce(np.logical_and, map(_equals, key, member))
    return key == member


class Members(set[Any]):
    """A set that tests a traced key against each member, rather than try every key."""

    def __contains__(self, key: Any) -> bool:
        if not _varies(key):
            return super().__contains__(key)
        return bool(reduce(np.logical_or, (_equals(key, member) for member in self), False))


class Table(dict[Any, Any]):
    """A dict that does the same."""

    def _found(self, key: Any) -> Any:
        return next((own for own in self if _equals(key, own)), _NO_KEY) if _varies(key) else key

    def __getitem__(self, key: Any) -> Any:
        return super().__getitem__(self._found(key))

    def __contains__(self, key: Any) -> bool:
        return key in Members(self) if _varies(key) else super().__contains__(key)

    def get(self, key: Any, default: Any = None) -> Any:
        return super().get(self._found(key), default)
