"""From any environment, Stable-Baselines3's vectors of them included, to a plant."""

from __future__ import annotations

import sys
from collections.abc import Callable, Collection, Mapping
from typing import Any

import cloudpickle
import gymnasium
from gymnasium.error import AlreadyPendingCallError, ClosedEnvironmentError
from gymnasium.vector import AsyncVectorEnv, SyncVectorEnv, VectorEnv
from verified_rl.envs.agreement import refuse_differences, unchecked
from verified_rl.envs.frames import Stacked
from verified_rl.envs.interface import arrays_in, assembled
from verified_rl.envs.pettingzoo import is_multi_agent, plant_of_agents
from verified_rl.envs.wrappers import Stack, layers_of

from verified_rl.errors import UnsupportedError, VerifiedRLError
from verified_rl.loop.layers import Layer, Normalized
from verified_rl.loop.normalization import Normalization
from verified_rl.loop.parts import Plant
from verified_rl.wording import one_line

_BYSTANDERS = ("VecMonitor", "VecCheckNan", "VecVideoRecorder")
_KNOWN = (*_BYSTANDERS, "VecNormalize", "VecFrameStack", "VecExtractDictObs", "DummyVecEnv", "SubprocVecEnv")
_METHODS = ("reset", "step", "step_async", "step_wait", "normalize_obs", "_normalize_obs")
_COURIER = "_verified_rl_courier"


def plant_of_environment(
    env: Any,
    observation_noise: Any,
    action_noise: Any,
    normalization: Callable[[Any], Any] | None,
    named: Collection[str],
) -> Plant:
    vectors = []
    while not is_multi_agent(env) and _kind(env) not in ("", "DummyVecEnv", "SubprocVecEnv"):
        vectors.append(env)
        env = env.venv
    if is_multi_agent(env):
        plant = plant_of_agents(env, observation_noise, action_noise, named)
        if hasattr(env, "num_envs"):
            plant = _Buffered(plant)
    else:
        remote = _kind(env) == "SubprocVecEnv" or type(env) is AsyncVectorEnv
        stack, core, outside, others = (_from_workers if remote else _from_here)(env, named)
        plant = stack.around(core, outside, observation_noise, action_noise)
        if others:
            refuse_differences(stack, core, outside, others, named, (observation_noise, action_noise))
            plant.assumptions = (*plant.assumptions, *unchecked(stack, remote))
        if _kind(env) == "DummyVecEnv" or isinstance(env, VectorEnv):
            plant = _Buffered(plant)
    return _under(vectors[::-1], plant, normalization)


def _under(vectors: list[Any], plant: Plant, normalization: Callable[[Any], Any] | None) -> Plant:
    """`plant` under vector wrappers, innermost first. A checkpoint's statistics take VecNormalize's place."""
    kinds = [_kind(each) for each in vectors]
    if normalization is not None and "VecNormalize" not in kinds:
        shapes = {getattr(space, "shape", None) for space in plant.observation_spaces.values()}
        under_frames = "VecFrameStack" in kinds and getattr(normalization, "shape", None) in shapes
        place = kinds.index("VecFrameStack") if under_frames else len(kinds)
        vectors.insert(place, None)
        kinds.insert(place, "VecNormalize")
    for kind, vector in zip(kinds, vectors, strict=True):
        if kind == "VecNormalize":
            statistics, normalization = normalization or Normalization.of(vector), None
            plant = plant if statistics is None else Normalized(plant, statistics)
        elif kind == "VecFrameStack":
            stack, spaces = (
                vector.stacked_obs,
                dict.fromkeys(plant.observation_spaces, vector.observation_space),
            )
            parts = getattr(stack, "sub_stacked_observations", None)
            axis = {key: each.repeat_axis for key, each in parts.items()} if parts else stack.repeat_axis
            plant = Stacked(plant, stack.n_stack, spaces, axis)
        elif kind == "VecExtractDictObs":
            plant = _Extracted(plant, vector.key)
    return plant


def _kind(env: Any) -> str:
    """The class of Stable-Baselines3 that `env` behaves as; empty if it is no vector."""
    theirs = [
        cls for cls in type(env).__mro__ if cls.__module__.startswith("stable_baselines3.common.vec_env")
    ]
    if not theirs:
        return ""
    same = all(
        name not in vars(env) and getattr(type(env), name, None) is getattr(theirs[0], name, None)
        for name in _METHODS
    )
    if theirs[0].__name__ not in _KNOWN or not same:
        raise UnsupportedError(
            f"the vector wrapper {type(env).__name__} is not understood: use a Gymnasium wrapper instead"
        )
    return theirs[0].__name__


def _from_here(env: Any, named: Collection[str]) -> tuple[Stack, Plant, int, list[Any]]:
    """The first environment, its core as `Stack.core` gives it, and the others in its vector."""
    if isinstance(env, VectorEnv):
        if type(env) is not SyncVectorEnv:
            raise UnsupportedError(
                f"{type(env).__name__} is not understood: give one environment, from gym.make, "
                'or an unwrapped vector from gym.make_vec(..., vectorization_mode="sync")'
            )
    elif isinstance(env, str):
        raise VerifiedRLError(f"env is the text {env!r:.60}: give an environment, gym.make({env!r:.60})")
    elif not _kind(env) and not isinstance(env, gymnasium.Env):
        raise VerifiedRLError(
            f"env is {env!r:.60}: give a Gymnasium or PettingZoo environment, or a Dynamics"
        )
    first, *others = [env] if isinstance(env, gymnasium.Env) else env.envs
    stack = Stack.of(first)
    return stack, *stack.core(named), others


def _from_workers(env: Any, named: Collection[str]) -> tuple[Stack, Plant, int, list[Any]]:
    """The same. The first is traced in its own process, since views and globals do not survive the trip."""
    couriers = [_Courier(list(named)), *[_Courier(None)] * (env.num_envs - 1)]
    if type(env) is AsyncVectorEnv:
        try:
            env.set_attr(_COURIER, couriers)
        except (AlreadyPendingCallError, ClosedEnvironmentError) as error:
            raise VerifiedRLError(
                f"the vector is closed, or waits for a step ({type(error).__name__}): give an idle one"
            ) from None
        parcels = env.call(_COURIER)
    else:
        for index, courier in enumerate(couriers):
            env.set_attr(_COURIER, courier, index)
        parcels = env.env_method(_COURIER)
    first, *others = answers = [cloudpickle.loads(parcel) for parcel in parcels]
    for answer in answers:
        if isinstance(answer, VerifiedRLError):
            raise answer
    stack, core, outside = first
    return stack, core, outside, others


class _Courier:
    """Runs in a vector's worker, which any exception or unpicklable answer would kill."""

    def __init__(self, named: Collection[str] | None) -> None:
        """With `named` None, it brings the stack without its core."""
        self._named = named

    def __call__(self) -> bytes:
        try:
            # The worker's protocol passes a method no reference to the outermost wrapper.
            env = sys._getframe(1).f_locals["env"]
            for layer in layers_of(env):
                vars(layer).pop(_COURIER, None)
            stack = Stack.of(env)
            answer = stack if self._named is None else (stack, *stack.core(self._named))
            stack.originals = stack.layers
            return cloudpickle.dumps(answer)
        except VerifiedRLError as error:
            return cloudpickle.dumps(error)
        except Exception as error:
            advice = (
                'give the verifier a separate one as `env`, or use vectorization_mode="sync" or DummyVecEnv'
            )
            return cloudpickle.dumps(
                UnsupportedError(
                    f"the environment cannot leave its process ({one_line(str(error))}): {advice}"
                )
            )


class _Buffered(Layer):
    """DummyVecEnv and Gymnasium's vectors store observations with the dtype of their space."""

    def seen(self, agent: str, observation: Any, noise: Mapping[str, Any]) -> Any:
        space = self.observation_spaces[agent]
        pairs = zip(arrays_in(space, observation), arrays_in(space, space), strict=True)
        return assembled(space, (_cast(part, own.dtype) for (_, part), (_, own) in pairs))


def _cast(value: Any, dtype: Any) -> Any:
    return value.astype(dtype) if hasattr(value, "astype") else dtype.type(value)


class _Extracted(Layer):
    def __init__(self, inner: Plant, key: str) -> None:
        super().__init__(inner)
        self._key = key
        self.observation_spaces = {agent: space[key] for agent, space in inner.observation_spaces.items()}

    def seen(self, agent: str, observation: Any, noise: Mapping[str, Any]) -> Any:
        return observation[self._key]
