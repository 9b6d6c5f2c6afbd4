"""Runs a closed loop step by step: the real one, or its concrete model."""

from __future__ import annotations

import contextlib
import itertools
import math
import weakref
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from verified_rl.arrays import Floats, Ints
from verified_rl.errors import OutsideAssumptions
from verified_rl.graph.concrete import evaluate, simulate
from verified_rl.graph.ir import Graph
from verified_rl.loop.parts import RealPlant
from verified_rl.loop.system import System, action_signals

_LONGEST_STRETCH = 256
_idle_copies: weakref.WeakKeyDictionary[System, list[RealPlant]] = weakref.WeakKeyDictionary()


@dataclass(frozen=True, eq=False)
class Course:
    """All that fixes an endless run: its start, and rows of noise that repeat from row `loop` on."""

    initial: Floats
    noise: Floats
    loop: int
    end: float = math.inf
    """How many of its steps can be run, if the environment cannot draw the same noise over and over."""

    def rows(self, start: int, stop: int) -> Ints:
        """Which row of the noise each of these steps has."""
        steps = np.arange(start, stop)
        return np.where(steps < self.loop, steps, self.loop + (steps - self.loop) % self.period)

    def row(self, step: int) -> int:
        return step if step < self.loop else self.loop + (step - self.loop) % self.period

    @property
    def period(self) -> int:
        return len(self.noise) - self.loop

    def shortest(self) -> Course:
        """The same run, with its loop begun as early as it can be."""
        differs = np.flatnonzero((self.noise[: self.loop] != self.noise[self.period :]).any(axis=1))
        loop = int(differs[-1]) + 1 if len(differs) else 0
        return Course(self.initial, self.noise[: loop + self.period], loop)


class Step(NamedTuple):
    state: Floats
    signals: Floats
    noise: Floats


def named(names: Iterable[str], values: Floats) -> dict[str, float]:
    return dict(zip(names, values.tolist(), strict=False))


def first_state(system: System, initial: Floats) -> Floats:
    return evaluate(system.start, initial=initial[None])["state"][0]


def simulation_work(graph: Graph) -> float:
    """The work of one step of one run in a batch."""
    weights = sum(node.weight.size for node in graph.nodes if node.weight is not None)
    return (graph.slot_count + weights / 20 + 20) / 10_000


def model_steps(system: System, course: Course) -> Iterator[Step]:
    """The concrete model's steps, without end."""
    state, done = first_state(system, course.initial)[None], 0
    while True:
        noise = course.noise[None, course.rows(done, done + min(32 + done, _LONGEST_STRETCH))]
        signals, _ = simulate(system.step, state, noise, "signals")
        following, last = simulate(system.step, state, noise, "next")
        yield from map(Step, np.concatenate([state, following[0, :-1]]), signals[0], noise[0])
        state, done = last, done + noise.shape[1]


def real_steps(system: System, real: RealPlant, course: Course) -> Iterator[Step]:
    """The steps of the real environment under the real policies, for as long as it can go on."""
    with contextlib.suppress(OutsideAssumptions, ArithmeticError, ValueError, IndexError):
        yield from _real_steps(system, real, course)


def _real_steps(system: System, real: RealPlant, course: Course) -> Iterator[Step]:
    plant, agents = system.plant, system.agents
    plant_names = (*plant.state_names, *plant.hidden_names)
    ends = system.memory_start + np.cumsum([0, *(len(agent.initial_memory) for agent in agents.values())])
    memories = dict(zip(agents, np.split(first_state(system, course.initial), ends)[1:], strict=False))
    of_memory = set(system.state_names[system.memory_start :])
    initial = {name: x for name, x in named(system.initial, course.initial).items() if name not in of_memory}
    noise = named(system.noise, course.noise[0])
    observations, terminated = real.reset(initial, noise), False
    for time in itertools.count():
        values = {**real.state(), "terminated": terminated}
        state = np.concatenate([[*(values[name] for name in plant_names), terminated], *memories.values()])
        actions = {}
        for name, agent in agents.items():
            actions[name], memories[name] = agent.predict(observations[name], memories[name])
            values |= action_signals(name, np.asarray(actions[name]))
        signals = np.array([values[name] for name in system.signal_names], dtype=np.float64)
        step = Step(state.astype(np.float64), signals, course.noise[course.row(time)])
        yield from itertools.repeat(step) if terminated else (step,)
        following = named(system.noise, course.noise[course.row(time + 1)])
        with np.errstate(all="ignore"):
            observations, terminated = real.step(actions, noise, following)
        noise, terminated = following, bool(terminated)


@contextlib.contextmanager
def borrowed_plant(system: System) -> Iterator[RealPlant | None]:
    """A copy of the real environment that no other thread is using, if it can follow a given course."""
    idle = _idle_copies.setdefault(system, [])
    try:
        real: RealPlant | None = idle.pop()
    except IndexError:
        real = system.plant.real()
    yield real if real is not None and real.forces_noise else None
    if real is not None:
        idle.append(real)
