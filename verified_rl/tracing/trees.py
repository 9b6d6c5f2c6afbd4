"""The numbers inside nested lists, dicts and objects, each with the path that leads to it."""

from __future__ import annotations

import copy
import sys
from collections import deque
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from enum import Enum
from types import SimpleNamespace
from typing import Any

import numpy as np

from verified_rl.graph.text import Text
from verified_rl.graph.traced import Traced
from verified_rl.tracing.shadows import Body, Shadow, attributes_of, body_of

Path = tuple[Any, ...]
LIBRARIES = (sys.stdlib_module_names - {"__main__"}) | {
    "numpy",
    "scipy",
    "torch",
    "jax",
    "Box2D",
    "mujoco",
    "pygame",
}
_OURS = ("verified_rl.graph", "verified_rl.tracing", "verified_rl.errors", "gymnasium.spaces")


PRESENT = "is_set"
"""Ends the path to the flag of an `Optional`."""


@dataclass(frozen=True)
class Optional:
    """A number that is None until a step sets it."""

    present: Traced
    value: Traced


def is_users(thing: Any) -> bool:
    """Whether a function or class is traced line by line."""
    module = getattr(thing, "__module__", None) or ""
    return module.partition(".")[0] not in LIBRARIES and not module.startswith(_OURS)


def is_plain_class(cls: Any) -> bool:
    """Whether its instances are nothing but their attributes."""
    if cls is SimpleNamespace:
        return True
    hooked = cls.__getattribute__ is not object.__getattribute__ or (
        cls.__setattr__ is not object.__setattr__ and not hasattr(cls, "__dataclass_params__")
    )
    bases = (base for base in cls.__mro__ if base.__module__ not in ("abc", "typing") and base is not object)
    return cls.__new__ is object.__new__ and not hooked and is_users(cls) and all(map(is_users, bases))


def children(value: Any) -> Mapping[Any, Any] | None:
    """The parts of a container or a plain object, real or shadowed; None for anything else."""
    cls = type(value)
    if cls in (float, int, Traced, np.ndarray):
        return None
    if cls is Shadow:
        return None if body_of(value).is_environment else body_of(value).attributes()
    if issubclass(cls, dict):
        return value
    if issubclass(cls, list | tuple | deque):
        return dict(enumerate(value))
    return attributes_of(value) if is_plain_class(cls) and not hasattr(cls, "unwrapped") else None


def walk(value: Any, path: Path = (), above: tuple[int, ...] = ()) -> Iterator[tuple[Path, Any]]:
    """`value` and everything inside it."""
    yield path, value
    if id(value) not in above and (parts := children(value)):
        for key, part in parts.items():
            yield from walk(part, (*path, key), (*above, id(value)))


def is_number(value: Any) -> bool:
    """A number or an array of them, real or traced."""
    cls = type(value)
    if cls is np.ndarray:
        return value.dtype.kind in "biuf"
    return issubclass(cls, Traced | int | float | np.number | np.bool_) and not issubclass(cls, Enum)


def fingerprint(value: Any) -> dict[Path, Any]:
    """Differs at a path if, and only if, what lies there may behave differently."""
    return {path: _mark(part) for path, part in walk(value)}


def _mark(value: Any) -> Any:
    cls = type(value)
    if cls is Traced:
        return value.shape, value.slots.tobytes(), value.kinds
    if cls is np.ndarray:
        return value.shape, value.tobytes()
    if cls is Text:
        return cls
    if issubclass(cls, int | float | str | np.generic):
        return cls, value if value == value else "nan"
    if issubclass(cls, set | frozenset):
        return frozenset(value)
    if (parts := children(value)) is not None:
        return "parts", tuple(parts)
    return id(value)


def replaced(value: Any, path: Path, new: Any) -> Any:
    """A shallow copy of `value` with `new` at `path`."""
    if not path:
        return new
    key, parts = path[0], children(value)
    assert parts is not None
    part = replaced(parts[key], path[1:], new)
    if type(value) is Shadow:
        body = body_of(value)
        return Shadow(Body(body.world, body.cls, {**parts, key: part}))
    return with_part(value if isinstance(value, tuple) else copy.copy(value), key, part)


def with_part(value: Any, key: Any, part: Any) -> Any:
    """`value` with one part set; in place, unless it is a tuple."""
    if isinstance(value, tuple):
        parts = [*value[:key], part, *value[key + 1 :]]
        return value._make(parts) if hasattr(value, "_make") else tuple(parts)
    if isinstance(value, dict | list | deque):
        value[key] = part
    else:
        object.__setattr__(value, key, part)
    return value


def at(value: Any, path: Path) -> Any:
    """What lies at `path`; None if nothing does."""
    for key in path:
        if key == PRESENT and children(value) is None:
            value = value is not None
        elif type(value) in (Traced, np.ndarray):  # a list may have become an array
            value = value[key] if isinstance(key, int) and value.ndim and key < len(value) else None
        else:
            value = (children(value) or {}).get(key)
    return value


def overlap(a: Any, b: Any) -> bool:
    """Whether a change made in place to one could show in the other."""

    def changeable(value: Any) -> list[Any]:
        parts = (part.slots if type(part) is Traced else part for _, part in walk(value))
        return [
            part
            for part in parts
            if _is_array(part) or (children(part) is not None and not isinstance(part, tuple))
        ]

    ours = changeable(a)
    theirs = changeable(b) if ours else []
    return any(
        x is y or (_is_array(x) and _is_array(y) and np.shares_memory(x, y)) for x in ours for y in theirs
    )


def _is_array(value: Any) -> bool:
    return type(value) is np.ndarray and value.ndim > 0
