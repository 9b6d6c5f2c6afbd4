"""NumPy's functions of whole arrays: making, rearranging, reducing and multiplying them."""

from __future__ import annotations

from functools import partial, reduce
from typing import TYPE_CHECKING, Any

import numpy as np

from verified_rl.graph import functions, kinds
from verified_rl.graph.ir import Op
from verified_rl.graph.kinds import Kinds
from verified_rl.graph.numpy_rules import Rule, rule
from verified_rl.graph.traced import NUMPY_RULES, REARRANGING, Traced

if TYPE_CHECKING:
    from verified_rl.graph.tracer import Tracer


def _array(tracer: Tracer, value: Any) -> Traced:
    x = tracer.lift(value)
    return x.with_slots(x.slots) if kinds.may_be_python(x.kinds) else x


@rule(np.asarray, np.asanyarray, np.ascontiguousarray)
def _as_array(tracer: Tracer, value: Any, dtype: Any = None) -> Traced:
    x = _array(tracer, value)
    return x if dtype is None else x.astype(dtype, copy=False)


@rule(np.array, np.copy)
def _new_array(tracer: Tracer, value: Any, dtype: Any = None, *, copy: Any = True, ndmin: int = 0) -> Traced:
    x = _as_array(tracer, value, dtype)
    return x.with_slots(np.array(x.slots, copy=bool(copy) or None, ndmin=ndmin))


@rule(np.full)
def _full(tracer: Tracer, shape: Any, fill_value: Any, dtype: Any = None) -> Traced:
    x = _as_array(tracer, fill_value, dtype)
    return x.with_slots(np.full(shape, x.slots))


@rule(np.full_like)
def _full_like(tracer: Tracer, like: Any, fill_value: Any, dtype: Any = None) -> Traced:
    x = _new_array(tracer, like, dtype)
    x[...] = fill_value
    return x


def _filled(number: int, tracer: Tracer, like: Any, dtype: Any = None) -> Traced:
    x = _as_array(tracer, like, dtype)
    return x.with_slots(tracer.constant(np.full(x.shape, number)).copy())


def _rearranged(function: Any, tracer: Tracer, value: Any, *args: Any, **kwargs: Any) -> Any:
    x = _array(tracer, value)
    slots = function(x.slots, *args, **kwargs)
    return [x.with_slots(part) for part in slots] if isinstance(slots, list) else x.with_slots(slots)


def _joined(
    function: Any, tracer: Tracer, values: Any, *args: Any, dtype: Any = None, **kwargs: Any
) -> Traced:
    parts = [_as_array(tracer, value, dtype) for value in values]
    slots = function([part.slots for part in parts], *args, **kwargs)
    return Traced(tracer, slots, kinds.promote(*(part.kinds for part in parts)))


REARRANGING.update(
    {np.reshape, np.ravel, np.squeeze, np.expand_dims, np.transpose, np.swapaxes, np.moveaxis, np.flip},
    {np.atleast_1d, np.atleast_2d, np.broadcast_to, np.split, np.array_split},
)
for _function in (*REARRANGING, np.roll, np.tile, np.repeat, np.delete):
    NUMPY_RULES[_function] = partial(_rearranged, _function)
REARRANGING.update({np.asarray, np.asanyarray, np.ascontiguousarray, np.array})
for _function in (np.concatenate, np.stack, np.hstack, np.vstack, np.column_stack):
    NUMPY_RULES[_function] = partial(_joined, _function)


@rule(np.append)
def _append(tracer: Tracer, array: Any, values: Any, axis: int | None = None) -> Traced:
    return _joined(np.concatenate, tracer, (array, values), axis=axis)


@rule(np.diag)
def _diagonal(tracer: Tracer, value: Any) -> Traced:
    x = _array(tracer, value)
    places = np.diag(x.slots + 1)
    return x.with_slots(np.where(places, places - 1, tracer.constant(0.0)))


@rule(np.pad)
def _pad(
    tracer: Tracer, value: Any, pad_width: Any, mode: str = "constant", *, constant_values: Any = 0
) -> Traced:
    x = _array(tracer, value)
    if mode != "constant":
        raise TypeError("only constant padding is known")
    filling = _as_array(tracer, constant_values, x.dtype).slots
    return x.with_slots(np.pad(x.slots, pad_width, constant_values=filling))


@rule(np.take)
def _take(tracer: Tracer, table: Any, index: Any, axis: int | None = None) -> Traced:
    """Entries of `table`, which are undefined for an index out of range."""
    table, index = _array(tracer, table), tracer.lift(index)
    if (known := index.concrete()) is not None:
        return table.with_slots(np.take(table.slots, known, axis))
    if axis not in (None, 0):
        raise TypeError("only axis 0 can be looked up")
    rows = table.slots.ravel() if axis is None else table.slots
    found = [_row(tracer, rows, slot) for slot in index.slots.ravel().tolist()]
    return table.with_slots(np.array(found).reshape(index.shape + rows.shape[1:]))


def _row(tracer: Tracer, rows: Any, index: int) -> Any:
    """Thresholds, unlike tests for equality, let intervals rule out the undefined ends."""
    count, undefined = len(rows), np.broadcast_to(tracer.constant(np.nan), rows.shape[1:])
    places = sorted(map(int, tracer.domains.get(index, range(-count - 1, count + 1))))
    choices = [rows[place] if -count <= place < count else undefined for place in places]
    slots = choices[-1]
    for place, choice in zip(places[-2::-1], choices[-2::-1], strict=True):
        slots = tracer.emit(
            Op.SELECT, tracer.emit(Op.LT, np.array(index), tracer.constant(place + 0.5)), choice, slots
        )
    return slots


def _linear(tracer: Tracer, weight: Any, x: Any, computed: Kinds) -> Any:
    return tracer.emit_linear(weight, 0.0, x, single="float32" in computed)


def _total(x: Any) -> Any:
    if x.dtype.kind != "f":
        return reduce(np.add, x.astype(np.int64), np.int64(0))
    if 0 < len(x) <= 2:
        return reduce(np.add, x)
    return x.with_slots(_linear(x.tracer, np.ones((1, len(x))), x.slots, x.kinds)[0])


def _product(x: Any) -> Any:
    product = x.tracer.lift(reduce(np.multiply, x))
    return functions.slack(product, ulps=len(x)) if x.dtype.kind == "f" else product


def _variance(x: Any) -> Any:
    return _total(np.square(x - _total(x) / len(x))) / len(x)


def _root(x: Any) -> Any:
    return np.sqrt(np.maximum(x, 0))  # bounds on a sum of squares may dip under zero


def _reduced(
    combine: Rule, tracer: Tracer, value: Any, axis: int | None = None, *, keepdims: bool = False
) -> Traced:
    x = _array(tracer, value)
    lines = x.slots.reshape(-1) if axis is None else np.moveaxis(x.slots, axis, -1)
    results = tracer.lift([combine(x.with_slots(line)) for line in lines.reshape(-1, lines.shape[-1])])
    return results.reshape(np.sum(x.slots, axis, keepdims=keepdims).shape)


for _functions, _combine in {
    (np.sum,): _total,
    (np.prod,): _product,
    (np.mean,): lambda x: _total(x) / len(x),
    (np.var,): _variance,
    (np.std,): lambda x: _root(_variance(x)),
    (np.max, np.amax): lambda x: reduce(np.maximum, x),
    (np.min, np.amin): lambda x: reduce(np.minimum, x),
    (np.any,): lambda x: reduce(np.logical_or, x.astype(bool)),
    (np.all,): lambda x: reduce(np.logical_and, x.astype(bool)),
    (np.count_nonzero,): lambda x: _total(x.astype(bool)),
    (np.argmax,): functions.argmax,
    (np.argmin,): lambda x: functions.argmax(x.tracer.lift(-x.astype(np.float64))),
}.items():
    rule(*_functions)(partial(_reduced, _combine))  # type: ignore[arg-type]


@rule(np.linalg.norm)
def _norm(tracer: Tracer, x: Any, ord: Any = None, axis: int | None = None, keepdims: bool = False) -> Traced:
    x = _array(tracer, x)
    norms = {2: lambda v: _root(_total(v * v)), 1: lambda v: _total(abs(v)), np.inf: lambda v: np.max(abs(v))}
    if ord is not None and (ord not in norms or (x.ndim > 1 and axis is None)):
        raise TypeError("only the 1-, 2- and max-norms of vectors are known")
    x = x.with_kinds(kinds.promote(x.kinds, floating=True))
    return _reduced(norms[ord or 2], tracer, x, axis, keepdims=keepdims)


@rule(np.cumsum)
def _running_total(tracer: Tracer, value: Any) -> Traced:
    x = _array(tracer, value).flatten()
    return tracer.lift([_total(x[: count + 1]) for count in range(len(x))])


@rule(np.matmul, np.dot)
def _matmul(tracer: Tracer, left: Any, right: Any) -> Any:
    a, b = _array(tracer, left), _array(tracer, right)
    if a.ndim == 0 or b.ndim == 0:
        return a * b
    if a.ndim > 2 or b.ndim > 2:
        raise TypeError("only vectors and matrices can be multiplied")
    if a.shape[-1] != b.shape[0]:
        raise ValueError(f"arrays of shapes {a.shape} and {b.shape} cannot be multiplied")
    computed, shape = kinds.promote(a.kinds, b.kinds), a.shape[:-1] + b.shape[1:]
    rows, columns = a.reshape(-1, b.shape[0]), b.reshape(b.shape[0], -1).T
    if (weight := rows.concrete()) is not None:
        slots = np.array([_linear(tracer, weight, column, computed) for column in columns.slots]).T
    elif (weight := columns.concrete()) is not None:
        slots = np.array([_linear(tracer, weight, row, computed) for row in rows.slots])
    else:
        ones = np.ones((1, b.shape[0]))
        products = [tracer.lift(row * column) for row in rows for column in columns]
        slots = np.array([_linear(tracer, ones, each.slots, computed) for each in products])
    return Traced(tracer, slots.reshape(shape), computed)


@rule(np.cross)
def _cross(tracer: Tracer, left: Any, right: Any) -> Any:
    a, b = _array(tracer, left), _array(tracer, right)
    if a.shape != (3,) or b.shape != (3,):
        raise TypeError("only two vectors of length 3 are known")
    return a[[1, 2, 0]] * b[[2, 0, 1]] - a[[2, 0, 1]] * b[[1, 2, 0]]


@rule(np.array_equal)
def _array_equal(tracer: Tracer, left: Any, right: Any) -> Any:
    a, b = _array(tracer, left), _array(tracer, right)
    return a.shape == b.shape and np.all(a == b)


NUMPY_RULES.update(
    {
        np.zeros_like: partial(_filled, 0),
        np.empty_like: partial(_filled, 0),
        np.ones_like: partial(_filled, 1),
        np.shape: lambda tracer, x: tracer.lift(x).shape,
        np.ndim: lambda tracer, x: tracer.lift(x).ndim,
        np.size: lambda tracer, x: tracer.lift(x).size,
        np.isscalar: lambda tracer, x: isinstance(x, Traced) and x.ndim == 0,
        np.diff: lambda tracer, x: _array(tracer, x)[..., 1:] - _array(tracer, x)[..., :-1],
        np.outer: lambda tracer, a, b: _array(tracer, a).reshape(-1, 1) * _array(tracer, b).reshape(1, -1),
        np.allclose: lambda tracer, a, b, **limits: np.all(NUMPY_RULES[np.isclose](tracer, a, b, **limits)),
    }
)
