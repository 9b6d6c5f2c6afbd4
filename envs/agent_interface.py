"""How a PettingZoo environment is called, for real and in a trace: one step moves every agent."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
from pettingzoo import AECEnv
from verified_rl.envs.interface import Interface, arrays_in, assembled

from verified_rl.errors import UnsupportedError
from verified_rl.graph.traced import Traced


class AgentsInterface(Interface):
    """The reward is the mean over the agents. The episode terminates when it does so for all of them."""

    def __init__(self, env: Any) -> None:
        if not getattr(env, "possible_agents", None):
            raise UnsupportedError(f"{type(env).__name__} has no possible_agents: list every agent there")
        self._agents, self._by_turns = list(env.possible_agents), isinstance(env, AECEnv)
        if self._by_turns and not env.metadata.get("is_parallelizable"):
            raise UnsupportedError(
                f"the agents of {type(env).__name__} take turns, but a proof moves them all at once: if the "
                "state changes only after a round, set metadata['is_parallelizable']; else write a Dynamics"
            )
        self._observation_spaces = {agent: env.observation_space(agent) for agent in self._agents}
        self._action_spaces = {agent: env.action_space(agent) for agent in self._agents}

    def spaces(self, env: Any) -> tuple[Mapping[str, Any], Mapping[str, Any]]:
        return self._observation_spaces, self._action_spaces

    def reset(self, env: Any, **seed: int) -> Mapping[str, Any]:
        result = env.reset(**seed)
        if absent := [str(agent) for agent in self._agents if agent not in env.agents]:
            raise UnsupportedError(
                f"reset leaves out {', '.join(absent)}: a proof needs every agent from the start"
            )
        if self._by_turns:
            return {agent: env.observe(agent) for agent in self._agents}
        if not isinstance(result, tuple) or len(result) != 2:
            raise UnsupportedError("reset must return (observations, infos), as in PettingZoo")
        return result[0]

    def step(self, env: Any, actions: Mapping[str, Any]) -> tuple[Mapping[str, Any], Any, Any, Any]:
        observations, rewards, terminations, truncations = self._round(env, actions)
        ends = [bool(terminations.get(agent, False)) for agent in self._agents]
        terminated = all(ends) or (any(ends) and not env.agents)
        if terminated:  # nothing is seen any more, so an environment need not say what
            observations = {**self._blank(), **observations}
        else:
            env.unwrapped.agents = list(self._agents)  # proofs ignore time limits, at which agents leave
        if any(isinstance(action, Traced) for action in actions.values()):
            if any(ends) and not terminated:
                raise AssertionError("one agent terminates while others go on")
            return observations, 0.0, terminated, False
        reward = sum(rewards.values()) / len(self._agents)
        return observations, reward, terminated, any(ends) or any(truncations.values())

    def _round(self, env: Any, actions: Mapping[str, Any]) -> Any:
        if not self._by_turns:
            result = env.step(dict(actions))
            if len(result) != 5:
                raise UnsupportedError(
                    "step must return (observations, rewards, terminations, truncations, infos)"
                )
            return result[:4]
        for _ in self._agents:
            env.step(actions[env.agent_selection])
        truncations, env.unwrapped.truncations = env.truncations, dict.fromkeys(self._agents, False)
        return (
            {agent: env.observe(agent) for agent in self._agents},
            env.rewards,
            env.terminations,
            truncations,
        )

    def _blank(self) -> dict[str, Any]:
        spaces = self._observation_spaces
        return assembled(
            spaces, (np.zeros(space.shape, space.dtype) for _, space in arrays_in(spaces, spaces))
        )
