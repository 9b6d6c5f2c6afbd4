"""mpe2's Simple Push: an adversary keeps an agent from the one of two landmarks that is its goal."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
from verified_rl.envs.particles import ParticlePlant, offsets, position, velocity

from verified_rl.errors import UnsupportedError, VerifiedRLError
from verified_rl.loop.parts import Values
from verified_rl.loop.ranges import Range

_LANDMARK_COLOURS = 0.1 + 0.8 * np.array([0.0, 1.0, 0.0, 0.0, 0.0, 1.0])
_AGENT_COLOURS = np.array([[0.25, 0.75, 0.25], [0.25, 0.25, 0.75]])
"""The agent's colour tells which landmark is its goal."""


class SimplePushPlant(ParticlePlant):
    """`goal` is the index of the goal landmark, and `goal.x` and `goal.y` are that landmark's place."""

    def __init__(self, env: Any) -> None:
        super().__init__(env)
        if len(self.landmarks) != 2:
            raise UnsupportedError("the model of Simple Push has two landmarks: keep the scenario's own")
        self._adversaries = {agent.name for agent in env.world.agents if agent.adversary}
        self.initial = {**self.initial, "goal": Range.parse("goal", {0, 1})}
        self.state_names = (*self.initial, "goal.x", "goal.y")

    def starting_ranges(self, changes: Mapping[str, Range]) -> dict[str, Range]:
        ranges = super().starting_ranges(changes)
        given = ranges["goal"]
        goals = {given.low, given.high, *given.choices}
        if not goals <= {0, 1}:
            raise VerifiedRLError(
                f"'goal' is a landmark's index, not {max(goals - {0, 1})}: give 0, 1 or both"
            )
        return {**ranges, "goal": Range.parse("goal", goals)}

    def start(self, initial: Values) -> Mapping[str, Any]:
        x, y = np.where(initial["goal"] == 0, *(position(initial, name) for name in self.landmarks))
        return {**initial, "goal.x": x, "goal.y": y}

    def place(self, env: Any, initial: Mapping[str, float]) -> None:
        env.scenario.reset_world(env.world, _GoalDraw(int(initial["goal"])))
        super().place(env, initial)

    def read(self, env: Any) -> dict[str, float]:
        goal = env.world.agents[0].goal_a
        x, y = goal.state.p_pos.tolist()
        return {**super().read(env), "goal": float(goal.index), "goal.x": x, "goal.y": y}

    def _view(self, agent: str, state: Values) -> list[Any]:
        own, landmarks = velocity(state, agent), offsets(state, agent, self.landmarks)
        others = offsets(state, agent, self.agents)
        if agent in self._adversaries:
            return [own, *landmarks, *others]
        colour = np.where(state["goal"] == 0, *_AGENT_COLOURS)
        return [own, *offsets(state, agent, ["goal"]), colour, *landmarks, _LANDMARK_COLOURS, *others]


class _GoalDraw:
    """Stands in for the generator, so that the scenario's own reset sets the goal and the colours."""

    def __init__(self, goal: int) -> None:
        self._goal = goal

    def integers(self, count: int) -> int:
        return self._goal

    def uniform(self, low: float, high: float, size: int) -> Any:
        return np.zeros(size)
