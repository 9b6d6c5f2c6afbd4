"""PettingZoo's and SuperSuit's own wrappers, as layers around a plant."""

from __future__ import annotations

import copy
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from gymnasium import spaces
from pettingzoo import AECEnv
from verified_rl.envs.frames import Stacked
from verified_rl.envs.interface import arrays_in, assembled

from verified_rl import tracing
from verified_rl.errors import UnsupportedError
from verified_rl.graph.traced import Traced
from verified_rl.loop.layers import Layer
from verified_rl.loop.parts import Plant

_BYSTANDERS = {
    *("BaseWrapper", "BaseParallelWrapper", "OrderEnforcingWrapper", "AssertOutOfBoundsWrapper"),
    *("aec_to_parallel_wrapper", "parallel_to_aec_wrapper", "VerifiableParallel", "VerifiableAEC"),
    *("CaptureStdoutWrapper", "RecordVideo", "RecordVideoParallel"),
    *("ClipRewardV1", "ClipRewardParallelV1", "aec_reward_lambda"),
    *("BlackDeathParallelV4", "black_death_par"),  # no proof goes past the death of one agent alone
}
_OBSERVATIONS = {
    *("PadObservations", "AgentIndicator", "FlattenObservation"),
    *("DtypeObservation", "ReshapeObservation", "RescaleObservation"),
}
_LIBRARIES = ("pettingzoo.", "supersuit.", "verified_rl.")


def library_name(wrapper: Any) -> str:
    """The name of the library's class that `wrapper` behaves as; empty if its own code has a say."""
    own = next((kind for kind in type(wrapper).__mro__ if kind.__module__.startswith(_LIBRARIES)), object)
    methods = (name for name in dir(own) if not name.startswith("__") and callable(getattr(own, name)))
    changed = (
        name in vars(wrapper) or getattr(type(wrapper), name) is not getattr(own, name) for name in methods
    )
    return "" if any(changed) else own.__name__


def is_bystander(wrapper: Any) -> bool:
    return library_name(wrapper) in _BYSTANDERS


def layer_for(wrapper: Any) -> Callable[[Plant], Plant] | None:
    """What puts `wrapper` around a plant; None if it is not one that is known."""
    name = library_name(wrapper).replace("Parallel", "").removesuffix("V1").lstrip("_")
    changes = {
        "aec_observation_lambda": (_lambda_observation, None),
        **dict.fromkeys(_OBSERVATIONS, (_own_observation, None)),
        "aec_action_lambda": (None, _lambda_action),
        "ClipOutOfBoundsWrapper": (None, _clipped),
        "PadActionSpace": (None, _unpadded),
        "ScaleAction": (None, _unscaled),
    }
    if name in changes:
        return lambda plant: _Wrapped(plant, wrapper, *changes[name])
    if (padding := frame_padding(wrapper)) is not None:
        return lambda plant: _stacked(plant, wrapper, padding)
    return None


def frame_padding(wrapper: Any) -> str | None:
    """What a frame stack puts before the first frame; None for any other wrapper."""
    name = library_name(wrapper)
    if name in ("_FrameStackAEC", "_FrameStackParallel"):
        return "zero" if wrapper.initial == "zeros" else "reset"
    if name in ("shared_wrapper_aec", "shared_wrapper_parr"):
        return {"frame_stack_v1": "zero", "frame_stack_v2": "reset"}.get(display_name(wrapper))
    return None


def display_name(wrapper: Any) -> str:
    """SuperSuit has one class for many wrappers, which are told apart by the function that made them."""
    return vars(wrapper).get("modifier_class", type(wrapper)).__qualname__.partition(".<locals>")[0]


def _stacked(plant: Plant, wrapper: Any, padding: str) -> Plant:
    inner = plant.observation_spaces
    if not all(isinstance(space, spaces.Box) and len(space.shape) == 1 for space in inner.values()):
        raise UnsupportedError(f"{display_name(wrapper)} is understood only over vectors: flatten them first")
    outer = {agent: wrapper.observation_space(agent) for agent in inner}
    agent = next(iter(inner))
    return Stacked(plant, outer[agent].shape[0] // inner[agent].shape[0], outer, -1, padding)


class _Below:
    """Stands in for the environment under a wrapper, and shows it the given observations."""

    def __init__(self, plant: Plant, observations: Mapping[str, Any]) -> None:
        self._observation_spaces, self._action_spaces = plant.observation_spaces, plant.action_spaces
        self._observations = observations

    def observation_space(self, agent: str) -> Any:
        return self._observation_spaces[agent]

    def action_space(self, agent: str) -> Any:
        return self._action_spaces[agent]

    def observe(self, agent: str) -> Any:
        return self._observations[agent]

    def reset(self, seed: Any = None, options: Any = None) -> Any:
        return self._observations, {}


_Change = Callable[[Any, str, Any], Any]
"""From a wrapper, an agent and its observation or action to what the wrapper makes of that."""


class _Wrapped(Layer):
    """A wrapper without state. The same code runs on real and on traced values."""

    def __init__(self, inner: Plant, wrapper: Any, see: _Change | None, do: _Change | None) -> None:
        super().__init__(inner)
        self.observation_spaces = {agent: wrapper.observation_space(agent) for agent in inner.action_spaces}
        self.action_spaces = {agent: wrapper.action_space(agent) for agent in inner.action_spaces}
        self._kind, self._see, self._do = type(wrapper), see, do
        self._attributes = copy.deepcopy(
            {name: each for name, each in vars(wrapper).items() if name != "env"}
        )

    def seen(self, agent: str, observation: Any, noise: Mapping[str, Any]) -> Any:
        if self._see is None:
            return observation
        _, some = next(arrays_in(self.inner.observation_spaces[agent], observation))
        lift = some.tracer.lift if isinstance(some, Traced) else np.asarray
        seen = tracing.call(self._see, self._over({agent: observation}), agent, observation)
        space = self.observation_spaces[agent]
        return assembled(space, (lift(part) for _, part in arrays_in(space, seen)))

    def done(self, agent: str, action: Any, noise: Mapping[str, Any]) -> Any:
        if self._do is None:
            return action
        lift = action.tracer.lift if isinstance(action, Traced) else np.array
        shaped = lift(action).reshape(self.action_spaces[agent].shape)[()]
        return lift(self._do(self._over({}), agent, shaped))

    def _over(self, observations: Mapping[str, Any]) -> Any:
        wrapper = object.__new__(self._kind)
        vars(wrapper).update(self._attributes, env=_Below(self.inner, observations))
        return wrapper


def _lambda_observation(wrapper: Any, agent: str, observation: Any) -> Any:
    return wrapper._modify_observation(agent, observation)


def _lambda_action(wrapper: Any, agent: str, action: Any) -> Any:
    return tracing.call(type(wrapper)._modify_action, wrapper, agent, action)


def _own_observation(wrapper: Any, agent: str, observation: Any) -> Any:
    return wrapper.observe(agent) if isinstance(wrapper, AECEnv) else wrapper.reset()[0][agent]


def _clipped(wrapper: Any, agent: str, action: Any) -> Any:
    space = wrapper.env.action_space(agent)
    return np.clip(action, space.low, space.high)


def _unpadded(wrapper: Any, agent: str, action: Any) -> Any:
    space = wrapper.env.action_space(agent)
    if isinstance(space, spaces.Discrete):
        return np.where((action >= space.start) & (action < space.start + space.n), action, space.start)[()]
    return action[tuple(map(slice, space.shape))]


def _unscaled(wrapper: Any, agent: str, action: Any) -> Any:
    space, scaled = wrapper.env.action_space(agent), wrapper.action_space(agent)
    unscaled = (action / wrapper.scale).astype(space.dtype)
    inside = (action >= scaled.low) & (action <= scaled.high)
    return np.where(inside, np.clip(unscaled, space.low, space.high), unscaled)
