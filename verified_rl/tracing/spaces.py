"""Gymnasium's spaces as traced code sees them."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
from gymnasium import spaces

from verified_rl.graph import kinds
from verified_rl.graph.traced import Traced
from verified_rl.graph.tracer import Tracer
from verified_rl.tracing.substitutes import cast_to

if TYPE_CHECKING:
    from verified_rl.tracing.world import World


def whole_values(space: Any) -> list[range] | None:
    """The values of each entry of a discrete space; None for any other."""
    if isinstance(space, spaces.Discrete):
        return [range(int(space.start), int(space.start + space.n))]
    if isinstance(space, spaces.MultiDiscrete):
        return [range(start, start + n) for start, n in zip(space.start.flat, space.nvec.flat, strict=True)]
    if isinstance(space, spaces.MultiBinary):
        return [range(2)] * int(np.prod(space.shape))
    return None


def bounds_of(space: Any) -> tuple[Any, ...]:
    if (entries := whole_values(space)) is None:
        return space.low, space.high
    return tuple(np.reshape([entry[end] for entry in entries], space.shape) for end in (0, -1))


class _Dtype:
    """A dtype whose `type` takes traced values."""

    def __init__(self, dtype: Any) -> None:
        self.dtype, self.type = dtype, cast_to(dtype.type)

    def __getattr__(self, name: str) -> Any:
        return getattr(self.dtype, name)

    def __eq__(self, other: object) -> bool:
        return bool(self.dtype == other)


class SpaceShadow:
    __slots__ = ("_world", "space")

    def __init__(self, world: World, space: Any) -> None:
        self._world, self.space = world, space

    @property  # type: ignore[misc]
    def __class__(self) -> type:
        return type(self.space)

    def __getattr__(self, name: str) -> Any:
        return self._world.outer(f"the space's {name}", getattr(self.space, name))

    @property
    def dtype(self) -> _Dtype:
        return _Dtype(self.space.dtype)

    def __getitem__(self, key: Any) -> Any:
        return self._world.translate(self.space[key])

    def items(self) -> Any:
        return [(key, self[key]) for key in self.space]

    def keys(self) -> Any:
        return self.space.keys()

    def seed(self, seed: Any = None) -> None:
        """Every sample is covered, whatever the seed."""

    def sample(self) -> Any:
        generator, (low, high) = self._world.generator(False), bounds_of(self.space)
        if self.space.dtype.kind != "f":
            return generator.integers(low, high, dtype=self.space.dtype, endpoint=True)
        if not self.space.is_bounded():
            raise self._world.tracer.refuse("a sample of an unbounded space has no bound; use uniform")
        return generator.uniform(low, high, self.space.shape).astype(self.space.dtype)

    def contains(self, value: Any) -> Any:
        if not isinstance(value, Traced):
            return self.space.contains(value)
        if value.shape != self.space.shape or not np.can_cast(value.dtype, self.space.dtype, "same_kind"):
            return False
        fits = any(np.can_cast(kind, self.space.dtype) for kind in kinds.strong(value.kinds))
        if isinstance(self.space, spaces.Box) and value.ndim and not fits:
            return False  # no float64 array is in a Box of float32
        domains = [value.tracer.domains.get(slot) for slot in value.slots.ravel().tolist()]
        entries = whole_values(self.space)
        if entries and all(
            domain and domain <= set(entry) for domain, entry in zip(domains, entries, strict=True)
        ):
            return True
        return bool(inside(value, self.space))

    __contains__ = contains


def inside(value: Traced, space: Any) -> Any:
    low, high = bounds_of(space)
    room = 0.5 if space.dtype.kind != "f" else 0.0
    entries = value.flatten()
    tests = [entries[i] >= bound - room for i, bound in enumerate(np.ravel(low)) if np.isfinite(bound)]
    tests += [entries[i] <= bound + room for i, bound in enumerate(np.ravel(high)) if np.isfinite(bound)]
    return np.all(value.tracer.lift([True, *tests]))


def flatten(tracer: Tracer, space: Any, value: Any) -> Any:
    """`gymnasium.spaces.flatten`."""
    space = space.space if type(space) is SpaceShadow else space
    if isinstance(space, spaces.Dict | spaces.Tuple):
        keys: Any = space.spaces if isinstance(space, spaces.Dict) else range(len(space))
        return np.concatenate([flatten(tracer, space[key], value[key]) for key in keys])
    x = tracer.lift(value).flatten()
    if isinstance(space, spaces.Discrete | spaces.MultiDiscrete):
        entries = whole_values(space) or []
        x = tracer.lift([x[i] == number for i, entry in enumerate(entries) for number in entry])
    elif not isinstance(space, spaces.Box | spaces.MultiBinary):
        raise tracer.refuse(f"the space {space} cannot be flattened in a trace")
    return x.astype(space.dtype)
