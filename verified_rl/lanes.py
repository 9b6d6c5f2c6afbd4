"""Eight float64 values at once, for kernels whose rows are too short for the compiler's own vector loops.

Rows are padded to a multiple of `LANES`. Wherever lanes are expected, a number stands for eight of itself.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import models, register_model

from verified_rl.arrays import Floats
from verified_rl.compiled import intrinsic

LANES = 8
_VECTOR = ir.VectorType(ir.DoubleType(), LANES)
_INDEX = ir.IntType(32)


def whole_lanes(count: int) -> int:
    return (count + LANES - 1) & -LANES


def aligned(*shape: int) -> Floats:
    """An empty array that begins at a line of the processor's cache."""
    memory = np.empty(math.prod(shape) + LANES)
    first = -memory.ctypes.data // 8 % LANES
    return memory[first : first + math.prod(shape)].reshape(shape)


class _Lanes(types.Type):
    def __init__(self) -> None:
        super().__init__("lanes")


@register_model(_Lanes)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _VECTOR)


_lanes = _Lanes()


def _shuffled(builder: Any, vector: Any, order: list[int]) -> Any:
    return builder.shuffle_vector(vector, vector, ir.Constant(ir.VectorType(_INDEX, LANES), order))


def _as_lanes(builder: Any, value: Any) -> Any:
    if value.type == _VECTOR:
        return value
    return _shuffled(builder, builder.insert_element(_VECTOR(ir.Undefined), value, _INDEX(0)), [0] * LANES)


def _address(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    data = context.make_array(signature.args[0])(context, builder, args[0]).data
    return builder.bitcast(builder.gep(data, [args[1]]), _VECTOR.as_pointer())


def _call(builder: Any, name: str, *args: Any) -> Any:
    kind = ir.FunctionType(_VECTOR, [_VECTOR] * len(args))
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, f"llvm.{name}.v8f64"), args)


def _lane_by_lane(emit: Callable[..., Any], *kinds: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return emit(builder, *(_as_lanes(builder, each) for each in args))

    return _lanes(*(kind if kind == _lanes else types.float64 for kind in kinds)), generate


@intrinsic
def read(typing_context: Any, row: Any, at: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load(_address(context, builder, signature, args), align=8)

    return _lanes(row, types.int64), generate


@intrinsic
def write(typing_context: Any, row: Any, at: Any, value: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        builder.store(_as_lanes(builder, args[2]), _address(context, builder, signature, args), align=8)
        return context.get_dummy_value()

    return types.void(row, types.int64, value), generate


@intrinsic
def spread(typing_context: Any, value: Any) -> Any:
    return _lane_by_lane(lambda builder, x: x, value)


@intrinsic
def times(typing_context: Any, a: Any, b: Any) -> Any:
    return _lane_by_lane(lambda builder, x, y: builder.fmul(x, y), a, b)


@intrinsic
def plus(typing_context: Any, a: Any, b: Any) -> Any:
    return _lane_by_lane(lambda builder, x, y: builder.fadd(x, y), a, b)


@intrinsic
def times_plus(typing_context: Any, a: Any, b: Any, c: Any) -> Any:
    """`a * b + c`, rounded once or twice."""
    return _lane_by_lane(lambda builder, *args: _call(builder, "fmuladd", *args), a, b, c)


@intrinsic
def absolute(typing_context: Any, a: Any) -> Any:
    return _lane_by_lane(lambda builder, x: _call(builder, "fabs", x), a)


@intrinsic
def larger(typing_context: Any, a: Any, b: Any) -> Any:
    return _lane_by_lane(lambda builder, x, y: builder.select(builder.fcmp_ordered(">", x, y), x, y), a, b)


@intrinsic
def total(typing_context: Any, a: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        sums = args[0]
        for shift in (4, 2, 1):
            sums = builder.fadd(sums, _shuffled(builder, sums, [lane ^ shift for lane in range(LANES)]))
        return builder.extract_element(sums, _INDEX(0))

    return types.float64(a), generate
