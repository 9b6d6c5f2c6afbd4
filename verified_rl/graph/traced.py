"""The stand-in for a NumPy array or a number while code is traced."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin
from numpy.typing import DTypeLike

from verified_rl.arrays import Ints
from verified_rl.errors import UnsupportedError
from verified_rl.graph.ir import Op

if TYPE_CHECKING:
    from verified_rl.graph.tracer import Tracer

NUMPY_RULES: dict[Any, Callable[..., Any]] = {}
"""How to trace each NumPy function; `numpy_rules` fills it."""


class Traced(NDArrayOperatorsMixin):
    """An array of slots, with the dtype that the real array would have.

    A `weak` value is a Python number, which takes the precision of the array that it meets.
    """

    __slots__ = ("dtype", "slots", "tracer", "weak")

    def __init__(self, tracer: Tracer, slots: Ints, dtype: np.dtype[Any], *, weak: bool = False) -> None:
        self.tracer = tracer
        self.slots = slots
        self.dtype = dtype
        self.weak = weak

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *args: Any, **kwargs: Any) -> Any:
        if method != "__call__":
            raise UnsupportedError(f"np.{ufunc.__name__}.{method} cannot be traced")
        (target,) = kwargs.pop("out", (None,))
        result = self.__array_function__(ufunc, (), args, kwargs)
        if target is None or (isinstance(target, Traced) and target.ndim == 0):
            return result  # `x += y` rebinds a number
        if not isinstance(target, Traced):
            raise UnsupportedError("a traced value cannot be written into a plain array; write `a = a + b`")
        target[...] = result
        return target

    def __array_function__(self, function: Any, types: Any, args: Any, kwargs: Any) -> Any:
        if function not in NUMPY_RULES:
            raise UnsupportedError(f"np.{function.__name__} cannot be traced")
        return NUMPY_RULES[function](self.tracer, *args, **kwargs)

    def __bool__(self) -> bool:
        if self.size != 1:
            raise ValueError("the truth value of an array with more than one element is ambiguous")
        if self.tracer.decide is None:
            raise UnsupportedError("`if` on a traced value cannot be traced here; use np.where")
        return self.tracer.decide(self.reshape(()).astype(bool))

    def __float__(self) -> float:
        raise UnsupportedError("a traced value cannot become a plain number; use NumPy's functions on it")

    def __len__(self) -> int:
        return len(self.slots)

    def __iter__(self) -> Iterator[Traced]:
        return (self[index] for index in range(len(self)))

    def __getitem__(self, index: Any) -> Traced:
        if isinstance(index, Traced):
            return np.take(self, index, axis=0)  # type: ignore[call-overload]
        return self.with_slots(self.slots[index])

    def __setitem__(self, index: Any, value: Any) -> None:
        self.slots[index] = self.tracer.lift(value).astype(self.dtype).slots

    def __repr__(self) -> str:
        return f"Traced(shape={self.shape}, dtype={self.dtype})"

    @property
    def shape(self) -> tuple[int, ...]:
        return self.slots.shape

    @property
    def ndim(self) -> int:
        return self.slots.ndim

    @property
    def size(self) -> int:
        return self.slots.size

    @property
    def T(self) -> Traced:
        return self.with_slots(self.slots.T)

    def with_slots(self, slots: Any) -> Traced:
        return Traced(self.tracer, np.asarray(slots), self.dtype)

    def reshape(self, *shape: Any) -> Traced:
        return self.with_slots(self.slots.reshape(*shape))

    def flatten(self) -> Traced:
        return self.with_slots(self.slots.flatten())

    def copy(self) -> Traced:
        return self.with_slots(self.slots.copy())

    def astype(self, dtype: DTypeLike, copy: bool = True) -> Traced:
        target = np.dtype(dtype)
        if target.kind not in "biu" and target not in (np.float32, np.float64):
            raise UnsupportedError(f"dtype {target} cannot be traced; use float32 or float64")
        if target.kind == "b" and self.dtype.kind != "b":
            return self != 0
        slots = self.slots
        if target.kind in "iu" and self.dtype.kind == "f":
            slots = np.trunc(self).slots  # type: ignore[attr-defined]
        elif target == np.float32 and self.dtype != np.float32 and self.dtype.kind != "b":
            slots = self.tracer.emit(Op.ROUND32, slots)
        return Traced(self.tracer, slots.copy(), target)
