"""The stand-in for a NumPy array or a number while code is traced."""

from __future__ import annotations

from collections import deque
from collections.abc import Callable, Iterator
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin
from numpy.typing import DTypeLike, NDArray

from verified_rl.arrays import Ints
from verified_rl.graph import kinds
from verified_rl.graph.ir import Op
from verified_rl.graph.kinds import Kinds

if TYPE_CHECKING:
    from verified_rl.graph.tracer import Tracer

NUMPY_RULES: dict[Any, Callable[..., Any]] = {}
"""How to trace each NumPy function; the `*_rules` modules fill it."""
REARRANGING: set[Any] = set()
"""The functions that may give a view of their argument, and so are traced even for constants."""

SINGLE_ROUNDING = {"relative": 2.0**-24 * (1 + 2.0**-20), "absolute": 2.0**-126}
SINGLE_LIBRARY = {"relative": 2.0**-20, "absolute": 2.0**-20}
"""Covers any float32 library function, as `bounds.rounding` models them."""
_METHODS = "all any argmax argmin clip cumsum dot max mean min prod ravel repeat round squeeze std sum var"


class Traced(NDArrayOperatorsMixin):
    """An array of slots, with the types that the real value may have."""

    __slots__ = ("dtype", "kinds", "slots", "tracer")

    def __init__(self, tracer: Tracer, slots: Ints, possible: Kinds) -> None:
        self.tracer = tracer
        self.slots = slots
        self.kinds = possible
        self.dtype = kinds.widest(possible)

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *args: Any, **kwargs: Any) -> Any:
        if method != "__call__":
            raise self.tracer.refuse(f"np.{ufunc.__name__}.{method} cannot be traced")
        return apply_numpy(self.tracer, ufunc, args, kwargs)

    def __array_function__(self, function: Any, types: Any, args: Any, kwargs: Any) -> Any:
        return apply_numpy(self.tracer, function, args, kwargs)

    def __getattr__(self, name: str) -> Any:
        if name in _METHODS.split():
            return partial(getattr(np, name), self)
        if not name.startswith("_") and hasattr(np.ndarray, name):
            raise self.tracer.refuse(f"the array method .{name} cannot be traced")
        raise AttributeError(f"an array has no attribute {name!r}")

    def __bool__(self) -> bool:
        if self.size != 1:
            raise ValueError("the truth value of an array with more than one element is ambiguous")
        if (known := self.concrete()) is not None:
            return bool(known)
        if self.tracer.path is None:
            raise self.tracer.refuse("`if` on a traced value cannot be traced here; use np.where")
        return self.tracer.path.decide(self.astype(bool).slots.item())

    def __float__(self) -> float:
        if (known := self.concrete()) is not None:
            return float(known)
        raise self.tracer.refuse("a traced value cannot become a plain number; use NumPy's functions on it")

    def __index__(self) -> int:
        if self.ndim or self.dtype.kind == "f":
            raise TypeError("only a whole number can be an index")
        return int(self._value())

    def __hash__(self) -> int:
        if self.ndim or (self.dtype.kind == "f" and self.concrete() is None):
            raise self.tracer.refuse("a traced number cannot be a key unless it is whole; apply int() to it")
        return hash(self._value())

    def __format__(self, spec: str) -> str:
        return self._text(lambda value: format(value, spec))

    def __str__(self) -> str:
        return self._text(str)

    def __len__(self) -> int:
        return len(self.slots)

    def __iter__(self) -> Iterator[Traced]:
        return (self[index] for index in range(len(self)))

    def __contains__(self, value: Any) -> bool:
        return bool(np.any(self == value))

    def __getitem__(self, index: Any) -> Traced:
        first, *rest = index if isinstance(index, tuple) and index else (index,)
        looked_up = isinstance(first, Traced) and first.dtype.kind in "iu" and first.concrete() is None
        if looked_up and (first.ndim == 0 or not rest):
            row: Any = np.take(self, first, axis=0)
            row, path = row[tuple(rest)] if rest else row, self.tracer.path
            if first.ndim or not row.ndim or path is None:
                return row
            # NumPy gives a view here. A copy will do while neither it nor the table changes.
            if not path.forks_on_rows and self.concrete() is not None:
                row.slots.flags.writeable = False
                return row
        part = Traced(self.tracer, np.asarray(self.slots[self._plain_index(index)]), self.kinds)
        known = part.concrete() if self.tracer.path and part.ndim == 0 else None
        return part if known is None else known

    def __setitem__(self, index: Any, value: Any) -> None:
        if self.tracer.path and not self.slots.flags.writeable:
            self.tracer.path.fork_on_rows()
        slots = self._stored(self.tracer.lift(value))
        if isinstance(index, Traced) and index.dtype == bool and index.shape == self.shape and not slots.ndim:
            self.slots[...] = self.tracer.emit(Op.SELECT, index.slots, slots, self.slots)
        else:
            self.slots[self._plain_index(index)] = slots

    def __copy__(self) -> Traced:
        return self.copy()

    def __deepcopy__(self, memo: Any) -> Traced:
        return self.copy()

    def __repr__(self) -> str:
        return self._text(repr)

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
    def weak(self) -> bool:
        """Whether this is surely a Python number, which takes the precision of the array that it meets."""
        return self.kinds == kinds.python(self.kinds)

    @property
    def T(self) -> Traced:
        return self.with_slots(self.slots.T)

    def concrete(self) -> Any:
        """The plain value, read-only, if this is a constant of one type; else None."""
        if len(self.kinds) > 1:
            return None
        numbers = []
        for slot in self.slots.flat:
            if (number := self.tracer.number_in(int(slot))) is None:
                return None
            numbers.append(number)
        if self.dtype.kind != "f" and any(number != number for number in numbers):
            return None
        array: NDArray[Any] = np.array(numbers).reshape(self.shape).astype(self.dtype)
        array.flags.writeable = False
        return array.item() if kinds.may_be_python(self.kinds) else array[()]

    def with_slots(self, slots: Any) -> Traced:
        return Traced(self.tracer, np.asarray(slots), kinds.strong(self.kinds))

    def with_kinds(self, possible: Kinds) -> Traced:
        return Traced(self.tracer, self.slots.copy(), possible)

    def reshape(self, *shape: Any) -> Traced:
        return self.with_slots(self.slots.reshape(*shape))

    def transpose(self, *axes: Any) -> Traced:
        return self.with_slots(self.slots.transpose(*axes))

    def flatten(self) -> Traced:
        return self.with_slots(self.slots.flatten())

    def copy(self) -> Traced:
        return self.with_kinds(self.kinds)

    def fill(self, value: Any) -> None:
        self[...] = value

    def item(self, *index: Any) -> Any:
        number = Traced(self.tracer, np.asarray(self.slots.item(*index)), kinds.python(self.kinds))
        known = number.concrete()
        return number if known is None else known

    def tolist(self) -> Any:
        return [self.with_slots(row).tolist() for row in self.slots] if self.ndim else self.item()

    def astype(self, dtype: DTypeLike, copy: bool = True) -> Traced:
        target = np.dtype(dtype)
        if target.kind not in "biu" and target not in (np.float32, np.float64):
            raise self.tracer.refuse(f"dtype {target} cannot be traced; use float32 or float64")
        if not copy and self.kinds == kinds.of(target):
            return self
        slots = self.slots
        if target.kind == "b" and self.dtype.kind != "b":
            slots = self.tracer.lift(np.not_equal(self, 0)).slots
        elif target.kind in "iu" and self.dtype.kind == "f":
            slots = self.tracer.lift(np.trunc(self)).slots
        elif target == np.float32 and self.dtype != np.float32 and self.dtype.kind != "b":
            known = self.concrete()
            slots = (
                self.tracer.emit(Op.ROUND32, slots)
                if known is None
                else self.tracer.constant(np.float32(known))
            )
        if target.kind in "iu" and not np.can_cast(self.dtype, target):
            slots = within(self.tracer, slots, target)
        return Traced(self.tracer, slots.copy(), kinds.of(target))

    def _stored(self, value: Traced) -> Ints:
        """`value` as this array would hold it."""
        if len(self.kinds) == 1:
            return value.astype(self.dtype).slots
        if value.dtype.kind == "f" and not self.kinds <= {"float32", "float64"}:
            raise self.tracer.refuse("this array holds whole numbers at some times; give it a float dtype")
        return loosened(self.tracer, value.slots, SINGLE_ROUNDING) if "float32" in self.kinds else value.slots

    def _text(self, spell: Callable[[Any], str]) -> str:
        if (path := self.tracer.path) is None:
            return f"Traced(shape={self.shape}, dtype={self.dtype})"
        if (known := self.concrete()) is not None:
            return spell(known)
        whole = self.ndim == 0 and len(self.kinds) == 1 and self.dtype.kind in "iu"
        if path.spells_out and whole and self.slots.item() in self.tracer.domains:
            return spell(self.tracer.lift(path.count(self)).with_kinds(self.kinds).concrete())
        return path.text()

    def _value(self) -> float:
        if (known := self.concrete()) is not None:
            return known
        if self.tracer.path is None:
            raise self.tracer.refuse("a traced value cannot index a list here; use np.take")
        return self.tracer.path.count(self)

    def _plain_index(self, index: Any) -> Any:
        if isinstance(index, tuple):
            return tuple(map(self._plain_index, index))
        if not isinstance(index, Traced):
            return index
        plain = bool if index.dtype == bool else Traced.__index__
        entries = [plain(index.with_slots(slot)) for slot in index.slots.flat]
        return np.array(entries, index.dtype).reshape(index.shape)[()]


def loosened(tracer: Tracer, slots: Ints, error: dict[str, float]) -> Ints:
    return tracer.emit(Op.SLACK, slots, relative=error["relative"], absolute=error["absolute"])


def within(tracer: Tracer, slots: Ints, dtype: np.dtype[Any]) -> Ints:
    """Whole numbers, undefined where a narrow `dtype` would wrap around."""
    if dtype.kind == "i" and dtype.itemsize >= 4:
        return slots
    above = tracer.emit(Op.LT, tracer.constant(np.iinfo(dtype).min - 0.5), slots)
    below = tracer.emit(Op.LT, slots, tracer.constant(np.iinfo(dtype).max + 0.5))
    return tracer.emit(Op.SELECT, tracer.emit(Op.MIN, above, below), slots, tracer.constant(np.nan))


def apply_numpy(tracer: Tracer, function: Any, args: Any, kwargs: dict[str, Any]) -> Any:
    """A library function of traced values. In users' code it is really called if they are all constants."""
    args = [list(each) if isinstance(each, deque) else each for each in args]
    if isinstance(function, np.ufunc) and len(args) == function.nin + 1:
        kwargs["out"] = args.pop()
    if kwargs.get("out") is not None:
        target = kwargs.pop("out")
        target = target[0] if isinstance(target, tuple) else target
        return write_into(tracer, target, apply_numpy(tracer, function, args, kwargs))
    if tracer.path and not (function in REARRANGING and isinstance(args[0], Traced)):
        try:
            plain_args, plain_kwargs = _plain(args), _plain(kwargs)
        except _Varies:
            pass
        else:
            return _writable(tracer, function(*plain_args, **plain_kwargs))
    name = getattr(function, "__name__", "this function")
    if function not in NUMPY_RULES:
        raise tracer.refuse(f"the function {name} cannot be traced")
    try:
        return NUMPY_RULES[function](tracer, *args, **kwargs)
    except TypeError as error:
        raise tracer.refuse(f"np.{name} cannot be traced with these arguments ({error})") from error


class _Varies(Exception):
    pass


def _plain(value: Any) -> Any:
    if isinstance(value, Traced):
        if (known := value.concrete()) is None:
            raise _Varies
        return known
    if isinstance(value, list | tuple):
        return (list if isinstance(value, list) else tuple)(map(_plain, value))
    if isinstance(value, dict):
        return {key: _plain(each) for key, each in value.items()}
    return getattr(value, "stands_for", value) if isinstance(value, type) else value


def _writable(tracer: Tracer, result: Any) -> Any:
    """Arrays become traced constants, since code may go on to write traced values into them."""
    if isinstance(result, np.ndarray) and result.dtype.kind in "biuf":
        return tracer.lift(result)
    return tuple(_writable(tracer, each) for each in result) if type(result) is tuple else result


def write_into(tracer: Tracer, target: Any, result: Any) -> Any:
    if not isinstance(target, Traced):
        raise tracer.refuse("a traced value cannot be written into a plain array; write `a = a + b`")
    target[...] = result
    return target


def kinds_of(value: Any) -> Kinds:
    if isinstance(value, Traced):
        return value.kinds
    if isinstance(value, list | tuple):
        return kinds.promote(*(kinds.strong(kinds_of(each)) for each in value or [0.0]))
    dtype = np.asarray(value).dtype
    if dtype.kind not in "biuf":
        raise TypeError(f"{value!r:.60} is not a number")
    return kinds.of(dtype, type(value) in (bool, int, float))
