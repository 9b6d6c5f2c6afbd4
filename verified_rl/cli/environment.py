"""Makes the environment that `--env` and the options around it describe."""

from __future__ import annotations

import ast
import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

import gymnasium
import numpy as np

from verified_rl.cli.imports import find, import_source
from verified_rl.cli.settings import Settings
from verified_rl.errors import UnsupportedError, VerifiedRLError
from verified_rl.extras import require


def make_environment(settings: Settings) -> Any:
    if not settings.env:
        raise VerifiedRLError("there is no environment: give --env, such as --env Pendulum-v1")
    with blamed(f"--env {settings.env}"):
        env = _made(settings.env, settings.env_kwargs)
    if settings.state:
        from verified_rl.envs import Verifiable

        env = Verifiable(env, state=list(settings.state), initial=settings.initial)
    if settings.observe:
        with blamed(f"--observe {','.join(settings.observe)}"):
            env = _observing(env, settings.observe)
    for wrapper in settings.wrappers:
        with blamed(f"--wrapper {wrapper}"):
            env = _wrapped(env, wrapper)
    return env


def _made(name: str, keywords: Mapping[str, Any]) -> Any:
    if world := re.fullmatch(r"(?:mpe2[.:/])?(simple\w*_v\d+)", name):
        return require(f"mpe2.{world[1]}").parallel_env(**keywords)
    source, _, attribute = name.rpartition(":")
    if source:
        import_source(source)  # which may register the id that follows
    if _is_simulated(attribute):
        raise UnsupportedError(
            f"{name} runs on MuJoCo or an Atari emulator, which cannot be traced, so a proof needs a model "
            "of it: give --env module:Name of a factory that returns Verifiable(env, dynamics=...)"
        )
    if not source or attribute in gymnasium.registry or not re.fullmatch(r"[\w.]+", attribute):
        return gymnasium.make(attribute, **keywords)
    found = find(name)
    if keywords and not callable(found):
        raise TypeError("it is an instance already, and takes no --env-kwargs")
    return found(**keywords) if callable(found) else found


def _is_simulated(name: str) -> bool:
    """Asked first, since Gymnasium would only say to install the simulator."""
    entry = gymnasium.registry[name].entry_point if name in gymnasium.registry else ""
    return str(entry).startswith("gymnasium.envs.mujoco") or name.startswith("ALE/") or "NoFrameskip-" in name


def _observing(env: Any, words: Sequence[str]) -> Any:
    indices, space = np.array([int(word) for word in words]), env.observation_space
    if not isinstance(space, gymnasium.spaces.Box):
        raise TypeError("only a Box observation has entries to pick")
    part = gymnasium.spaces.Box(space.low[indices], space.high[indices], dtype=space.dtype.type)
    return gymnasium.wrappers.TransformObservation(env, lambda observation: observation[indices], part)


def _wrapped(env: Any, text: str) -> Any:
    """`Name` or `Name(arguments)`. The arguments are literals: no code is run."""
    name, bracket, rest = text.partition("(")
    try:
        call: Any = ast.parse(f"wrapper{bracket}{rest}" if bracket else "wrapper()", mode="eval").body
        arguments = [ast.literal_eval(each) for each in call.args]
        keywords = {each.arg: ast.literal_eval(each.value) for each in call.keywords}
    except (AttributeError, SyntaxError, ValueError):
        raise ValueError("write a name with plain values, such as FrameStackObservation(4)") from None
    wrapper = _wrapper_named(name.strip())
    if any(kind.__name__ == "VecEnvWrapper" for kind in getattr(wrapper, "__mro__", ())):
        from stable_baselines3.common.vec_env import DummyVecEnv, VecEnv

        single = env
        env = env if isinstance(env, VecEnv) else DummyVecEnv([lambda: single])
    return wrapper(env, *arguments, **keywords)


def _wrapper_named(name: str) -> Any:
    if ":" in name:
        return find(name)
    if name == "VecNormalize":
        raise ValueError("a new VecNormalize has no statistics; give the trained ones with --vecnormalize")
    if name.startswith("Vec"):
        return find(f"stable_baselines3.common.vec_env:{name}")
    if re.fullmatch(r"\w+_v\d+", name):
        return getattr(require("supersuit"), name)
    return getattr(gymnasium.wrappers, name)


@contextmanager
def blamed(option: str) -> Iterator[None]:
    try:
        yield
    except VerifiedRLError:
        raise
    except (Exception, SystemExit) as error:
        raise VerifiedRLError(f"cannot make {option}: {type(error).__name__}: {error}") from error
