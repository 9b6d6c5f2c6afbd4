"""Leaves agents free: their actions become noise, so that a proof covers whatever they do."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
from gymnasium import spaces

from verified_rl.errors import UnsupportedError, VerifiedRLError
from verified_rl.loop.layers import Act, Layer, RealLayer
from verified_rl.loop.parts import Plant, RealPlant, Values
from verified_rl.loop.ranges import Range
from verified_rl.loop.system import qualified


def with_free_agents(plant: Plant, names: Iterable[str]) -> Plant:
    """`plant` as the other agents see it when the agents `names` may take any action at every step."""
    free = {name: _FreeAction(name, plant) for name in names}
    return _FreePlant(plant, free) if free else plant


class _FreeAction:
    """One agent's action, put together from noise."""

    def __init__(self, agent: str, plant: Plant) -> None:
        if agent not in plant.action_spaces:
            known = ", ".join(plant.action_spaces)
            raise VerifiedRLError(f"the policies name {agent!r}, which is no agent; use {known}")
        self._space = plant.action_spaces[agent]
        entries = _entries(agent, self._space)
        labels = ["action"] if len(entries) == 1 else [f"action[{index}]" for index in range(len(entries))]
        self.noise = {qualified(agent, label): each for label, each in zip(labels, entries, strict=True)}

    def traced(self, noise: Values) -> Any:
        entries: Any = np.stack([noise[name] for name in self.noise]).reshape(self._space.shape)
        if self._space.dtype.kind == "f":
            return entries.astype(self._space.dtype)
        for slot, each in zip(entries.slots.flat, self.noise.values(), strict=True):
            entries.tracer.domains[int(slot)] = frozenset(each.choices or [each.low])
        return entries.tracer.values(entries.slots, self._space.dtype)  # whole already, so no rounding

    def real(self, noise: Mapping[str, float]) -> Any:
        return np.array([noise[name] for name in self.noise], self._space.dtype).reshape(self._space.shape)[
            ()
        ]


def _entries(agent: str, space: Any) -> list[Range]:
    if isinstance(space, spaces.Discrete):
        bounds = [(space.start, space.start + space.n - 1)]
    elif isinstance(space, spaces.MultiDiscrete):
        bounds = list(zip(space.start.flat, (space.start + space.nvec - 1).flat, strict=True))
    elif isinstance(space, spaces.MultiBinary):
        bounds = [(0, 1)] * int(np.prod(space.shape))
    elif isinstance(space, spaces.Box) and space.is_bounded():
        bounds = list(zip(space.low.flat, space.high.flat, strict=True))
    else:
        raise UnsupportedError(
            f"{agent or 'the agent'} cannot be left free with the action space {space}: "
            "give it a policy, or a discrete or bounded action space"
        )
    if space.dtype.kind == "f":
        return [Range(float(low), float(high)) for low, high in bounds]
    return [Range.parse(agent, set(range(int(low), int(high) + 1))) for low, high in bounds]


class _FreePlant(Layer):
    def __init__(self, inner: Plant, free: Mapping[str, _FreeAction]) -> None:
        super().__init__(inner)
        self._free = free
        self.noise = {**inner.noise, **{k: v for action in free.values() for k, v in action.noise.items()}}
        self.observation_spaces = _without(inner.observation_spaces, free)
        self.action_spaces = _without(inner.action_spaces, free)

    def observe(self, state: Values, noise: Values) -> Mapping[str, Any]:
        return _without(self.inner.observe(state, noise), self._free)

    def step(self, state: Values, actions: Mapping[str, Any], noise: Values) -> tuple[Mapping[str, Any], Any]:
        chosen = {name: action.traced(noise) for name, action in self._free.items()}
        return self.inner.step(state, {**actions, **chosen}, noise)

    def real(self) -> RealPlant | None:
        inner = self.inner.real()
        return None if inner is None else _RealFreePlant(self, inner, self._free)


class _RealFreePlant(RealLayer):
    def __init__(self, layer: Layer, inner: RealPlant, free: Mapping[str, _FreeAction]) -> None:
        super().__init__(layer, inner)
        self._free = free

    def see(
        self, observations: Mapping[str, Any], noise: Mapping[str, float], first: bool
    ) -> Mapping[str, Any]:
        return _without(observations, self._free)

    def step(
        self, actions: Mapping[str, Any], noise: Mapping[str, float], next_noise: Mapping[str, float]
    ) -> tuple[Mapping[str, Any], bool]:
        chosen = {name: action.real(noise) for name, action in self._free.items()}
        return super().step({**actions, **chosen}, noise, next_noise)

    def play(self, act: Act, seed: int, limit: int) -> float | None:
        return None  # an ordinary episode has no actions for the free agents


def _without(by_agent: Mapping[str, Any], agents: Mapping[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in by_agent.items() if name not in agents}
