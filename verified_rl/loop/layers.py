"""Plants that wrap another plant, and change what passes between it and the policies."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

from verified_rl.graph.tracer import Tracer
from verified_rl.loop.parts import Plant, RealPlant, Values
from verified_rl.loop.ranges import Range

Act = Callable[[Mapping[str, Any]], Mapping[str, Any]]


class Layer(Plant):
    """Passes everything through. A subclass overrides `seen` and `done`, for traced and real values alike."""

    def __init__(self, inner: Plant) -> None:
        self.inner = inner
        self.initial, self.noise, self.state_space = inner.initial, inner.noise, inner.state_space
        self.state_names, self.hidden_names = inner.state_names, inner.hidden_names
        self.observation_spaces, self.action_spaces = inner.observation_spaces, inner.action_spaces
        self.assumptions, self.undefined_when = inner.assumptions, inner.undefined_when
        self.precision, self.edges = inner.precision, inner.edges
        self.tolerance, self.normalized = inner.tolerance, inner.normalized

    def seen(self, agent: str, observation: Any, noise: Mapping[str, Any]) -> Any:
        """What the agent sees of the inner plant's observation."""
        return observation

    def done(self, agent: str, action: Any, noise: Mapping[str, Any]) -> Any:
        """What the inner plant is given for the agent's action."""
        return action

    def starting_ranges(self, changes: Mapping[str, Range]) -> dict[str, Range]:
        return self.inner.starting_ranges(changes)

    def realisable(self, noise: list[dict[str, float]]) -> list[dict[str, float]]:
        return self.inner.realisable(noise)

    def start(self, initial: Values) -> Mapping[str, Any]:
        return self.inner.start(initial)

    def observe(self, state: Values, noise: Values) -> Mapping[str, Any]:
        return _each(self.seen, self.inner.observe(state, noise), noise)

    def step(self, state: Values, actions: Mapping[str, Any], noise: Values) -> tuple[Mapping[str, Any], Any]:
        return self.inner.step(state, _each(self.done, actions, noise), noise)

    def real(self) -> RealPlant | None:
        inner = self.inner.real()
        return None if inner is None else RealLayer(self, inner)


class RealLayer(RealPlant):
    def __init__(self, layer: Layer, inner: RealPlant) -> None:
        self._layer, self.inner = layer, inner
        self.forces_noise, self.is_environment = inner.forces_noise, inner.is_environment

    def see(
        self, observations: Mapping[str, Any], noise: Mapping[str, float], first: bool
    ) -> Mapping[str, Any]:
        return _each(self._layer.seen, observations, noise)

    def reset(self, initial: Mapping[str, float], noise: Mapping[str, float]) -> Mapping[str, Any]:
        return self.see(self.inner.reset(initial, noise), noise, True)

    def step(
        self, actions: Mapping[str, Any], noise: Mapping[str, float], next_noise: Mapping[str, float]
    ) -> tuple[Mapping[str, Any], bool]:
        observations, terminated = self.inner.step(_each(self._layer.done, actions, noise), noise, next_noise)
        return self.see(observations, next_noise, False), terminated

    def state(self) -> Mapping[str, float]:
        return self.inner.state()

    def render(self) -> Any:
        return self.inner.render()

    def play(self, act: Act, seed: int, limit: int) -> float | None:
        quiet, first = dict.fromkeys(self._layer.noise, 0.0), True

        def act_inside(observations: Mapping[str, Any]) -> Mapping[str, Any]:
            nonlocal first
            seen, first = self.see(observations, quiet, first), False
            return _each(self._layer.done, act(seen), quiet)

        return self.inner.play(act_inside, seed, limit)


class Normalized(Layer):
    """VecNormalize, with its statistics frozen."""

    def __init__(self, inner: Plant, normalization: Callable[[Any], Any]) -> None:
        super().__init__(inner)
        self._normalization, self.normalized = normalization, True

    def seen(self, agent: str, observation: Any, noise: Mapping[str, Any]) -> Any:
        return self._normalization(observation)


class Configured(Layer):
    """A plant with the initial ranges and the precision that `Verifiable` was given."""

    def __init__(self, inner: Plant, initial: Mapping[str, Range], precision: float | None = None) -> None:
        super().__init__(inner)
        self._changes = initial
        self.initial = {**inner.initial, **initial}
        self.precision = inner.precision if precision is None else precision

    def starting_ranges(self, changes: Mapping[str, Range]) -> dict[str, Range]:
        return self.inner.starting_ranges({**self._changes, **changes})


def _each(
    change: Callable[..., Any], by_agent: Mapping[str, Any], noise: Mapping[str, Any]
) -> dict[str, Any]:
    return {agent: change(agent, value, noise) for agent, value in by_agent.items()}


def sample_observations(plant: Plant) -> Mapping[str, Any]:
    """Each agent's traced observation, for its form alone."""
    names = [*plant.state_names, *plant.hidden_names, *plant.noise]
    values = dict(zip(names, Tracer().input("values", len(names)), strict=True))
    return plant.observe(values, values)
