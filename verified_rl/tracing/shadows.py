"""Stand-ins for objects, classes and modules, which keep traced code from changing the real ones."""

from __future__ import annotations

import copyreg
import sys
from functools import cached_property
from types import FunctionType, MemberDescriptorType, MethodType, ModuleType
from typing import TYPE_CHECKING, Any

import gymnasium

from verified_rl.graph.traced import apply_numpy
from verified_rl.tracing.paths import SANDBOXED

if TYPE_CHECKING:
    from verified_rl.tracing.world import World

_MISSING = object()
_OPERATORS = "call getitem setitem len iter contains add radd sub rsub mul rmul truediv neg abs matmul lt gt"


def attributes_of(instance: Any) -> dict[str, Any]:
    slots = copyreg._slotnames(type(instance))  # type: ignore[attr-defined]
    in_slots = {name: getattr(instance, name) for name in slots if hasattr(instance, name)}
    return {**getattr(instance, "__dict__", {}), **in_slots}


def stored(instance: Any, name: str) -> Any:
    """An attribute of the instance or its class, but no property; None if there is none."""
    computed = isinstance(getattr(type(instance), name, None), property | cached_property)
    return (
        None if computed and name not in getattr(instance, "__dict__", ()) else getattr(instance, name, None)
    )


class Body:
    """What a `Shadow` is made of. An environment's attributes are watched one by one, as they are used."""

    def __init__(self, world: World, cls: type, source: dict[str, Any], owner: int | None = None) -> None:
        self.world, self.cls, self.source, self.owner = world, cls, source, owner
        self.loaded: dict[str, Any] = {}
        self.is_environment = owner is not None or hasattr(cls, "unwrapped")

    def attributes(self) -> dict[str, Any]:
        return {name: self.load(name) for name in {**self.source, **self.loaded}}

    def load(self, name: str, default: Any = None) -> Any:
        if name not in self.loaded:
            self.loaded[name] = self.world.attribute(self, name, self.source.get(name, default))
        return self.loaded[name]

    def inherited(self, name: str, after: type | None = None) -> Any:
        classes = self.cls.__mro__[self.cls.__mro__.index(after) + 1 if after else 0 :]
        return next((vars(cls)[name] for cls in classes if name in vars(cls)), _MISSING)

    def bind(self, shadow: Shadow, name: str, found: Any) -> Any:
        translate = self.world.translate
        if isinstance(found, FunctionType):
            return MethodType(translate(found), shadow)
        if isinstance(found, property | cached_property):
            return translate(found.fget if isinstance(found, property) else found.func)(shadow)
        if isinstance(found, staticmethod):
            return translate(found.__func__)
        if isinstance(found, classmethod):
            return MethodType(translate(found.__func__), translate(self.cls))
        if found is object.__init__:
            return lambda: None
        if hasattr(found, "__wrapped__"):
            return self.bind(shadow, name, found.__wrapped__)
        if found is _MISSING or isinstance(found, MemberDescriptorType):
            self.world.note_absence(self, name)
            raise AttributeError(f"{self.cls.__name__!r} object has no attribute {name!r}")
        if hasattr(type(found), "__get__"):
            raise self.world.tracer.refuse(f"{self.cls.__name__}.{name} cannot be traced")
        if self.is_environment:
            return self.load(name, found)
        return self.world.outer(f"{self.cls.__name__}.{name}", found, self.cls)


class Shadow:
    """An object whose methods are traced, and whose attributes are copies."""

    __slots__ = ("_body",)

    def __init__(self, body: Body) -> None:
        object.__setattr__(self, "_body", body)

    def __getattribute__(self, name: str) -> Any:
        body = body_of(self)
        if name == "__class__":  # `isinstance` needs the real class, but traced code could change it
            return body.world.translate(body.cls) if SANDBOXED in sys._getframe(1).f_globals else body.cls
        if body.is_environment and (special := body.world.special(body, name)) is not NotImplemented:
            return special
        found = body.inherited(name)
        if not isinstance(found, property) and (name in body.loaded or name in body.source):
            return body.load(name)
        if found is _MISSING and (fallback := body.inherited("__getattr__")) is not _MISSING:
            return body.bind(self, "__getattr__", fallback)(name)
        return body.bind(self, name, found)

    def __setattr__(self, name: str, value: Any) -> None:
        body = body_of(self)
        found = body.inherited(name)
        if isinstance(found, property):
            body.world.translate(found.fset)(self, value)
        else:
            body.loaded[name] = body.world.assigned(body, name, value) if body.is_environment else value

    def __iadd__(self, other: Any) -> Any:
        return self.__iadd__(other) if hasattr(body_of(self).cls, "__iadd__") else NotImplemented

    def __isub__(self, other: Any) -> Any:
        return self.__isub__(other) if hasattr(body_of(self).cls, "__isub__") else NotImplemented

    def __imul__(self, other: Any) -> Any:
        return self.__imul__(other) if hasattr(body_of(self).cls, "__imul__") else NotImplemented

    def __bool__(self) -> bool:
        body = body_of(self)
        name = next((name for name in ("__bool__", "__len__") if hasattr(body.cls, name)), None)
        return name is None or bool(getattr(self, name)())

    def __eq__(self, other: object) -> Any:
        body = body_of(self)
        found = body.inherited("__eq__")
        return body.bind(self, "__eq__", found)(other) if isinstance(found, FunctionType) else self is other

    def __repr__(self) -> str:
        body = body_of(self)
        return path.text() if (path := body.world.tracer.path) else f"a {body.cls.__name__}"

    def __format__(self, spec: str) -> str:
        return repr(self)

    def __hash__(self) -> int:
        body = body_of(self)
        return id(self) if body.inherited("__hash__") is object.__hash__ else self.__hash__()


def _forward(name: str) -> None:
    setattr(Shadow, name, lambda self, *args, **kwargs: getattr(self, name)(*args, **kwargs))


for _name in _OPERATORS.split():
    _forward(f"__{_name}__")


def body_of(shadow: Shadow) -> Body:
    return object.__getattribute__(shadow, "_body")


class Parent:
    """What `super()` gives."""

    def __init__(self, cls: type, shadow: Shadow) -> None:
        object.__setattr__(self, "_of", (cls, shadow))

    def __getattribute__(self, name: str) -> Any:
        cls, shadow = object.__getattribute__(self, "_of")
        return body_of(shadow).bind(shadow, name, body_of(shadow).inherited(name, cls))


class Namespace:
    """A module or a user's class."""

    def __init__(self, world: World, real: ModuleType | type) -> None:
        vars(self).update(_world=world, stands_for=real)

    def __getattr__(self, name: str) -> Any:
        real = self.stands_for
        return self._world.outer(f"{real.__name__}.{name}", getattr(real, name), real)

    def __setattr__(self, name: str, value: Any) -> None:
        raise self._world.tracer.refuse(
            f"{self.stands_for.__name__}.{name} is changed: keep state on the instance"
        )

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        cls = self.stands_for
        if isinstance(cls, type) and issubclass(cls, gymnasium.Space):  # whose `sample` is a draw
            return self._world.translate(apply_numpy(self._world.tracer, cls, args, kwargs))
        if getattr(getattr(cls, "__dataclass_params__", None), "frozen", False):
            return self._world.translate(cls(*args, **kwargs))
        instance: Any = Shadow(Body(self._world, cls, {}))
        instance.__init__(*args, **kwargs)
        return instance


class Opaque:
    """Something that cannot be traced. It may be passed around, but any use of it is refused."""

    _world: World
    _reason: str

    def __init__(self, world: World, reason: str) -> None:
        vars(self).update(_world=world, _reason=reason)

    def _refuse(self, *args: Any, **kwargs: Any) -> Any:
        raise self._world.tracer.refuse(self._reason)

    __getattr__ = __setattr__ = __call__ = __getitem__ = __setitem__ = _refuse
    __len__ = __iter__ = __bool__ = __contains__ = __eq__ = _refuse
    __hash__ = object.__hash__


class Log(Opaque):
    """A container that grows from step to step. It may be written to, but not read."""

    def _ignore(self, *args: Any, **kwargs: Any) -> None:
        return None

    append = appendleft = extend = add = update = clear = __setitem__ = _ignore
