"""Runs a real environment from a chosen start, under chosen noise."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from verified_rl.envs.copying import copies_of
from verified_rl.envs.interface import Interface, arrays_in, assembled, private_randomness, refilled
from verified_rl.envs.variables import Entry

from verified_rl.errors import OutsideAssumptions
from verified_rl.graph.concrete import evaluate
from verified_rl.graph.ir import Graph
from verified_rl.graph.traced import Traced
from verified_rl.graph.tracer import Tracer
from verified_rl.loop.layers import Act
from verified_rl.loop.parts import Plant, RealPlant
from verified_rl.tracing.draws import Draw, LegacyGenerator, Source


@dataclass
class Handles:
    """Where a plant's variables and noise lie in the real environment."""

    plant: Plant
    owners: Sequence[Any]
    interface: Interface
    entries: Mapping[str, Entry]
    kept_observations: Mapping[str, int] = field(default_factory=dict)
    """The variables that are entries of the last observation."""
    draws: Mapping[Draw, str | None] = field(default_factory=dict)
    _graphs: dict[tuple[str, ...], tuple[Graph, list[Traced]]] = field(default_factory=dict)

    def place(self, owners: Sequence[Any], initial: Mapping[str, float], noise: Mapping[str, float]) -> Any:
        """Move `owners`, which have just been reset, to a start. Gives the observations there.

        No environment has a method for those, so they come from the model.
        """
        names = [*self.plant.state_names, *self.plant.hidden_names]
        state = {name: initial[name] for name in names if name in initial}
        if len(state) < len(names):
            values, _ = self._evaluate(
                "start", initial, lambda each: [self.plant.start(each)[n] for n in names]
            )
            state = dict(zip(names, values.tolist(), strict=True))
        for name, entry in self.entries.items():
            entry.write(owners, state[name])
        spaces = dict(self.plant.observation_spaces)
        known = {**state, **self.read(owners), **{name: noise.get(name, 0.0) for name in self.plant.noise}}
        values, forms = self._evaluate(
            "observe",
            known,
            lambda each: [part for _, part in arrays_in(spaces, self.plant.observe(each, each))],
        )
        return assembled(spaces, refilled(forms, values))

    def read(self, owners: Sequence[Any]) -> dict[str, float]:
        return {name: entry.read(owners) for name, entry in self.entries.items()}

    def _evaluate(self, purpose: str, values: Mapping[str, float], trace: Any) -> tuple[Any, list[Traced]]:
        key = (purpose, *values)
        if key not in self._graphs:
            tracer = Tracer()
            parts = [
                tracer.lift(part)
                for part in trace(dict(zip(values, tracer.input("values", len(values)), strict=True)))
            ]
            slots = np.concatenate([part.slots.ravel() for part in parts])
            self._graphs[key] = tracer.graph(values=tracer.values(slots)), parts
        graph, parts = self._graphs[key]
        return evaluate(graph, values=[list(values.values())])["values"][0], parts


class RealEnvironment(RealPlant):
    def __init__(self, handles: Handles, forces_noise: bool) -> None:
        self._handles, self.forces_noise = handles, forces_noise
        self._owners, self._interface = copies_of(handles.owners), handles.interface
        self._observations: Mapping[str, Any] = {}
        if getattr(self._owners[-1], "render_mode", None) == "human":
            self._owners[-1].render_mode = None

    def reset(self, initial: Mapping[str, float], noise: Mapping[str, float]) -> Mapping[str, Any]:
        with private_randomness():
            self._interface.reset(self._owners[0], seed=0)
        self._observations = self._handles.place(self._owners, initial, noise)
        return self._observations

    def step(
        self, actions: Mapping[str, Any], noise: Mapping[str, float], next_noise: Mapping[str, float]
    ) -> tuple[Mapping[str, Any], bool]:
        spaces = self._handles.plant.action_spaces
        shaped = {
            agent: np.array(action).reshape(spaces[agent].shape)[()] for agent, action in actions.items()
        }
        forced = LegacyGenerator(_Forced(self._handles.draws, noise))
        generators = self._generators() if self._handles.draws else {}
        for owner, name in generators:
            vars(self._owners[owner])[name] = forced
        try:
            with private_randomness():
                self._observations, _, terminated, _ = self._interface.step(self._owners[0], shaped)
        finally:
            for (owner, name), generator in generators.items():
                vars(self._owners[owner])[name] = generator
        if not terminated and any(agent not in self._observations for agent in spaces):
            raise OutsideAssumptions("the environment gives no observation at its time limit")
        return self._observations, bool(terminated)

    def state(self) -> Mapping[str, float]:
        state = self._handles.read(self._owners)
        if kept := self._handles.kept_observations:
            parts = arrays_in(dict(self._handles.plant.observation_spaces), self._observations)
            entries = np.concatenate([np.ravel(part) for _, part in parts], dtype=np.float64)
            state |= {name: float(entries[index]) for name, index in kept.items()}
        return state

    def render(self) -> Any:
        return self._owners[0].render() if self._owners[-1].render_mode == "rgb_array" else None

    def play(self, act: Act, seed: int, limit: int) -> float | None:
        owners, total = copies_of(self._handles.owners), 0.0
        owners[-1].render_mode = None
        with private_randomness():
            observations = self._interface.reset(owners[0], seed=seed)
            for _ in range(limit):
                observations, reward, terminated, truncated = self._interface.step(
                    owners[0], act(observations)
                )
                total += float(reward)
                if terminated or truncated:
                    break
        return total

    def _generators(self) -> dict[tuple[int, str], Any]:
        own = {(len(self._owners) - 1, "_np_random"): vars(self._owners[-1]).get("_np_random")}
        held = {
            (i, name): value for i, owner in enumerate(self._owners) for name, value in vars(owner).items()
        }
        return own | {key: value for key, value in held.items() if isinstance(value, np.random.Generator)}


class _Forced(Source):
    def __init__(self, names: Mapping[Draw, str | None], noise: Mapping[str, float]) -> None:
        super().__init__(self._value)
        self._names, self._noise = names, noise

    def knows(self, draw: Draw) -> bool:
        return draw in self._names

    def _value(self, draw: Draw, forced: bool) -> float:
        name = self._names.get(draw)
        return draw.values.low if name is None else self._noise[name]
