"""`Verifiable` for PettingZoo's two kinds of environment."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from pettingzoo.utils import BaseParallelWrapper, BaseWrapper
from verified_rl.envs.agent_stack import AgentStack
from verified_rl.envs.settings import Settings, Verifying


class _VerifyingAgents(Verifying):
    def _prepare(self, specs: Any = None, **options: Any) -> None:
        self.settings = Settings(**options)
        stack = AgentStack(self)
        core = stack.core()
        plant = stack.around(core)  # bad noise is refused now, not an hour into training
        self._configure(core, stack.owners, specs, plant.action_spaces)


class VerifiableParallel(_VerifyingAgents, BaseParallelWrapper[Any, Any, Any]):
    def __init__(self, env: Any, **options: Any) -> None:
        BaseParallelWrapper.__init__(self, env)
        self._prepare(**options)

    def reset(self, seed: int | None = None, options: Any = None) -> Any:
        observations, infos = self.env.reset(seed=seed, options=options)
        if self._monitor is not None:
            infos = _with_verdicts(infos, self._monitor.reset())
        return observations, infos

    def step(self, actions: dict[Any, Any]) -> Any:
        observations, rewards, terminations, truncations, infos = self.env.step(actions)
        if self._monitor is not None:
            terminated = any(terminations.values()) and not self.env.agents
            infos = _with_verdicts(infos, self._monitor.step(actions, terminated))
        return observations, rewards, terminations, truncations, infos


class VerifiableAEC(_VerifyingAgents, BaseWrapper[Any, Any, Any]):
    """A step of the specs is a round of all the agents."""

    def __init__(self, env: Any, **options: Any) -> None:
        BaseWrapper.__init__(self, env)
        self._prepare(**options)
        self._round: dict[str, Any] = {}

    def reset(self, seed: int | None = None, options: Any = None) -> None:
        self.env.reset(seed=seed, options=options)
        self._round = {}
        if self._monitor is not None:
            self.env.infos.update(_with_verdicts(self.env.infos, self._monitor.reset()))

    def step(self, action: Any) -> None:
        if self._monitor is None or action is None:
            self.env.step(action)
            return
        self._round[self.env.agent_selection] = action
        self.env.step(action)
        if self._round.keys() >= set(self.env.agents):
            verdicts = self._monitor.step(self._round, all(self.env.terminations.values()))
            self.env.infos.update(_with_verdicts(self.env.infos, verdicts))
            self._round = {}


def _with_verdicts(infos: Mapping[str, Any], verdicts: Mapping[str, str]) -> dict[str, Any]:
    return {agent: {**info, "specs": verdicts} for agent, info in infos.items()}
