"""Copies environments as they are now. Their own `deepcopy` may rebuild them, and lose edited attributes."""

from __future__ import annotations

import copy
from collections.abc import Mapping, Sequence
from types import CellType, FunctionType
from typing import Any

import gymnasium
import numpy as np

from verified_rl.tracing.shadows import attributes_of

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
    if isinstance(value, FunctionType) and value.__closure__ and id(value) not in memo:
        cells = tuple(CellType() for _ in value.__closure__)
        memo[id(value)] = FunctionType(
            value.__code__, value.__globals__, value.__name__, value.__defaults__, cells
        )
        memo[id(value)].__kwdefaults__ = value.__kwdefaults__
        for cell, original in zip(cells, value.__closure__, strict=True):
            contents = original.cell_contents
            foreign = isinstance(contents, gymnasium.Env) and id(contents) not in memo
            cell.cell_contents = contents if foreign else _copy(contents, memo)
    try:
        return copy.deepcopy(value, memo)
    except (TypeError, RuntimeError, copy.Error):  # a file or the like: a trace refuses any use of it
        return value
