"""Joins a plant and its agents into one step graph."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from verified_rl.errors import VerifiedRLError
from verified_rl.graph.ir import Graph
from verified_rl.graph.traced import Traced
from verified_rl.graph.tracer import Tracer
from verified_rl.logic.spec import Spec
from verified_rl.loop.parts import SOLE_AGENT, Agent, Plant
from verified_rl.loop.ranges import Range, parse_ranges


@dataclass(frozen=True, eq=False)
class System:
    """A closed loop.

    Its state vector is the plant's named variables, its hidden ones, `terminated`, then each agent's memory.
    """

    initial: Mapping[str, Range]
    noise: Mapping[str, Range]
    state_names: tuple[str, ...]
    signal_names: tuple[str, ...]
    """What a spec may name: the plant's named variables, `terminated`, then the actions."""
    start: Graph
    """From "initial" to "admitted", which is 0 outside the initial set, and to "state"."""
    step: Graph
    """From "state" and "noise" to "next" and "signals"."""
    plant: Plant
    agents: Mapping[str, Agent]
    cut: Spec | None
    """The state formula, if any, that picks the initial set out of the ranges in `initial`."""

    @property
    def assumptions(self) -> tuple[str, ...]:
        parts: list[Plant | Agent] = [self.plant, *self.agents.values()]
        return tuple(dict.fromkeys(line for part in parts for line in part.assumptions))

    @property
    def memory_start(self) -> int:
        """Where the agents' memories begin in the state vector."""
        return len(self.plant.state_names) + len(self.plant.hidden_names) + 1


class _Memory(NamedTuple):
    first: Range
    kind: Any


def qualified(agent: str, name: str) -> str:
    return name if agent == SOLE_AGENT else f"{agent}.{name}"


def memory_names(name: str, agent: Agent) -> list[str]:
    return [qualified(name, f"memory[{index}]") for index in range(len(agent.initial_memory))]


def action_signals(agent: str, action: Any) -> dict[str, Any]:
    """An action's entries by the names that specs use; a lone entry has two."""
    entries = action.flatten()
    signals = {qualified(agent, f"action[{index}]"): entry for index, entry in enumerate(entries)}
    return {qualified(agent, "action"): entries[0], **signals} if len(signals) == 1 else signals


def close_loop(
    plant: Plant,
    agents: Mapping[str, Agent],
    initial: Mapping[str, Any] | None = None,
    cut: Spec | None = None,
) -> System:
    """Trace `plant` under `agents`, from its own initial set as changed by `initial`, where `cut` holds."""
    memories = {
        label: _Memory(given, agent.memory_type)
        for name, agent in agents.items()
        for label, given in zip(memory_names(name, agent), agent.initial_memory, strict=True)
    }
    changes = parse_ranges(initial or {})
    own = plant.starting_ranges({name: each for name, each in changes.items() if name not in memories})
    for name in changes:
        if name not in own and name not in memories:
            raise VerifiedRLError(f"initial names {name!r}, which is unknown; use {', '.join(plant.initial)}")
    given = {label: first for label, (first, _) in memories.items() if first.low < first.high}
    ranges = {**own, **given, **{name: each for name, each in changes.items() if name in memories}}
    plant_names = (*plant.state_names, *plant.hidden_names)
    step, signal_names = _trace_step(plant, agents, plant_names)
    start = _trace_start(plant, plant_names, ranges, memories, cut)
    state_names = (*plant_names, "terminated", *memories)
    return System(ranges, dict(plant.noise), state_names, signal_names, start, step, plant, dict(agents), cut)


def _trace_start(
    plant: Plant,
    plant_names: tuple[str, ...],
    ranges: Mapping[str, Range],
    memories: Mapping[str, _Memory],
    cut: Spec | None,
) -> Graph:
    tracer = Tracer()
    initial = dict(zip(ranges, tracer.input("initial", len(ranges)), strict=True))
    first = plant.start({name: value for name, value in initial.items() if name not in memories})
    state = {name: _scalar(tracer, first[name]) for name in plant_names}
    memory = tracer.lift(np.array([kind(given.low) for given, kind in memories.values()], float)).copy()
    for index, (label, (_, kind)) in enumerate(memories.items()):
        if label in initial:
            memory[index] = initial[label].astype(kind)
    vector = np.concatenate([tracer.lift([*state.values(), 0.0]), memory])
    return tracer.graph(admitted=cut.admits({**initial, **state}) if cut else 1.0, state=vector)


def _trace_step(
    plant: Plant, agents: Mapping[str, Agent], plant_names: tuple[str, ...]
) -> tuple[Graph, tuple[str, ...]]:
    tracer = Tracer()
    offset = len(plant_names) + 1
    vector = tracer.input("state", offset + sum(len(agent.initial_memory) for agent in agents.values()))
    noise = dict(zip(plant.noise, tracer.input("noise", len(plant.noise)), strict=True))
    state = dict(zip(plant_names, vector, strict=False))
    terminated = tracer.values(vector[offset - 1].slots, bool)
    signals = {**{name: state[name] for name in plant.state_names}, "terminated": terminated}

    observations = plant.observe(state, noise) if agents else {}
    actions, memories = {}, []
    for name, agent in agents.items():
        memory = tracer.values(
            vector.slots[offset : offset + len(agent.initial_memory)].copy(), agent.memory_type
        )
        offset += len(memory)
        actions[name], memory = agent.act(observations[name], memory)
        memories.append(memory)
        signals |= action_signals(name, actions[name])

    after, ends = plant.step(state, actions, noise)
    moved = [*(_scalar(tracer, after[name]) for name in plant_names), _scalar(tracer, ends)]
    following = np.concatenate([tracer.lift(moved), *memories])
    if isinstance(ends, Traced) or ends:
        following = np.where(terminated, vector, following)
    return tracer.graph(next=following, signals=list(signals.values())), tuple(signals)


def _scalar(tracer: Tracer, value: Any) -> Traced:
    return tracer.lift(value).reshape(()).astype(np.float64)
