"""SciPy's matrix product, callable from kernels on parts of larger buffers."""

from __future__ import annotations

import functools
from contextlib import AbstractContextManager
from typing import Any

import llvmlite.binding
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import get_cython_function_address
from threadpoolctl import ThreadpoolController

from verified_rl.compiled import intrinsic

# Cached machine code finds the routine by this name, since its address differs in every process.
_SYMBOL = "verified_rl_dgemm"
llvmlite.binding.add_symbol(_SYMBOL, get_cython_function_address("scipy.linalg.cython_blas", "dgemm"))


@intrinsic
def multiply_transposed(
    typing_context: Any,
    out: Any,
    out_stride: Any,
    left: Any,
    left_stride: Any,
    right: Any,
    right_stride: Any,
    rows: Any,
    inner: Any,
    columns: Any,
) -> Any:
    """`out[:rows, :columns] = left[:inner, :rows].T @ right[:inner, :columns]`.

    Each matrix is row-major, starts at its array's first element, and has its rows a stride apart.
    """

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        def data(index: int) -> Any:
            return context.make_array(signature.args[index])(context, builder, args[index]).data

        def reference(value: Any) -> Any:
            return cgutils.alloca_once_value(builder, value)

        def count(index: int) -> Any:
            return reference(builder.trunc(args[index], ir.IntType(32)))

        plain, transposed = (reference(ir.IntType(8)(ord(flag))) for flag in "NT")
        one, zero = (reference(ir.DoubleType()(value)) for value in (1.0, 0.0))
        operands = [data(4), count(5), data(2), count(3), zero, data(0), count(1)]
        call = [plain, transposed, count(8), count(6), count(7), one, *operands]
        kind = ir.FunctionType(ir.VoidType(), [argument.type for argument in call])
        builder.call(cgutils.get_or_insert_function(builder.module, kind, _SYMBOL), call)
        return context.get_dummy_value()

    size = types.int64
    return types.void(out, size, left, size, right, size, size, size, size), generate


def single_threaded() -> AbstractContextManager[Any]:
    """While searches spread cells over the cores, BLAS must not compete with them."""
    return _libraries().limit(limits=1)


@functools.cache
def _libraries() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")
