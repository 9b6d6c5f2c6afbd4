"""Checks a traced loop against the real environment and the real policies, on sampled steps."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from verified_rl.arrays import Floats
from verified_rl.bounds.interval import Bounds, enclose
from verified_rl.errors import MismatchError
from verified_rl.graph.concrete import evaluate
from verified_rl.graph.ir import Graph
from verified_rl.graph.tracer import Tracer
from verified_rl.loop.parts import RealPlant
from verified_rl.loop.ranges import Range
from verified_rl.loop.system import System, action_signals

_TOLERANCE = 1e-9


def check_conformance(system: System, *, runs: int = 3, steps: int = 2, seed: int = 0) -> int:
    """Raise a `MismatchError` unless each real step lies within the graph's bounds on that one step.

    The runs start in turn inside the initial set, near the plant's edges, and at a corner of the initial set.
    Gives the number of steps compared.
    """
    real = system.plant.real()
    if real is None and not system.agents:
        return 0
    rng = np.random.default_rng(seed)
    world = _Modelled(system) if real is None else _Real(system, real)
    return sum(_check_run(system, world, start, rng, steps) for start in _starts(system, rng, runs))


def _starts(system: System, rng: np.random.Generator, runs: int) -> Iterator[dict[str, float]]:
    edges = system.plant.edges
    for run in range(runs):
        start = _sample(system.initial, rng, extreme=run % 3 == 2)
        if run % 3 == 1 and len(edges):
            for name, each in system.initial.items():
                if name in system.plant.state_names and not each.choices and each.low < each.high:
                    near = float(rng.choice(edges) * rng.choice([1.0, 0.99, 1.01]))
                    start[name] = near if rng.random() < 0.6 else start[name]
        yield start


def _sample(ranges: Mapping[str, Range], rng: np.random.Generator, *, extreme: bool) -> dict[str, float]:
    if extreme:
        return {name: each.high if rng.random() < 0.5 else each.low for name, each in ranges.items()}
    return {name: float(each.sample(rng, ())) for name, each in ranges.items()}


def _check_run(
    system: System, world: _Real | _Modelled, start: dict[str, float], rng: np.random.Generator, steps: int
) -> int:
    noise = [_sample(system.noise, rng, extreme=rng.random() < 0.3) for _ in range(steps + 1)]
    noise = system.plant.realisable(noise)
    point = np.array(list(start.values()))
    first = enclose(system.start, initial=(point, point))["state"]
    if not np.isfinite(first).all():
        return 0
    state = evaluate(system.start, initial=point[None])["state"][0]
    observations = world.reset(start, state, noise[0])
    _compare(system.state_names, state, first, "at the start", start)
    for step in range(steps):
        bounds = enclose(system.step, state=(state, state), noise=world.noise_bounds(noise[step]))
        if not np.isfinite(bounds["next"]).all():  # the model claims nothing here
            return step
        before = dict(zip(system.plant.state_names, state.tolist(), strict=False))
        following = state.copy()
        actions = _predict(system, observations, following)
        _compare_actions(system, actions, bounds["signals"], before)
        observations = world.step(actions, state, following, noise[step], noise[step + 1])
        _compare(system.state_names, following, bounds["next"], "one step", before)
        state = following
        if state[system.memory_start - 1]:
            return step + 1
    return steps


def _predict(system: System, observations: Mapping[str, Any], state: Floats) -> dict[str, Any]:
    """The real policies' actions. Their memories in `state` move on."""
    actions, offset = {}, system.memory_start
    for name, agent in system.agents.items():
        memory = state[offset : offset + len(agent.initial_memory)]
        actions[name], memory[:] = agent.predict(observations[name], memory.copy())
        offset += len(memory)
    return actions


def _compare_actions(
    system: System, actions: Mapping[str, Any], bounds: Bounds, before: Mapping[str, float]
) -> None:
    for agent, action in actions.items():
        signals = action_signals(agent, np.asarray(action, dtype=np.float64))
        places = [system.signal_names.index(name) for name in signals]
        values = np.array(list(signals.values()))
        _compare(list(signals), values, (bounds[0][places], bounds[1][places]), "chosen", before)


def _compare(names: Sequence[str], real: Floats, bounds: Bounds, when: str, at: Mapping[str, float]) -> None:
    low, high = bounds
    room = _TOLERANCE * (1 + np.abs(real))
    inside = (real >= low - room) & (real <= high + room)
    if not inside.all():
        index = int(np.argmin(inside))
        place = ", ".join(f"{name}={value:.6g}" for name, value in list(at.items())[:8])
        raise MismatchError(
            f"the model and the real program disagree on {names[index]!r}, {when} from {place}: it is really "
            f"{real[index]:.9g}, but {(low[index] + high[index]) / 2:.9g} in the model; "
            "make the model, or the code that is traced, match what runs"
        )


class _Real:
    """The real environment. It writes the plant's part of the state vector."""

    def __init__(self, system: System, real: RealPlant) -> None:
        self._system, self._real = system, real

    def noise_bounds(self, noise: Mapping[str, float]) -> tuple[list[float], list[float]]:
        ranges = self._system.noise
        if self._real.forces_noise:
            return [noise[name] for name in ranges], [noise[name] for name in ranges]
        return [each.low for each in ranges.values()], [each.high for each in ranges.values()]

    def reset(
        self, start: Mapping[str, float], state: Floats, noise: Mapping[str, float]
    ) -> Mapping[str, Any]:
        observations = self._real.reset(start, noise)
        self._read(state, False)
        return observations

    def step(
        self,
        actions: Mapping[str, Any],
        state: Floats,
        following: Floats,
        noise: Mapping[str, float],
        next_noise: Mapping[str, float],
    ) -> Mapping[str, Any]:
        observations, terminated = self._real.step(actions, noise, next_noise)
        self._read(following, terminated)
        return observations

    def _read(self, state: Floats, terminated: bool) -> None:
        count, values = self._system.memory_start - 1, self._real.state()
        state[: count + 1] = [*(values[name] for name in self._system.state_names[:count]), terminated]


class _Modelled:
    """Stands in where there is no real environment, so that the policies are still checked."""

    def __init__(self, system: System) -> None:
        self._system, self._count = system, system.memory_start
        tracer = Tracer()
        state = dict(zip(system.state_names, tracer.input("state", self._count - 1), strict=False))
        noise = dict(zip(system.noise, tracer.input("noise", len(system.noise)), strict=True))
        self._seen = system.plant.observe(state, noise)
        parts = {
            f"{agent}/{key}": part
            for agent, seen in self._seen.items()
            for key, part in (seen if isinstance(seen, Mapping) else {"": seen}).items()
        }
        self._observer: Graph = tracer.graph(**parts)

    def noise_bounds(self, noise: Mapping[str, float]) -> tuple[list[float], list[float]]:
        return [noise[name] for name in self._system.noise], [noise[name] for name in self._system.noise]

    def reset(
        self, start: Mapping[str, float], state: Floats, noise: Mapping[str, float]
    ) -> Mapping[str, Any]:
        return self._observe(state, noise)

    def step(
        self,
        actions: Mapping[str, Any],
        state: Floats,
        following: Floats,
        noise: Mapping[str, float],
        next_noise: Mapping[str, float],
    ) -> Mapping[str, Any]:
        moved = evaluate(self._system.step, state=state[None], noise=[self.noise_bounds(noise)[0]])["next"][0]
        following[: self._count] = moved[: self._count]
        return self._observe(following, next_noise)

    def _observe(self, state: Floats, noise: Mapping[str, float]) -> Mapping[str, Any]:
        values = evaluate(
            self._observer, state=state[None, : self._count - 1], noise=[self.noise_bounds(noise)[0]]
        )

        def real(name: str, traced: Any) -> Any:
            return values[name].reshape(traced.shape).astype(traced.dtype)

        return {
            agent: {key: real(f"{agent}/{key}", part) for key, part in seen.items()}
            if isinstance(seen, Mapping)
            else real(f"{agent}/", seen)
            for agent, seen in self._seen.items()
        }
