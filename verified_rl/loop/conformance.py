"""Checks a traced loop against the real environment and the real policies, on sampled steps."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from verified_rl.arrays import Floats
from verified_rl.bounds.interval import Bounds, enclose
from verified_rl.errors import MismatchError, OutsideAssumptions
from verified_rl.loop.parts import RealPlant
from verified_rl.loop.ranges import Range, hull
from verified_rl.loop.system import System, action_signals


def check_conformance(system: System, *, runs: int = 3, steps: int = 2, seed: int = 0) -> int:
    """Raise a `MismatchError` unless each real step lies within the graph's bounds on that one step.

    The runs start in turn inside the initial set, near the plant's edges, and at a corner of the initial set.
    Gives the number of steps compared.
    """
    real = system.plant.real()
    if real is None:
        return 0
    rng = np.random.default_rng(seed)
    return sum(_check_run(system, real, start, rng, steps) for start in _starts(system, rng, runs))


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
    system: System, real: RealPlant, start: dict[str, float], rng: np.random.Generator, steps: int
) -> int:
    noise = [_sample(system.noise, rng, extreme=rng.random() < 0.3) for _ in range(steps + 1)]
    noise = system.plant.realisable(noise)
    point = np.array(list(start.values()))
    first = enclose(system.start, initial=(point, point))["state"]
    if not np.isfinite(first).all():
        return 0
    state = (first[0] + first[1]) / 2
    observations = real.reset(start, noise[0])
    _read(system, real, False, state)
    _compare(system, system.state_names, state, first, "at the start", start)
    for step in range(steps):
        drawn = np.array([noise[step][name] for name in system.noise])
        possible = (drawn, drawn) if real.forces_noise else hull(system.noise.values())
        bounds = enclose(system.step, state=(state, state), noise=possible)
        if not np.isfinite(bounds["next"]).all():  # the model claims nothing here
            return step
        before = dict(zip(system.plant.state_names, state.tolist(), strict=False))
        actions = _predict(system, observations, state)
        _compare_actions(system, actions, bounds["signals"], before)
        try:
            observations, terminated = real.step(actions, noise[step], noise[step + 1])
        except OutsideAssumptions:
            return step
        _read(system, real, terminated, state)
        _compare(system, system.state_names, state, bounds["next"], "one step", before)
        if terminated:
            return step + 1
    return steps


def _read(system: System, real: RealPlant, terminated: bool, state: Floats) -> None:
    """Write the plant's part of the state vector."""
    count, values = system.memory_start - 1, real.state()
    state[: count + 1] = [*(values[name] for name in system.state_names[:count]), terminated]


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
        _compare(system, list(signals), values, (bounds[0][places], bounds[1][places]), "chosen", before)


def _compare(
    system: System, names: Sequence[str], real: Floats, bounds: Bounds, when: str, at: Mapping[str, float]
) -> None:
    low, high = bounds
    room = system.plant.tolerance * (1 + np.abs(real))
    inside = (real >= low - room) & (real <= high + room)
    if not inside.all():
        index = int(np.argmin(inside))
        place = ", ".join(f"{name}={value:.6g}" for name, value in list(at.items())[:8])
        raise MismatchError(
            f"the model and the real program disagree on {names[index]!r}, {when} from {place}: it is really "
            f"{real[index]:.9g}, but {(low[index] + high[index]) / 2:.9g} in the model; "
            "make the model, or the code that is traced, match what runs"
        )
