"""A private copy, for one path, of everything that traced code can reach."""

from __future__ import annotations

import copy
import logging
import random
from collections import deque
from collections.abc import Callable, Mapping, Sequence
from enum import Enum
from functools import partial
from types import BuiltinFunctionType, FunctionType, MethodType, ModuleType, NoneType
from typing import Any

import gymnasium
import numpy as np
from gymnasium.utils import seeding

from verified_rl.graph.traced import Traced
from verified_rl.tracing import draws, spaces, statements, substitutes, texts
from verified_rl.tracing.helpers import Helper
from verified_rl.tracing.paths import SANDBOXED, Explorer
from verified_rl.tracing.shadows import Body, Log, Namespace, Opaque, Shadow, attributes_of, body_of
from verified_rl.tracing.trees import Optional, fingerprint, is_plain_class, is_users

Key = tuple[int, str]
"""An attribute of one of the owners: the owner's place among them, and the name."""

_IMMUTABLE = (NoneType, int, float, str, bytes, np.generic, np.dtype, range, slice, Enum, type(...))
_PURE = {"abc", "bisect", "builtins", "collections", "contextlib", "copy", "dataclasses", "enum", "functools"}
_PURE |= {"itertools", "numbers", "operator", "types", "typing"}
_SILENT = ("warnings", "logging", "gymnasium.logger")
_GENERATORS = {
    np.random.Generator: draws.Generator,
    np.random.RandomState: draws.LegacyGenerator,
    random.Random: draws.PythonGenerator,
}


class World:
    """Translates real things into stand-ins, and notices what is done to them.

    The `owners` are the objects whose attributes may change. `given` overrides some of those attributes,
    and `pinned` also overrides whatever is assigned to them.
    """

    def __init__(
        self,
        explorer: Explorer,
        owners: Sequence[Any] = (),
        given: Mapping[Key, Any] | None = None,
        source: draws.Source | None = None,
        pinned: Mapping[Key, Any] | None = None,
    ) -> None:
        self.explorer, self.tracer, self.source, self._pinned = (
            explorer,
            explorer.tracer,
            source,
            pinned or {},
        )
        self.builtins = substitutes.builtins_for(self.translate, partial(Opaque, self))
        self.builtins[statements.JOIN] = partial(statements.join, self)
        self.builtins[texts.TRACER] = self.tracer
        self.globals: dict[int, dict[str, Any]] = {}
        self.first_reads: dict[Key, dict[Any, Any] | None] = {}
        """The attributes that were read before they were assigned, each with its fingerprint at that time."""
        self.assignments: set[Key] = set()
        self.settled_optionals = 0
        """How many were found to be None or a number. They stay so, which is right on one path only."""
        self._copies: dict[int, tuple[Any, Any]] = {}
        self._watched: dict[Any, tuple[str, Callable[[], Any], dict[Any, Any]]] = {}
        self.owners = [
            Shadow(Body(self, type(each), attributes_of(each), i)) for i, each in enumerate(owners)
        ]
        self._copies.update(
            {id(real): (real, shadow) for real, shadow in zip(owners, self.owners, strict=True)}
        )
        for (owner, name), value in (given or {}).items():
            body_of(self.owners[owner]).source[name] = value

    def translate(self, value: Any) -> Any:
        if issubclass(type(value), _IMMUTABLE):
            return value
        if id(value) not in self._copies:
            made = self._stand_in(value)
            self._copies[id(value)] = value, made
            self._copies[id(made)] = made, made
        return self._copies[id(value)][1]

    def outer(self, name: str, value: Any, holder: Any = None) -> Any:
        """Translate what no trace may change. It may be the attribute of `holder` that ends `name`."""
        made = self.translate(value)
        if not callable(value) or type(made) is Shadow:
            read = (lambda: value) if holder is None else partial(getattr, holder, name.rpartition(".")[2])
            self.explorer.outer_reads[name, id(value)] = name, read
            self.watch(name, lambda: made, id(made))
        return made

    def watch(self, name: str, read: Callable[[], Any], key: Any) -> None:
        if key not in self._watched:
            self._watched[key] = name, read, fingerprint(read())

    def held(self, key: Key) -> Any:
        return body_of(self.owners[key[0]]).loaded[key[1]]

    def reachable(self) -> dict[Key, Any]:
        """All that has been touched, and that code might change. What no owner holds has a negative key."""
        outer = {(-1 - i, name): read() for i, (name, read, _) in enumerate(self._watched.values())}
        return outer | {key: self.held(key) for key in self._touched()}

    def changes(self) -> dict[Key, dict[Any, Any]]:
        """The fingerprint of each of the owners' attributes that was assigned or changed.

        A change to anything else is refused.
        """
        for name, read, before in self._watched.values():
            if fingerprint(read()) != before:
                raise self.tracer.refuse(f"the code changes {name}, which is no part of the state")
        now = {key: fingerprint(self.held(key)) for key in self._touched()}
        return {
            key: mark for key, mark in now.items() if key in self.assignments or mark != self.first_reads[key]
        }

    def generator(self, forced: bool, kind: type[draws.Generator] = draws.Generator) -> Any:
        return (
            kind(self.source, forced) if self.source else Opaque(self, "random numbers cannot be drawn here")
        )

    def special(self, body: Body, name: str) -> Any:
        """An environment's attributes that mean something else in a trace; else NotImplemented."""
        if name in ("np_random", "_np_random"):
            return self.generator(body.owner is not None, draws.LegacyGenerator)
        return {"render": substitutes.ignore, "render_mode": None}.get(name, NotImplemented)

    def attribute(self, body: Body, name: str, value: Any) -> Any:
        made = self.translate(value)
        if body.owner is not None:
            made = self.generator(True) if type(made) is draws.Generator else made
            self.first_reads[body.owner, name] = fingerprint(made)
        elif body.is_environment:
            self.explorer.foreign_reads.add((body.cls, name))
            self.explorer.outer_reads[name, id(value)] = f"{body.cls.__name__}.{name}", lambda: value
            self.watch(f"{body.cls.__name__}.{name}", lambda: body.loaded.get(name, made), (id(body), name))
        return made

    def note_absence(self, body: Body, name: str) -> None:
        if body.owner is not None:
            self.first_reads.setdefault((body.owner, name), None)
        elif body.is_environment:
            self.explorer.foreign_reads.add((body.cls, name))

    def assigned(self, body: Body, name: str, value: Any) -> Any:
        if body.owner is None:
            raise self.tracer.refuse(
                f"the code changes {body.cls.__name__}.{name}, which is no part of the state"
            )
        key = body.owner, name
        self.assignments.add(key)
        return self.translate(self._pinned[key]) if key in self._pinned else value

    def take_back(self, key: Key, loaded: Mapping[str, Any]) -> None:
        """Undo an assignment, given what the owner had loaded before it."""
        body, name = body_of(self.owners[key[0]]), key[1]
        if name in loaded:
            body.loaded[name] = loaded[name]
        elif self.first_reads.get(key) is not None:
            body.loaded[name] = self.translate(body.source.get(name, body.inherited(name)))
        else:
            del body.loaded[name]

    def _touched(self) -> list[Key]:
        return [(i, name) for i, owner in enumerate(self.owners) for name in body_of(owner).loaded]

    def _stand_in(self, value: Any) -> Any:
        cls = type(value)
        if cls is Traced:
            known = value.concrete() if value.ndim == 0 else None
            return value.copy() if known is None else known
        if cls is Optional:
            self.settled_optionals += 1
            return self.translate(value.value) if value.present else None
        if cls is np.ndarray:
            return self.tracer.lift(value) if value.dtype.kind in "biuf" else value.copy()
        if issubclass(cls, list | tuple | deque | dict | set | frozenset):
            return self._container(value)
        if cls is Shadow:
            old = body_of(value)
            if old.owner is not None:
                return self.owners[old.owner]
            return Shadow(Body(self, old.cls, {**old.source, **old.loaded}))
        if cls is spaces.SpaceShadow or issubclass(cls, gymnasium.Space):
            return spaces.SpaceShadow(self, value.space if cls is spaces.SpaceShadow else value)
        if cls in (Opaque, Log):
            return cls(self, value._reason)
        if cls in (Namespace, Helper):
            return self.translate(value.stands_for)
        if cls in _GENERATORS or issubclass(cls, draws.Generator):
            return self.generator(False, _GENERATORS.get(cls, cls))
        if issubclass(cls, ModuleType):
            legacy = {np.random: draws.LegacyGenerator, random: draws.PythonGenerator}.get(value)
            return self.generator(False, legacy) if legacy else Namespace(self, value)
        if issubclass(cls, type):
            if value in (float, int) or (
                issubclass(value, np.number | np.bool_) and value.__name__ in np.sctypeDict
            ):
                return substitutes.cast_to(value)
            if value in _GENERATORS:
                return lambda seed=None: self.generator(False, _GENERATORS[value])
            traced = issubclass(value, gymnasium.Space) or (is_plain_class(value) and is_users(value))
            return Namespace(self, value) if traced else value
        if is_plain_class(cls):
            return Shadow(Body(self, cls, attributes_of(value)))
        if issubclass(cls, logging.Logger):
            return self.translate(logging)
        if cls.__module__.startswith(("verified_rl.graph", "verified_rl.tracing")):
            return value
        return self._function(value) if callable(value) else self._opaque(cls)

    def _container(self, value: Any) -> Any:
        if isinstance(value, set | frozenset):
            return substitutes.Members(value)
        if isinstance(value, tuple):
            parts = map(self.translate, value)
            return value._make(parts) if hasattr(value, "_make") else tuple(parts)
        made = substitutes.Table(value) if type(value) is dict else copy.copy(value)
        self._copies[id(value)] = value, made  # it may hold itself
        for key, part in value.items() if isinstance(value, dict) else enumerate(value):
            made[key] = self.translate(part)
        return made

    def _function(self, function: Any) -> Any:
        if isinstance(function, partial):
            return partial(
                *self.translate((function.func, *function.args)), **self.translate(function.keywords)
            )
        instance = getattr(function, "__self__", None)
        if isinstance(function, MethodType) and is_users(function.__func__):
            bound = self.outer(f"the object of the stored method {function.__name__}", instance)
            return MethodType(self.translate(function.__func__), bound)
        if instance is not None and not isinstance(instance, ModuleType):
            if (
                isinstance(instance, type)
                or type(instance) in _GENERATORS
                or isinstance(instance, gymnasium.Space)
            ):
                return getattr(self.translate(instance), function.__name__)
            return self._opaque(function)
        if function is logging.getLogger:
            return lambda name=None: self.translate(logging)
        if function is seeding.np_random:
            return lambda seed=None: (self.generator(False), seed)
        if function is gymnasium.spaces.flatten:
            return partial(spaces.flatten, self.tracer)
        module = "numpy" if isinstance(function, np.ufunc) else getattr(function, "__module__", None) or ""
        library = module.partition(".")[0].lstrip("_")
        if module.lstrip("_").startswith(_SILENT):
            return substitutes.ignore
        if module.startswith("numpy.random"):
            return getattr(self.translate(np.random), function.__name__)
        if library in ("numpy", "scipy") and hasattr(function, "__name__"):
            return substitutes.LibraryFunction(self.tracer, function)
        if library == "math":
            return partial(substitutes.call_math, self.tracer, function)
        if isinstance(function, BuiltinFunctionType) and library == "builtins":
            return self.builtins.get(function.__name__, function)
        if library in _PURE or module.startswith(
            ("verified_rl.graph", "verified_rl.tracing", "gymnasium.spaces")
        ):
            return function
        if isinstance(function, FunctionType) and (is_users(function) or SANDBOXED in function.__globals__):
            return Helper(self, function)
        return (
            self.translate(function.__wrapped__)
            if hasattr(function, "__wrapped__")
            else self._opaque(function)
        )

    def _opaque(self, thing: Any) -> Opaque:
        thing = thing if hasattr(thing, "__qualname__") else type(thing)
        return Opaque(self, f"{getattr(thing, '__module__', '')}.{thing.__qualname__} cannot be traced")
