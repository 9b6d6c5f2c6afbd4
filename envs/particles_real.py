"""Copies of the real mpe2 world, and the check that it is the world that the model describes."""

from __future__ import annotations

import copy
import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from verified_rl.errors import OutsideAssumptions, UnsupportedError
from verified_rl.loop.layers import Act
from verified_rl.loop.parts import RealPlant

_PARTIAL_VIEWS = ("num_agent_neighbors", "num_landmark_neighbors", "radius")
_WINDOW = ("screen", "game_font", "viewer", "clock", "renderOn")


class Snapshot:
    """An environment's attributes. A copy by mpe2 would be made anew, and lose those that were edited."""

    def __init__(self, env: Any) -> None:
        self._kind = type(env)
        self._attributes = copy.deepcopy({k: v for k, v in vars(env).items() if k not in _WINDOW})
        if env.render_mode != "rgb_array":
            self._attributes["render_mode"] = None

    def rebuild(self) -> Any:
        env = self._kind()
        vars(env).update(copy.deepcopy(self._attributes))
        return env


class RealParticles(RealPlant):
    def __init__(
        self,
        snapshot: Snapshot,
        place: Callable[[Any, Mapping[str, float]], None],
        read: Callable[[Any], dict[str, float]],
    ) -> None:
        self._env, self._place, self._read = snapshot.rebuild(), place, read
        self._episode, self._env.max_cycles = self._env.max_cycles, math.inf

    def reset(self, initial: Mapping[str, float], noise: Mapping[str, float]) -> Mapping[str, Any]:
        self._env.reset()
        self._place(self._env, initial)
        return self._observations()

    def step(
        self, actions: Mapping[str, Any], noise: Mapping[str, float], next_noise: Mapping[str, float]
    ) -> tuple[Mapping[str, Any], bool]:
        with np.errstate(all="ignore"):
            for name in self._env.possible_agents:
                self._env.step(np.array(actions[name]).reshape(self._env.action_space(name).shape)[()])
        if any(np.isnan(agent.state.p_vel).any() for agent in self._env.world.agents):
            raise OutsideAssumptions("two particles are on one point, where mpe2's force is NaN: move one")
        return self._observations(), all(self._env.terminations.values())

    def state(self) -> Mapping[str, float]:
        return self._read(self._env)

    def render(self) -> Any:
        return self._env.render() if self._env.render_mode else None

    def play(self, act: Act, seed: int, limit: int) -> float:
        """The mean of the agents' returns, as SB3 logs it."""
        self._env.reset(seed=seed)
        observations: Mapping[str, Any] = self._observations()
        total = 0.0
        for _ in range(min(limit, self._episode)):
            observations, terminated = self.step(act(observations), {}, {})
            total += float(np.mean(list(self._env.rewards.values())))
            if terminated:
                break
        return total

    def _observations(self) -> dict[str, Any]:
        return {name: self._env.observe(name) for name in self._env.possible_agents}


def refuse_uncovered(env: Any) -> None:
    world = env.world
    for part in (env, env.scenario, world, *world.entities):
        kind = type(part)
        if not kind.__module__.startswith("mpe2."):
            _refuse(f"the subclass {kind.__name__}", "use mpe2's own class")
        for name in vars(part):
            if callable(getattr(kind, name, None)):
                _refuse(f"a replaced {kind.__name__}.{name}", "use mpe2's own method")
    for option in _PARTIAL_VIEWS:
        if (given := getattr(env.scenario, option)) is not None:
            _refuse(f"the option {option}={given!r}", "leave it at None")
    if world.dim_p != 2 or not world.contact_margin > 0:
        _refuse(f"dim_p={world.dim_p}, contact_margin={world.contact_margin}", "use 2 and a positive margin")
    covered = {"u_noise": False, "action_callback": False, "silent": True, "movable": True}
    for agent in world.agents:
        for option, expected in covered.items():
            if bool(given := getattr(agent, option)) != expected:
                _refuse(f"{agent.name}.{option}={given!r}", "leave it as the scenario sets it")
    for index, landmark in enumerate(world.landmarks):
        if landmark.movable:
            _refuse(f"landmark_{index}.movable=True", "keep landmarks fixed")


def _refuse(what: str, mend: str) -> None:
    raise UnsupportedError(f"the model of mpe2 does not cover {what}: {mend}, or write a vrl.Dynamics")
