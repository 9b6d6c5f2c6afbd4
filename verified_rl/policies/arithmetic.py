"""Rules for torch's arithmetic, with torch's own promotion of dtypes."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import partial, reduce
from typing import Any, NamedTuple

import numpy as np
import torch

from verified_rl.errors import UnsupportedError
from verified_rl.graph import functions
from verified_rl.graph.ir import Op
from verified_rl.graph.traced import Traced
from verified_rl.policies.tensor import RULES, TORCH_DTYPES, Rule, constant, lift, numpy_dtype, rule


def promoted(*values: Any) -> list[Any]:
    """Traced arrays of the dtype in which torch would combine `values`."""
    values = tuple(each.item() if isinstance(each, np.generic) else each for each in values)
    tracer = next(each.tracer for each in values if isinstance(each, Traced))
    arrays = [lift(tracer, each) for each in values]
    # Kind comes first. Within a kind, tensors outrank 0-d tensors, and those outrank Python's numbers.
    ranks = [
        ("biuf".index(each.dtype.kind), not each.weak, each.ndim > 0, each.dtype.itemsize) for each in arrays
    ]
    leader = arrays[ranks.index(max(ranks))]
    dtype = np.dtype(np.float32) if leader.weak and leader.dtype.kind == "f" else leader.dtype
    return [
        cast(array, dtype)
        if isinstance(given, Traced | torch.Tensor)
        else tracer.lift(np.asarray(given, dtype))
        for given, array in zip(values, arrays, strict=True)
    ]


def cast(x: Traced, dtype: Any) -> Traced:
    """As in torch, `x` itself if it has that dtype."""
    return x.astype(dtype, copy=False)


def floating(x: Traced) -> Any:
    return x if x.dtype.kind == "f" else x.astype(np.float32)


def _binary(function: Any, a: Any, other: Any) -> Any:
    return function(*promoted(a, other))


for _names, _function in {
    "add": np.add,
    "sub subtract": np.subtract,
    "mul multiply": np.multiply,
    "maximum": np.maximum,
    "minimum": np.minimum,
    "lt less": np.less,
    "le less_equal": np.less_equal,
    "gt greater": np.greater,
    "ge greater_equal": np.greater_equal,
    "eq": np.equal,
    "ne not_equal": np.not_equal,
    "logical_and": np.logical_and,
    "logical_or": np.logical_or,
}.items():
    rule(*_names.split())(partial(_binary, _function))


def _library(op: Op, x: Traced) -> Traced:
    return functions.apply(op, floating(x))


for _op in (Op.SQRT, Op.EXP, Op.LOG, Op.SIN, Op.COS, Op.TANH, Op.SIGMOID, Op.ATAN, Op.ERF):
    rule(_op.name.lower())(partial(_library, _op))


def _on_booleans(function: Any, *values: Any) -> Any:
    arrays = promoted(*values)
    if arrays[0].dtype.kind != "b":
        raise UnsupportedError("bitwise operations can be traced on booleans only")
    return function(*arrays)


RULES.update(
    {
        "and": partial(_on_booleans, np.logical_and),
        "or": partial(_on_booleans, np.logical_or),
        "invert": partial(_on_booleans, np.logical_not),
        "logical_not": lambda x: np.logical_not(x),
        "neg": lambda x: -x,
        "abs": lambda x: abs(x),
        "floor": lambda x: np.floor(x),
        "ceil": lambda x: np.ceil(x),
        "sign": lambda x: (x > 0).astype(x.dtype) - (x < 0).astype(x.dtype),
        "square": lambda x: x * x,
        "reciprocal": lambda x: 1.0 / floating(x),
        "rsqrt": lambda x: functions.slack(1.0 / _library(Op.SQRT, x), ulps=8),
        "rsub": lambda a, other: _binary(np.subtract, other, a),
        "float": lambda x: cast(x, np.float32),
        "double": lambda x: cast(x, np.float64),
        "long": lambda x: cast(x, np.int64),
        "int": lambda x: cast(x, np.int32),
        "bool": lambda x: cast(x, np.bool_),
        "where": lambda condition, a, other: _where(condition, a, other),
        "masked_fill": lambda x, mask, value: cast(_where(mask, value, x), _numpy_dtype_of(x)),
        "outer": lambda a, b: _binary(np.multiply, a.reshape(-1, 1), b),
    }
)


def _numpy_dtype_of(x: Any) -> Any:
    return x.dtype if isinstance(x, Traced) else numpy_dtype(x.dtype)


def _where(condition: Any, a: Any, b: Any) -> Any:
    if isinstance(a, int | float) and isinstance(b, int | float):
        a, b = torch.tensor(a), torch.tensor(b)
    tracer = next(each.tracer for each in (condition, a, b) if isinstance(each, Traced))
    a, b = (lift(tracer, each) if isinstance(each, torch.Tensor) else each for each in (a, b))
    return np.where(lift(tracer, condition), *promoted(a, b))


@rule("div", "divide", "truediv", "true_divide")
def _divide(a: Any, other: Any) -> Traced:
    x, y = map(floating, promoted(a, other))
    # With a plain number on either side, torch may multiply by a rounded reciprocal.
    return x / y if isinstance(a, Traced) and isinstance(other, Traced) else functions.slack(x / y, ulps=2)


@rule("pow")
def _power(x: Any, exponent: Any) -> Any:
    if not isinstance(exponent, int | float) or exponent not in (-1, -0.5, 0.5, *range(1, 9)):
        raise UnsupportedError("only the powers -1, -0.5, 0.5 and 1 to 8 can be traced")
    x, _ = promoted(x, exponent)
    if exponent < 1:
        return RULES[{-1: "reciprocal", -0.5: "rsqrt", 0.5: "sqrt"}[exponent]](x)
    product = reduce(np.multiply, [x.copy()] * int(exponent))
    return functions.slack(product, ulps=8 + exponent) if exponent > 2 and x.dtype.kind == "f" else product


@rule("clamp", "clip", "clamp_min")
def _clamp(x: Any, min: Any = None, max: Any = None) -> Any:
    x = x if min is None else _binary(np.maximum, x, min)
    return x if max is None else _binary(np.minimum, x, max)


RULES["clamp_max"] = lambda x, max: _clamp(x, None, max)


@rule("to", "type", "type_as", "as_tensor")
def _convert(x: Any, *args: Any, **kwargs: Any) -> Any:
    for each in (*args, *kwargs.values()):
        if isinstance(each, torch.dtype | torch.Tensor | Traced):
            dtype = numpy_dtype(each) if isinstance(each, torch.dtype) else _numpy_dtype_of(each)
            return cast(x, dtype) if isinstance(x, Traced) else x.to(TORCH_DTYPES[dtype])
        if not isinstance(each, torch.device | bool | None) and each != "cpu":
            raise UnsupportedError(
                f"a conversion to {each!r} cannot be traced; give a dtype such as torch.float32"
            )
    return x


RULES["tensor"] = lambda x, **options: _convert(x, **options).copy()


def _filled(value: float, x: Traced, *size: Any, dtype: Any = None, device: Any = None) -> torch.Tensor:
    shape = x.shape if not size else size if isinstance(size[0], int) else size[0]
    return torch.full(shape, value, dtype=dtype or TORCH_DTYPES[x.dtype])


rule("zeros_like", "new_zeros")(partial(_filled, 0))
rule("ones_like", "new_ones")(partial(_filled, 1))


def _join(function: Any, tensors: Sequence[Any], dim: int = 0) -> Any:
    return function(promoted(*tensors), dim)


rule("cat", "concat", "concatenate")(partial(_join, np.concatenate))
rule("stack")(partial(_join, np.stack))
RULES["hstack"] = lambda tensors: _join(np.concatenate, tensors, min(1, tensors[0].ndim - 1))


def along(function: Rule, x: Traced, dim: Any = None, keepdim: bool = False) -> Any:
    """Reduce the axes `dim` by `function`, which takes a vector to one value."""
    axes = range(x.ndim) if dim is None or dim in ((), []) else [each % x.ndim for each in np.atleast_1d(dim)]
    slots = np.moveaxis(x.slots, axes, range(-len(axes), 0))
    rows = slots.reshape(-1, math.prod(x.shape[axis] for axis in axes))
    values = [function(x.with_slots(row)) for row in rows]
    shape = [1 if axis in axes else size for axis, size in enumerate(x.shape) if keepdim or axis not in axes]
    return values[0].with_slots(np.reshape([value.slots.item() for value in values], shape))


@rule("sum")
def total(x: Traced, dim: Any = None, keepdim: bool = False) -> Any:
    summed = along(lambda row: functions.linear(np.ones((1, len(row))), row), x, dim, keepdim)
    return summed if x.dtype.kind == "f" else x.tracer.values(summed.slots, np.int64)


@rule("mean")
def mean(x: Traced, dim: Any = None, keepdim: bool = False) -> Any:
    """A LINEAR's error allows for one rounding more than its sum has, which covers the division."""
    return along(lambda row: functions.linear(np.full((1, len(row)), 1 / len(row)), row), x, dim, keepdim)


RULES["argmax"] = lambda x, dim=None, keepdim=False: along(functions.argmax, x, dim, keepdim)
RULES["argmin"] = lambda x, dim=None, keepdim=False: along(functions.argmax, -x, dim, keepdim)
RULES["amax"] = lambda x, dim=None, keepdim=False: along(partial(reduce, np.maximum), x, dim, keepdim)
RULES["amin"] = lambda x, dim=None, keepdim=False: along(partial(reduce, np.minimum), x, dim, keepdim)


class _Extreme(NamedTuple):
    values: Any
    indices: Any


def _extreme(name: str, x: Any, dim: Any = None, keepdim: bool = False) -> Any:
    if isinstance(dim, Traced | torch.Tensor):
        return RULES[f"{name}imum"](x, dim)
    values = RULES[f"a{name}"](x, dim, keepdim)
    return values if dim is None else _Extreme(values, RULES[f"arg{name}"](x, dim, keepdim))


RULES.update(max=partial(_extreme, "max"), min=partial(_extreme, "min"))


def affine(weight: Any, x: Traced, bias: Any = 0.0) -> Any:
    """`weight @ x + bias` along the last axis of `x`."""
    rows = [functions.linear(weight, row, bias) for row in x.reshape(-1, x.shape[-1])]
    return rows[0].with_slots(np.reshape([row.slots for row in rows], (*x.shape[:-1], -1)))


@rule("matmul", "mm", "bmm", "mv", "dot")
def _matmul(a: Any, b: Any) -> Any:
    if _numpy_dtype_of(a) != _numpy_dtype_of(b):
        raise TypeError("the factors of a matrix product differ in dtype")
    if isinstance(b, torch.Tensor) and b.ndim == 2:
        return affine(constant(b).T, a)
    if isinstance(a, torch.Tensor) and a.ndim == 2 and b.ndim <= 2:
        return affine(constant(a), b.T).T
    a, b = promoted(a, b)
    if b.ndim == 1:
        return total(a * b, -1)
    return total(a[..., None] * (b if a.ndim == 1 else b[..., None, :, :]), -2)


@rule("einsum")
def _einsum(equation: str, *operands: Any) -> Any:
    arrays = promoted(*(operands[0] if isinstance(operands[0], list | tuple) else operands))
    sources, arrow, target = equation.replace(" ", "").partition("->")
    if not arrow or "." in equation or len(arrays) > 2:
        raise UnsupportedError("einsum can be traced with `->`, without `...`, and on at most two tensors")
    letters = target + "".join(sorted(set(sources) - {",", *target}))
    factors = []
    for source, array in zip(sources.split(","), arrays, strict=True):
        ordered = np.einsum(f"{source}->{''.join(each for each in letters if each in source)}", array.slots)
        missing = [axis for axis, letter in enumerate(letters) if letter not in source]
        factors.append(array.with_slots(np.expand_dims(ordered, missing).copy()))
    product = reduce(np.multiply, factors)
    return product if letters == target else total(product, list(range(len(target), len(letters))))
