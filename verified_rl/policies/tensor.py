"""The stand-in for a `torch.Tensor` while a module's own `forward` is traced."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import torch

from verified_rl.errors import UnsupportedError
from verified_rl.graph.traced import Traced
from verified_rl.graph.tracer import Tracer

Rule = Callable[..., Any]

RULES: dict[str, Rule] = {}
"""By name, how to trace a torch function or method. Rules are given `Traced` arrays for traced tensors."""

NUMPY_DTYPES: dict[torch.dtype, np.dtype[Any]] = {
    getattr(torch, name): np.dtype(name) for name in ("float32", "float64", "int64", "int32", "bool")
}
TORCH_DTYPES = {dtype: name for name, dtype in NUMPY_DTYPES.items()}

# These only move entries, so torch itself can do them, on a tensor of slot numbers. Views stay views.
_MOVES = {
    *("__getitem__", "broadcast_to", "chunk", "clone", "contiguous", "cpu", "detach", "expand", "expand_as"),
    *("flatten", "flip", "gather", "index_select", "moveaxis", "movedim", "narrow", "permute", "ravel"),
    *(
        "repeat",
        "repeat_interleave",
        "reshape",
        "reshape_as",
        "roll",
        "select",
        "split",
        "squeeze",
        "swapaxes",
    ),
    *("t", "tensor_split", "tile", "transpose", "unbind", "unflatten", "unsqueeze", "view", "view_as"),
    *("T", "mT", "data"),
}
_QUESTIONS = {
    *("shape", "ndim", "dtype", "device", "layout", "requires_grad", "is_cuda", "is_nested"),
    *("__len__", "dim", "ndimension", "nelement", "numel", "size", "is_floating_point"),
}
_NUMPY_SPELLINGS = {"axis": "dim", "keepdims": "keepdim"}


def rule(*names: str) -> Callable[[Rule], Rule]:
    def register(function: Rule) -> Rule:
        RULES.update(dict.fromkeys(names, function))
        return function

    return register


class TracedTensor(torch.Tensor):
    """A tensor without storage, so what has no rule fails, and never reads slot numbers as values."""

    array: Traced

    def __new__(cls, array: Traced) -> TracedTensor:
        tensor = torch.Tensor._make_wrapper_subclass(cls, array.shape, dtype=TORCH_DTYPES[array.dtype])
        tensor.array = array
        return tensor

    @classmethod
    def __torch_function__(cls, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name = function.__self__.__name__ if function.__name__ == "__get__" else function.__name__
        if name in _QUESTIONS:
            with torch._C.DisableTorchFunctionSubclass():
                return function(*args, **(kwargs or {}))
        return dispatch(name, *args, **(kwargs or {}))

    @classmethod
    def __torch_dispatch__(cls, function: Any, *args: Any, **kwargs: Any) -> Any:  # type: ignore[override]
        raise UnsupportedError(f"torch's {function} cannot be traced")

    def __repr__(self, *, tensor_contents: Any = None) -> str:  # type: ignore[override]
        return repr(self.array)

    def __bool__(self) -> bool:
        raise UnsupportedError("`if` on a tensor cannot be traced; use torch.where")

    def __float__(self) -> Any:
        raise UnsupportedError(
            "float() and int() of a tensor cannot be traced; use .item(), or keep it a tensor"
        )

    __int__ = __index__ = __float__

    def __setitem__(self, index: Any, value: Any) -> None:
        given = lift(self.array.tracer, value).astype(self.array.dtype)
        if any(isinstance(each, TracedTensor) for each in (index if isinstance(index, tuple) else [index])):
            raise UnsupportedError("assigning at a computed index cannot be traced; use torch.where")
        torch.from_numpy(self.array.slots)[index] = torch.from_numpy(given.slots)

    def numpy(self, *, force: bool = False) -> Any:
        return self.array

    def item(self) -> Any:
        return self.array.item()


def _operator(name: str) -> Rule:
    return lambda *args: dispatch(name, *args)


_ARITHMETIC = ["add", "sub", "mul", "truediv", "pow", "matmul", "and", "or"]
for _name in [
    *(side + each for each in _ARITHMETIC for side in ("", "r", "i")),
    *["getitem", "neg", "abs", "invert", "lt", "le", "gt", "ge", "eq", "ne"],
]:
    setattr(TracedTensor, f"__{_name}__", _operator(f"__{_name}__"))


def dispatch(name: str, /, *args: Any, **kwargs: Any) -> Any:
    """Trace the torch function or method of this name."""
    if "input" in kwargs:
        args = (kwargs.pop("input"), *args)
    kwargs = {_NUMPY_SPELLINGS.get(key, key): each for key, each in kwargs.items()}
    if name in _MOVES:
        return _move(name, *args, **kwargs)
    in_place = kwargs.pop("inplace", False)
    plain = name.strip("_")
    if name.startswith("__r") and plain[1:] in _ARITHMETIC:
        plain, args = plain[1:], args[::-1]
    elif name.startswith("__i") and plain[1:] in _ARITHMETIC:
        plain, in_place = plain[1:], True
    elif name.endswith("_") and not name.endswith("__"):
        in_place = True
    if (in_place or plain == "setitem") and not isinstance(args[0], TracedTensor):
        raise UnsupportedError(
            "a plain tensor cannot be changed in place; write `a = a + b`, or use torch.cat"
        )
    if plain not in RULES:
        raise UnsupportedError(f"torch's {name} cannot be traced; docs/policies.md lists what can")
    result = RULES[plain](*_unwrapped(args), **{key: _unwrapped(each) for key, each in kwargs.items()})
    if in_place:
        args[0].array[...] = result
        return args[0]
    return _wrapped(result)


def lift(tracer: Tracer, value: Any) -> Traced:
    """A traced array from a traced tensor, a plain tensor or numbers."""
    if isinstance(value, TracedTensor):
        return value.array
    return tracer.lift(constant(value) if isinstance(value, torch.Tensor) else value)


def constant(tensor: Any) -> Any:
    """The array in a tensor that must not depend on the observation, such as a layer's weight."""
    if isinstance(tensor, Traced):
        raise UnsupportedError("a layer's weights must not depend on its input; multiply with `*` or `@`")
    numpy_dtype(tensor.dtype)
    return tensor.detach().numpy()


def numpy_dtype(dtype: torch.dtype) -> np.dtype[Any]:
    if dtype not in NUMPY_DTYPES:
        raise UnsupportedError(f"{dtype} cannot be traced; use float32 or float64")
    return NUMPY_DTYPES[dtype]


def _move(name: str, source: Any, *args: Any, **kwargs: Any) -> Any:
    if name.endswith("_as"):
        name, args = name.removesuffix("_as"), (args[0].shape,)
        if not isinstance(source, TracedTensor):
            return getattr(source, name)(*args)
    indices = args[0] if name == "__getitem__" and isinstance(args[0], tuple) else args
    if any(isinstance(each, TracedTensor) for each in (*indices, *kwargs.values())):
        if name != "__getitem__" or len(indices) > 1:
            raise UnsupportedError("a computed index can only pick along the first axis")
        return TracedTensor(RULES["embedding"](indices[0].array, _unwrapped(source)))
    if any(isinstance(each, torch.dtype) for each in args):
        raise UnsupportedError("a tensor's bits cannot be read as another dtype")
    moved = getattr(torch.from_numpy(source.array.slots), name)
    moved = moved(*args, **kwargs) if callable(moved) else moved
    if isinstance(moved, torch.Tensor):
        return TracedTensor(source.array.with_slots(moved.numpy()))
    return tuple(TracedTensor(source.array.with_slots(part.numpy())) for part in moved)


def _unwrapped(value: Any) -> Any:
    if type(value) in (tuple, list):
        return type(value)(map(_unwrapped, value))
    return value.array if isinstance(value, TracedTensor) else value


def _wrapped(value: Any) -> Any:
    if isinstance(value, tuple):
        parts = map(_wrapped, value)
        return type(value)(*parts) if hasattr(value, "_fields") else tuple(parts)
    return TracedTensor(value) if isinstance(value, Traced) else value
