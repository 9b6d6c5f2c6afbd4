"""From any environment, Stable-Baselines3's vectors of them included, to a plant."""

from __future__ import annotations

import sys
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any

import cloudpickle
import gymnasium
from verified_rl.envs.frames import Stacked
from verified_rl.envs.interface import arrays_in, assembled
from verified_rl.envs.pettingzoo import is_multi_agent, plant_of_agents
from verified_rl.envs.wrappers import Stack, layers_of, significant

from verified_rl.errors import UnsupportedError, VerifiedRLError
from verified_rl.loop.layers import Layer, Normalized
from verified_rl.loop.normalization import Normalization
from verified_rl.loop.parts import Plant
from verified_rl.tracing.trees import fingerprint, is_number, walk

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
        stack, others = _stacks(env)
        core, outside = stack.core(named)
        _refuse_differences(
            stack, others, [(outside + owner, name) for owner, name in getattr(core, "constants", ())]
        )
        plant = stack.around(core, outside, observation_noise, action_noise)
        if _kind(env) == "DummyVecEnv":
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


def _stacks(env: Any) -> tuple[Stack, list[list[Any]]]:
    """The first environment, and the layers of the others in its vector."""
    if isinstance(env, gymnasium.vector.VectorEnv):
        if type(env) is not gymnasium.vector.SyncVectorEnv:
            raise UnsupportedError(
                f"{type(env).__name__} is not understood: give one environment, from gym.make"
            )
    elif _kind(env) == "SubprocVecEnv":
        env.set_attr(_COURIER, _Courier())
        stacks = [cloudpickle.loads(parcel) for parcel in env.env_method(_COURIER)]
        for stack in stacks:
            if isinstance(stack, VerifiedRLError):
                raise stack
        return stacks[0], [stack.layers for stack in stacks[1:]]
    elif isinstance(env, str):
        raise VerifiedRLError(f"env is the text {env!r:.60}: give an environment, gym.make({env!r:.60})")
    elif not _kind(env):
        if not isinstance(env, gymnasium.Env):
            raise VerifiedRLError(
                f"env is {env!r:.60}: give a Gymnasium or PettingZoo environment, or a Dynamics"
            )
        return Stack.of(env), []
    return Stack.of(env.envs[0]), [significant(layers_of(each)) for each in env.envs[1:]]


def _refuse_differences(
    stack: Stack, others: Sequence[Sequence[Any]], constants: Sequence[tuple[int, str]]
) -> None:
    def numbers(layers: Sequence[Any], depth: int, name: str) -> list[Any]:
        parts = walk(getattr(layers[depth], name, None))
        return [fingerprint(part) for _, part in parts if is_number(part) or isinstance(part, str)]

    for layers in others:
        alike = [type(each).__qualname__ for each in layers] == [
            type(each).__qualname__ for each in stack.layers
        ]
        names = (
            [key[1] for key in constants if numbers(layers, *key) != numbers(stack.layers, *key)]
            if alike
            else ["their classes"]
        )
        if names:
            raise UnsupportedError(
                f"the environments of the vector differ in {names[0]}: give one of them as `env`, "
                "with a range for that constant in `initial`"
            )


class _Courier:
    """Runs in a worker of SubprocVecEnv, which any exception or unpicklable answer would kill."""

    def __call__(self) -> bytes:
        try:
            # The worker's protocol passes a method no reference to the outermost wrapper.
            env = sys._getframe(1).f_locals["env"]
            delattr(env, _COURIER)
            return cloudpickle.dumps(Stack.of(env))
        except VerifiedRLError as error:
            return cloudpickle.dumps(error)
        except Exception as error:
            advice = "give the verifier a separate one as `env`"
            return cloudpickle.dumps(
                UnsupportedError(f"the environment cannot leave its process ({error}): {advice}")
            )


class _Buffered(Layer):
    """DummyVecEnv stores observations with the dtype of their space."""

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
