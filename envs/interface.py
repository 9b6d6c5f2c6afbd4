"""How an environment is called, for real and in a trace."""

from __future__ import annotations

import random
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np

from verified_rl.errors import UnsupportedError
from verified_rl.graph.traced import Traced
from verified_rl.loop.parts import SOLE_AGENT
from verified_rl.tracing.trees import Path


class Interface:
    """Gymnasium's. Observations, actions and spaces go by agent."""

    def spaces(self, env: Any) -> tuple[Mapping[str, Any], Mapping[str, Any]]:
        return {SOLE_AGENT: env.observation_space}, {SOLE_AGENT: env.action_space}

    def reset(self, env: Any, **seed: int) -> Mapping[str, Any]:
        result = env.reset(**seed)
        if not isinstance(result, tuple) or len(result) != 2:
            raise UnsupportedError("reset must return (observation, info), as in Gymnasium")
        return {SOLE_AGENT: result[0]}

    def step(self, env: Any, actions: Mapping[str, Any]) -> tuple[Mapping[str, Any], Any, Any, Any]:
        """The observations, the reward, `terminated` and `truncated`."""
        result = env.step(actions[SOLE_AGENT])
        if len(result) != 5:
            raise UnsupportedError("step must return (observation, reward, terminated, truncated, info)")
        return {SOLE_AGENT: result[0]}, result[1], result[2], result[3]


def arrays_in(space: Any, value: Any, path: Path = ()) -> Iterator[tuple[Path, Any]]:
    """The arrays of an observation, in the order of its space. `space` may be a dict of them by agent."""
    parts = space if isinstance(space, dict) else getattr(space, "spaces", None)
    if parts is None:
        yield path, value
    else:
        for key in parts if isinstance(parts, Mapping) else range(len(parts)):
            yield from arrays_in(parts[key], value[key], (*path, key))


def assembled(space: Any, arrays: Iterator[Any]) -> Any:
    """The inverse of `arrays_in`."""
    parts = space if isinstance(space, dict) else getattr(space, "spaces", None)
    if parts is None:
        return next(arrays)
    if isinstance(parts, Mapping):
        return {key: assembled(part, arrays) for key, part in parts.items()}
    return tuple(assembled(part, arrays) for part in parts)


def refilled(like: Sequence[Any], entries: Any) -> Iterator[Any]:
    """Arrays of the shapes and types of `like`, from a real or traced vector of values that fit."""
    start = 0
    for each in like:
        part, start = entries[start : start + each.size].reshape(each.shape), start + each.size
        yield part.with_kinds(each.kinds) if isinstance(part, Traced) else part.astype(each.dtype)[()]


@contextmanager
def private_randomness() -> Iterator[None]:
    """Leaves the global generators as they were, since training draws from them."""
    numpy_state, python_state = np.random.get_state(), random.getstate()  # noqa: NPY002
    try:
        yield
    finally:
        np.random.set_state(numpy_state)  # noqa: NPY002
        random.setstate(python_state)
