"""Copies environments as they are now. Their own `deepcopy` may rebuild them, and lose edited attributes."""

from __future__ import annotations

import copy
from collections.abc import Mapping, Sequence
from types import CellType, FunctionType
from typing import Any

import gymnasium
import numpy as np

from verified_rl.tracing.shadows import attributes_of
from verified_rl.tracing.trees import walk

_SHARED = (gymnasium.Space, gymnasium.envs.registration.EnvSpec)
_REMADE = ("_np_random", "_cached_spec", "screen", "clock", "surf", "window")


def copies_of(layers: Sequence[Any], skipped: Mapping[int, Any] | None = None) -> list[Any]:
    """Copies that refer to each other as `layers` do. `skipped` maps other ids to one of them."""
    made = [object.__new__(type(layer)) for layer in layers]
    memo = {id(layer): new for layer, new in zip(layers, made, strict=True)}
    memo |= {key: memo[id(layer)] for key, layer in (skipped or {}).items()}
    for layer, new in zip(layers, made, strict=True):
        for name, value in attributes_of(layer).items():
            drop = name in _REMADE and type(value).__module__.startswith(
                ("pygame", "numpy.random", "gymnasium")
            )
            object.__setattr__(new, name, None if drop else _copy(value, memo))
    return made


def _copy(value: Any, memo: dict[int, Any]) -> Any:
    if isinstance(value, (int, float, str, np.generic, *_SHARED)) or value is None:
        return value
    for _, part in walk(value):  # `deepcopy` would leave closures on the originals, and part views from bases
        if id(part) not in memo:
            if type(part) is FunctionType and part.__closure__:
                _copy_closure(part, memo)
            elif type(part) is np.ndarray and type(part.base) is np.ndarray:
                _copy_view(part, part.base, memo)
    try:
        return copy.deepcopy(value, memo)
    except (TypeError, RuntimeError, copy.Error):  # a file or the like: a trace refuses any use of it
        return value


def _copy_closure(function: FunctionType, memo: dict[int, Any]) -> None:
    originals = function.__closure__ or ()
    cells = tuple(CellType() for _ in originals)
    memo[id(function)] = FunctionType(
        function.__code__, function.__globals__, function.__name__, function.__defaults__, cells
    )
    memo[id(function)].__kwdefaults__ = function.__kwdefaults__
    for cell, original in zip(cells, originals, strict=True):
        try:
            contents = original.cell_contents
        except ValueError:  # not yet assigned
            continue
        foreign = isinstance(contents, gymnasium.Env) and id(contents) not in memo
        cell.cell_contents = contents if foreign else _copy(contents, memo)


def _copy_view(view: Any, base: Any, memo: dict[int, Any]) -> None:
    if view.size and base.flags.forc and not base.dtype.hasobject:
        offset, memory = view.ctypes.data - base.ctypes.data, copy.deepcopy(base, memo)
        memo[id(view)] = np.ndarray(view.shape, view.dtype, memory, offset, view.strides)
