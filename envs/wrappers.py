"""From a Gymnasium environment, with all its wrappers, to a plant."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import gymnasium
import numpy as np
from gymnasium.wrappers import FrameStackObservation, NormalizeObservation
from verified_rl.envs.copying import copies_of
from verified_rl.envs.frames import Stacked
from verified_rl.envs.interface import arrays_in, assembled
from verified_rl.envs.modelled import ModelledPlant
from verified_rl.envs.settings import Settings, Verifying
from verified_rl.envs.traced_env import TracedPlant

from verified_rl import tracing
from verified_rl.errors import UnsupportedError, VerifiedRLError
from verified_rl.graph.traced import Traced
from verified_rl.graph.tracer import Tracer
from verified_rl.loop.disturbances import disturbed
from verified_rl.loop.dynamics import Dynamics
from verified_rl.loop.layers import Act, Configured, Layer, RealLayer
from verified_rl.loop.parts import SOLE_AGENT, Plant, RealPlant
from verified_rl.tracing.aliases import holders
from verified_rl.tracing.shadows import attributes_of

_BYSTANDERS = {
    "gymnasium.core": "Wrapper",
    "gymnasium.wrappers.common": "TimeLimit Autoreset PassiveEnvChecker OrderEnforcing "
    "RecordEpisodeStatistics",
    "gymnasium.wrappers.rendering": "RenderCollection RecordVideo HumanRendering",
    "stable_baselines3.common.monitor": "Monitor",
    "verified_rl.envs.verifiable": "Verifiable",
    "verified_rl.envs.guided": "GuidedStarts",
}
_REWARDERS = {
    "gymnasium.core": "Wrapper RewardWrapper",
    "gymnasium.wrappers.stateful_reward": "NormalizeReward",
}
_SIMULATORS = {
    "gymnasium.envs.mujoco": "MuJoCo",
    "ale_py": "an Atari emulator",
    "gymnasium.envs.box2d": "Box2D",
}
_LARGEST_OBSERVATION = 4096


@dataclass
class Stack:
    """Copies of the wrappers that matter to the loop, outermost first, and last of the environment."""

    layers: list[Any]
    settings: Settings
    time_limit: int | None
    originals: list[Any]
    """What the layers are copies of."""

    @classmethod
    def of(cls, env: Any) -> Stack:
        every = layers_of(env)
        _refuse_out_of_reach(every)
        kept = significant(every)
        inner = {
            id(each): next(k for k in every[i:] if k in kept)
            for i, each in enumerate(every)
            if each not in kept
        }
        layers = copies_of(kept, inner)
        for layer in layers:
            if isinstance(layer, NormalizeObservation):
                layer.update_running_mean = False
        limits = [each._max_episode_steps for each in every if isinstance(each, gymnasium.wrappers.TimeLimit)]
        return cls(layers, settings_of(every), min(limits, default=None), kept)

    def core(self, named: Collection[str] = ()) -> tuple[Plant, int]:
        """The plant of the environment and its stateful wrappers, and how many layers lie outside it."""
        env, settings = self.layers[-1], self.settings
        outside = len(self.layers) - 1
        for depth in reversed(range(outside)):
            if not _is_stateless(self.layers[depth:]):
                outside = depth
        owners = self.layers[outside:]
        if settings.dynamics is not None or _is_lunar_lander(env):
            if len(owners) > 1:
                raise UnsupportedError(
                    f"the wrapper {type(owners[0]).__name__} cannot be traced by itself, and lies on a "
                    "model: remove it, or make it a plain ObservationWrapper or ActionWrapper"
                )
            if settings.state is not None:
                raise VerifiedRLError(f"the model of {type(env).__name__} names the state: leave out `state`")
            return _model_of(env, settings.dynamics), outside
        if any(isinstance(each, FrameStackObservation) for each in owners):
            raise UnsupportedError(
                f"the wrapper {type(owners[0]).__name__} is not understood outside a frame stack, or as one: "
                "put it inside a plain FrameStackObservation"
            )
        return self._traced(outside, [*settings.initial, *named])

    def _traced(self, outside: int, named: Collection[str]) -> tuple[Plant, int]:
        """Wrappers may get the environment's own array as the observation, and write into it or keep it."""
        settings = self.settings
        plant = TracedPlant(
            self.layers[outside:],
            state=settings.state,
            named=named,
            gaussian_bound=settings.gaussian_bound,
            originals=self.originals[outside:],
        )
        changing = [part for place in plant.rewritten for part in holders(self.originals[outside:], *place)]
        for depth in range(outside) if changing else ():
            if not _is_stateless(self.layers[depth:], changing=changing):  # it may reach them by a global
                return self._traced(depth, named)
        for depth in reversed(range(outside)) if plant.shares_observation else ():
            wrapper = self.layers[depth]
            if isinstance(wrapper, FrameStackObservation):
                if plant.rewrites_observation:
                    raise UnsupportedError(
                        f"{type(self.layers[outside]).__name__} returns an array that its next step changes, "
                        "and with it the older frames of FrameStackObservation: return a copy"
                    )
                break
            if isinstance(wrapper, gymnasium.ObservationWrapper) and not _is_stateless(
                self.layers[depth:], read_only=True
            ):
                return self._traced(depth, named)
        return plant, outside

    def around(self, core: Plant, outside: int, observation_noise: Any, action_noise: Any) -> Plant:
        settings = self.settings
        plant = disturbed(
            core,
            settings.observation_noise if observation_noise is None else observation_noise,
            settings.action_noise if action_noise is None else action_noise,
        )
        for wrapper in reversed(self.layers[:outside]):
            if isinstance(wrapper, FrameStackObservation):
                padding = "reset" if wrapper.padding_type == "reset" else wrapper.padding_value
                plant = Stacked(
                    plant, wrapper.stack_size, {SOLE_AGENT: wrapper.observation_space}, None, padding
                )
            else:
                plant = _Wrapped(plant, wrapper)
        plant = _Limited(Configured(plant, settings.initial, settings.precision), self.time_limit)
        if any(isinstance(layer, NormalizeObservation) for layer in self.layers):
            plant.normalized = True
            plant.assumptions = (*plant.assumptions, "NormalizeObservation's statistics stay as they are now")
        return plant


def layers_of(env: Any) -> list[Any]:
    return [env, *layers_of(env.env)] if isinstance(env, gymnasium.Wrapper) else [env]


def significant(layers: Sequence[Any]) -> list[Any]:
    """Without the wrappers that change nothing in the loop. Rewards do, if a wrapper may read them."""
    kept: list[Any] = []
    for layer in layers[:-1]:
        read = any(
            _defined_in(each, "step")[1]
            not in ("ObservationWrapper", "ActionWrapper", "FrameStackObservation")
            for each in kept
        )
        if not _only(layer, _BYSTANDERS) and (read or not _only(layer, _REWARDERS)):
            kept.append(layer)
    return [*kept, layers[-1]]


def _defined_in(layer: Any, method: str) -> tuple[str, str]:
    function = getattr(layer, method)
    if method in vars(layer):
        return "", ""
    return function.__module__, function.__qualname__.partition(".")[0]


def _only(layer: Any, classes: Mapping[str, str]) -> bool:
    """Whether both `reset` and `step` are those of the given classes."""
    places = [_defined_in(layer, method) for method in ("reset", "step")]
    return all(name in classes.get(module, "").split() for module, name in places)


def settings_of(layers: Sequence[Any]) -> Settings:
    return Settings.merged([each.settings for each in layers if isinstance(each, Verifying)])


def _refuse_out_of_reach(layers: Sequence[Any]) -> None:
    env = layers[-1]
    if not isinstance(env, gymnasium.Env):
        raise UnsupportedError(f"{type(env).__name__} is no Gymnasium environment: give one, or a Dynamics")
    for layer in layers:
        for _, space in arrays_in(layer.observation_space, layer.observation_space):
            if space.shape is None:
                raise UnsupportedError(
                    f"the observation space {space} is not understood: use arrays of numbers"
                )
            if (len(space.shape) >= 3 and space.dtype == np.uint8) or np.prod(
                space.shape
            ) > _LARGEST_OBSERVATION:
                raise UnsupportedError(
                    f"the observation is an image of shape {space.shape}, but a proof needs a policy that "
                    "observes a vector of numbers computed from the state"
                )
    if _is_lunar_lander(env) or settings_of(layers).dynamics is not None:
        return
    for module, simulator in _SIMULATORS.items():
        if any(cls.__module__.startswith(module) for cls in type(env).__mro__):
            raise UnsupportedError(
                f"{type(env).__name__} runs on {simulator}, whose code cannot be traced, so a proof needs "
                "a model of it: Verifiable(env, dynamics=...)"
            )


def _is_lunar_lander(env: Any) -> bool:
    """It may be a subclass, but none that changes a method."""
    own = [cls for cls in type(env).__mro__ if cls.__module__ == "gymnasium.envs.box2d.lunar_lander"]
    return bool(own) and all(
        name not in vars(env) and getattr(type(env), name) is getattr(own[0], name)
        for name in ("reset", "step")
    )


def _model_of(env: Any, dynamics: Dynamics | None) -> Plant:
    if dynamics is not None:
        return ModelledPlant(env, dynamics)
    from verified_rl.envs.lunar_lander import LunarLanderPlant

    return LunarLanderPlant(env)


def _is_stateless(layers: Sequence[Any], read_only: bool = False, changing: Sequence[Any] = ()) -> bool:
    """Whether the first can be traced apart from those inside it, or is a plain frame stack."""
    wrapper, inner = layers[0], [*map(attributes_of, layers[1:]), *changing]
    if _only(wrapper, {FrameStackObservation.__module__: "FrameStackObservation"}):
        return True
    if _only(wrapper, {"gymnasium.core": "ObservationWrapper"}):
        method, space = wrapper.observation, wrapper.env.observation_space
    elif _only(wrapper, {"gymnasium.core": "Wrapper ActionWrapper"}):
        method, space = wrapper.action, wrapper.action_space
    else:
        return False
    tracer = Tracer()
    inputs = (
        tracer.values(tracer.input(str(path), int(np.prod(part.shape))).slots.reshape(part.shape), part.dtype)
        for path, part in arrays_in(space, space)
    )

    def varies(cls: type, name: str) -> bool:
        return cls is not type(wrapper) and name != "env" and not name.endswith("_space")

    try:
        tracing.call(method, assembled(space, inputs), varies=varies, changing=inner, read_only=read_only)
    except UnsupportedError:
        return False
    return True


class _Wrapped(Layer):
    """An observation or action wrapper without state."""

    def __init__(self, inner: Plant, wrapper: Any) -> None:
        super().__init__(inner)
        self._wrapper = wrapper
        self.observation_spaces = {SOLE_AGENT: wrapper.observation_space}
        self.action_spaces = {SOLE_AGENT: wrapper.action_space}

    def seen(self, agent: str, observation: Any, noise: Mapping[str, Any]) -> Any:
        if not isinstance(self._wrapper, gymnasium.ObservationWrapper):
            return observation
        _, some = next(arrays_in(self._wrapper.env.observation_space, observation))
        lift = some.tracer.lift if isinstance(some, Traced) else np.asarray
        seen, space = tracing.call(self._wrapper.observation, observation), self._wrapper.observation_space
        return assembled(space, (lift(part) for _, part in arrays_in(space, seen)))

    def done(self, agent: str, action: Any, noise: Mapping[str, Any]) -> Any:
        if not isinstance(self._wrapper, gymnasium.ActionWrapper):
            return action
        lift = action.tracer.lift if isinstance(action, Traced) else np.array
        return lift(
            tracing.call(self._wrapper.action, lift(action).reshape(self._wrapper.action_space.shape)[()])
        )


class _Limited(Layer):
    """Proofs ignore the time limit, but an ordinary episode ends at it."""

    def __init__(self, inner: Plant, steps: int | None) -> None:
        super().__init__(inner)
        self.steps = steps

    def real(self) -> RealPlant | None:
        inner = self.inner.real()
        return None if inner is None else _RealLimited(self, inner)


class _RealLimited(RealLayer):
    def play(self, act: Act, seed: int, limit: int) -> float | None:
        return self.inner.play(act, seed, min(limit, self._layer.steps or limit))  # type: ignore[attr-defined]
