"""From a PettingZoo environment, with all its wrappers, to a plant."""

from __future__ import annotations

from collections.abc import Collection
from typing import Any

from pettingzoo import AECEnv, ParallelEnv
from pettingzoo.utils.conversions import aec_to_parallel_wrapper
from verified_rl.envs.agent_interface import AgentsInterface
from verified_rl.envs.agent_wrappers import display_name, frame_padding, is_bystander, layer_for
from verified_rl.envs.copying import copies_of
from verified_rl.envs.modelled import ModelledPlant
from verified_rl.envs.settings import Settings
from verified_rl.envs.simple_push import SimplePushPlant
from verified_rl.envs.simple_spread import SimpleSpreadPlant
from verified_rl.envs.traced_env import TracedPlant

from verified_rl.errors import UnsupportedError, VerifiedRLError
from verified_rl.loop.disturbances import disturbed
from verified_rl.loop.layers import Configured
from verified_rl.loop.parts import Plant

_SCENARIOS = {"simple_spread": SimpleSpreadPlant, "simple_push": SimplePushPlant}


class AgentStack:
    """`owners` are the environment, last, and the users' wrappers that are traced along with it."""

    def __init__(self, env: Any) -> None:
        self._every = _layers_of(env)
        self._refuse_stale_frames()
        given = [
            vars(each)["settings"] for each in self._every if isinstance(vars(each).get("settings"), Settings)
        ]
        self.settings = Settings.merged(given)
        wrappers = self._every[:-1]
        unknown = [i for i, each in enumerate(wrappers) if not is_bystander(each) and not layer_for(each)]
        outside = min(unknown, default=len(wrappers))
        self.owners = self._every[outside:]
        self._layers = [layer for each in reversed(wrappers[:outside]) if (layer := layer_for(each))]

    def core(self, named: Collection[str] = ()) -> Plant:
        env, settings = self.owners[-1], self.settings
        scenario = _scenario_of(env)
        modelled = scenario or settings.dynamics is not None
        if len(self.owners) > 1 and (
            modelled or not all(isinstance(each, ParallelEnv) for each in self.owners)
        ):
            raise UnsupportedError(
                f"the wrapper {display_name(self.owners[0])} is not understood here: remove it, or write it "
                "with SuperSuit's observation_lambda_v0, action_lambda_v1 or reward_lambda_v0"
            )
        if settings.dynamics is not None:
            return ModelledPlant(env, settings.dynamics, AgentsInterface(env))
        if not scenario:
            return self._traced(named)
        if scenario not in _SCENARIOS:
            raise UnsupportedError(
                f"mpe2's {scenario} has no model: use {' or '.join(_SCENARIOS)}, "
                "or write one for Verifiable(env, dynamics=...)"
            )
        if settings.state is not None:
            raise VerifiedRLError(
                f"the state of {scenario} has its names, such as agent_0.x: leave out `state`"
            )
        return _SCENARIOS[scenario](env)

    def around(self, core: Plant, observation_noise: Any = None, action_noise: Any = None) -> Plant:
        settings = self.settings
        plant = disturbed(
            core,
            settings.observation_noise if observation_noise is None else observation_noise,
            settings.action_noise if action_noise is None else action_noise,
        )
        for layer in self._layers:
            plant = layer(plant)
        return Configured(plant, settings.initial, settings.precision)

    def _traced(self, named: Collection[str]) -> Plant:
        settings = self.settings
        plant = TracedPlant(
            copies_of(self.owners),
            AgentsInterface(self.owners[0]),
            state=settings.state,
            named=[*settings.initial, *named],
            gaussian_bound=settings.gaussian_bound,
            originals=self.owners,
        )
        if isinstance(self.owners[-1], AECEnv):
            promise = "no observation changes within a round, as the metadata 'is_parallelizable' says"
            plant.assumptions = (*plant.assumptions, promise)
        return plant

    def _refuse_stale_frames(self) -> None:
        """An AEC frame stack moves on at an agent's turn, but the conversion reads it before that."""
        for depth, wrapper in enumerate(self._every):
            converted = any(isinstance(each, aec_to_parallel_wrapper) for each in self._every[:depth])
            if converted and isinstance(wrapper, AECEnv) and frame_padding(wrapper):
                raise UnsupportedError(
                    f"{display_name(wrapper)} under aec_to_parallel shows agents stale frames: "
                    "stack the frames of the parallel environment"
                )


def _layers_of(env: Any) -> list[Any]:
    """Outermost first. An environment that merely holds another is no wrapper."""
    for inner in (vars(env).get("aec_env"), vars(env).get("env")):
        if isinstance(inner, AECEnv | ParallelEnv) and env.unwrapped is not env:
            return [env, *_layers_of(inner)]
    return [env]


def _scenario_of(env: Any) -> str:
    """The name of its scenario, if the environment is mpe2's."""
    if not any(kind.__module__.startswith("mpe2.") for kind in type(env).__mro__):
        return ""
    known = [kind.__module__ for kind in type(env.scenario).__mro__ if kind.__module__.startswith("mpe2.")]
    return known[0].rpartition(".")[2] if known else type(env.scenario).__name__
