"""Dataclasses to and from strict JSON's types, guided by their annotations."""

from __future__ import annotations

import dataclasses
import math
import os
from collections.abc import Mapping
from enum import Enum
from functools import cache
from types import NoneType, UnionType
from typing import Any, get_args, get_origin, get_type_hints

from verified_rl.errors import VerifiedRLError

_NOT_FINITE = ("Infinity", "-Infinity", "NaN")
"""JSON has no such numbers. Python's `float` and JavaScript's `Number` both read these strings."""

_annotations = cache(get_type_hints)


def to_plain(value: Any) -> Any:
    """`value` as dicts, lists, strings, finite numbers, booleans and None."""
    if isinstance(value, float):
        if math.isfinite(value):
            return float(value)
        return "NaN" if math.isnan(value) else "Infinity" if value > 0 else "-Infinity"
    if isinstance(value, list | tuple):
        return [to_plain(item) for item in value]
    if isinstance(value, Mapping):
        return {str(key): to_plain(item) for key, item in value.items()}
    if isinstance(value, Enum):
        return value.value
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    if dataclasses.is_dataclass(value):
        return {each.name: to_plain(getattr(value, each.name)) for each in dataclasses.fields(value)}
    return to_plain(value.tolist()) if hasattr(value, "tolist") else value


def from_plain(kind: Any, value: Any) -> Any:
    """The inverse of `to_plain` for the type `kind`. Raises TypeError or ValueError if `value` is not one."""
    if kind is float:
        return float(value if value in _NOT_FINITE else _checked(value, int, float))
    origin, parts = get_origin(kind), get_args(kind)
    if origin is UnionType:
        (present,) = set(parts) - {NoneType}
        return None if value is None else from_plain(present, value)
    if origin is dict:
        return {key: from_plain(parts[1], item) for key, item in _checked(value, dict).items()}
    if origin is list or (origin is tuple and parts[-1] is ...):
        return origin(from_plain(parts[0], item) for item in _checked(value, list))
    if origin is tuple:
        return tuple(from_plain(part, item) for part, item in zip(parts, _checked(value, list), strict=True))
    if kind is Any:
        return _untyped(value)
    if issubclass(kind, Enum):
        return kind(value)
    if hasattr(kind, "__dataclass_fields__"):
        given, fields = _checked(value, dict), _annotations(kind)
        return kind(**{name: from_plain(fields[name], given[name]) for name in fields if name in given})
    return _checked(value, kind)


def check_version(stored: Any, newest: int, what: str) -> None:
    """Refuse what has no version, or one that only a later release can read."""
    version = stored.get("version") if isinstance(stored, Mapping) else None
    if not isinstance(version, int) or version < 1:
        raise VerifiedRLError(f"this is not a {what} that verified-rl stored: it has no format version")
    if version > newest:
        raise VerifiedRLError(
            f"this {what} has format version {version}, but this release reads up to {newest}: "
            "upgrade verified-rl"
        )


def _untyped(value: Any) -> Any:
    if isinstance(value, list):
        return [_untyped(item) for item in value]
    if isinstance(value, dict):
        return {key: _untyped(item) for key, item in value.items()}
    return float(value) if value in _NOT_FINITE else value


def _checked(value: Any, *kinds: type) -> Any:
    if not isinstance(value, kinds):
        raise TypeError(f"expected {kinds[-1].__name__}, found {type(value).__name__}")
    return value
