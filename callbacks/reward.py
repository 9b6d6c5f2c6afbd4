"""A snapshot's mean return, in a separate copy of the real environment."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from verified_rl.graph.concrete import evaluate
from verified_rl.graph.tracer import Tracer
from verified_rl.loop.parts import Agent
from verified_rl.loop.system import System

LONGEST_EPISODE = 2_000
"""Ends the episodes of an environment that has no time limit."""


def mean_return(system: System, episodes: int) -> float | None:
    """Over the episodes with the seeds 0, 1, ..., so that every checkpoint faces the same ones."""
    real = system.plant.real() if episodes else None
    if real is None:
        return None
    players: dict[str, _Player] = {}

    def act(observations: Mapping[str, Any]) -> dict[str, Any]:
        for name in observations.keys() - players.keys():
            players[name] = _Player(system.agents[name], observations[name])
        return {name: players[name].act(observation) for name, observation in observations.items()}

    returns = []
    for seed in range(episodes):
        for player in players.values():
            player.forget()
        if (gained := real.play(act, seed, LONGEST_EPISODE)) is None:
            return None
        returns.append(gained)
    return float(np.mean(returns))


class _Player:
    """Runs an agent's graph, which has been checked against `predict` and costs a fraction of it."""

    def __init__(self, agent: Agent, example: Any) -> None:
        tracer = Tracer()
        parts = {
            key: tracer.values(tracer.input(f"observation {key}", part.size).slots, part.dtype).reshape(
                part.shape
            )
            for key, part in _parts(example).items()
        }
        self._first_memory = np.array([[(each.low + each.high) / 2 for each in agent.initial_memory]])
        action, memory = agent.act(
            parts if isinstance(example, Mapping) else parts[""],
            tracer.input("memory", len(agent.initial_memory)),
        )
        self._graph = tracer.graph(action=action, memory=memory)
        self._shape, self._dtype = action.shape, action.dtype
        self.forget()

    def forget(self) -> None:
        self._memory = self._first_memory

    def act(self, observation: Any) -> Any:
        inputs = {f"observation {key}": part.reshape(1, -1) for key, part in _parts(observation).items()}
        outputs = evaluate(self._graph, memory=self._memory, **inputs)
        self._memory = outputs["memory"]
        return outputs["action"].reshape(self._shape).astype(self._dtype)[()]


def _parts(observation: Any) -> dict[str, Any]:
    by_key = observation if isinstance(observation, Mapping) else {"": observation}
    return {key: np.asarray(part) for key, part in by_key.items()}
