"""Bounded errors of sensors and actuators."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
from gymnasium import spaces

from verified_rl.errors import VerifiedRLError
from verified_rl.loop.layers import Layer, sample_observations
from verified_rl.loop.parts import SOLE_AGENT, Plant
from verified_rl.loop.ranges import Range
from verified_rl.loop.system import qualified


def disturbed(plant: Plant, observation_noise: Any, action_noise: Any) -> Plant:
    """`plant`, with errors up to a number, one for each entry, or a dict of those by agent or key."""
    if observation_noise is None and action_noise is None:
        return plant
    return _Disturbed(plant, observation_noise, action_noise)


class _Disturbed(Layer):
    def __init__(self, inner: Plant, observation_noise: Any, action_noise: Any) -> None:
        super().__init__(inner)
        self.noise = dict(inner.noise)
        self._ranges: dict[str, Range] = {}
        if observation_noise is not None:
            for agent, observation in _select(
                sample_observations(inner), observation_noise, "observation_noise"
            ):
                self._declare(qualified(agent, "observation_noise"), *observation)
        if action_noise is not None:
            for agent, (space, bound) in _select(inner.action_spaces, action_noise, "action_noise"):
                if not isinstance(space, spaces.Box):
                    raise VerifiedRLError(f"action_noise needs a Box action_space, but that is {space}")
                self._declare(qualified(agent, "action_noise"), space, bound)
        self.noise |= self._ranges

    def seen(self, agent: str, observation: Any, noise: Mapping[str, Any]) -> Any:
        return self._add(qualified(agent, "observation_noise"), observation, noise)

    def done(self, agent: str, action: Any, noise: Mapping[str, Any]) -> Any:
        return self._add(qualified(agent, "action_noise"), action, noise)

    def _declare(self, name: str, like: Any, bound: Any) -> None:
        if isinstance(like, Mapping):
            for key, part in _select(like, bound, name):
                self._declare(f"{name}.{key}", *part)
            return
        if like.dtype.kind != "f":
            raise VerifiedRLError(f"{name} cannot be added to whole numbers: leave it out")
        try:
            bounds = np.broadcast_to(np.asarray(bound, dtype=np.float64), like.shape).flatten()
        except (TypeError, ValueError):
            raise VerifiedRLError(
                f"{name} is {bound!r:.60}: give one bound, or an array of the shape {like.shape} that the "
                "environment has before its wrappers"
            ) from None
        if not (np.isfinite(bounds) & (bounds >= 0)).all():
            raise VerifiedRLError(f"{name} is {bound!r:.60}: give the largest error, finite and not negative")
        self._ranges |= {f"{name}[{i}]": Range(-size, size) for i, size in enumerate(bounds.tolist()) if size}

    def _add(self, name: str, value: Any, noise: Mapping[str, Any]) -> Any:
        if isinstance(value, Mapping):
            return {key: self._add(f"{name}.{key}", part, noise) for key, part in value.items()}
        if not any(label.startswith(f"{name}[") for label in self._ranges):
            return value
        entries = value.flatten().astype(np.float64)
        for index in range(len(entries)):
            if f"{name}[{index}]" in self._ranges:
                entries[index] = entries[index] + noise[f"{name}[{index}]"]
        return entries.reshape(value.shape).astype(value.dtype)


def _select(parts: Mapping[str, Any], bound: Any, name: str) -> list[tuple[str, tuple[Any, Any]]]:
    """Each part with its bound. A dict of bounds picks among the parts."""
    if not isinstance(bound, Mapping) or list(parts) == [SOLE_AGENT]:
        return [(key, (part, bound)) for key, part in parts.items()]
    for key in bound:
        if key not in parts:
            raise VerifiedRLError(f"{name} names {key!r}, which is unknown; use {', '.join(parts)}")
    return [(key, (parts[key], each)) for key, each in bound.items()]
