"""Checks that a policy fits the observations and actions of an environment."""

from __future__ import annotations

import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
from gymnasium import spaces

from verified_rl.errors import UnsupportedError, VerifiedRLError

_MEND = "give the environment that it was trained on, with the same wrappers"


def check_spaces(policy: Any, observation_space: Any, action_space: Any) -> None:
    """Compare an SB3 policy's spaces with the environment's, which may be None."""
    for role, own, given in [
        ("observations", policy.observation_space, observation_space),
        ("actions", policy.action_space, action_space),
    ]:
        if given is not None and _outline(own) != _outline(given):
            raise VerifiedRLError(
                f"the policy does not fit: its {role} are {_outline(own)} but the environment's are "
                f"{_outline(given)}; {_MEND}"
            )
    if isinstance(action_space, spaces.Box) and action_space.is_bounded():
        own, given = (
            np.array([each.low, each.high]).T.tolist() for each in (policy.action_space, action_space)
        )
        if not np.allclose(own, given):
            warnings.warn(
                f"the policy's actions span {own} but the environment's {given}; {_MEND}", stacklevel=2
            )


def check_observation(space: Any, observation: Any) -> None:
    """For plants that declare no spaces: compare the traced observation itself."""
    own = {key: part.shape for key, part in space.items()} if isinstance(space, spaces.Dict) else space.shape
    given = shapes_of(observation)
    if own != given and (own, given) != ((), (1,)):
        raise VerifiedRLError(
            f"the policy does not fit: its observations have the shape {own} but the environment's have "
            f"{given}; {_MEND}"
        )


def shapes_of(observation: Any) -> Any:
    if isinstance(observation, Mapping):
        return {key: shapes_of(part) for key, part in observation.items()}
    if isinstance(observation, list | tuple):
        return (len(observation), *(shapes_of(observation[0]) if observation else ()))
    return tuple(getattr(observation, "shape", ()))


def refuse_images(space: Any) -> None:
    for part in space.values() if isinstance(space, spaces.Dict) else [space]:
        if isinstance(part, spaces.Box) and len(part.shape) == 3 and part.dtype == np.uint8:
            raise UnsupportedError(
                "the policy observes images, and a proof needs observations computed from the state: "
                "train it on a vector observation"
            )


def _outline(space: Any) -> str:
    """A space without its bounds and dtype."""
    if isinstance(space, spaces.Dict):
        return "{" + ", ".join(f"{key!r}: {_outline(space[key])}" for key in sorted(space.keys())) + "}"
    if isinstance(space, spaces.Discrete):
        return f"Discrete({space.n})"
    if isinstance(space, spaces.MultiDiscrete):
        return f"MultiDiscrete({space.nvec.tolist()})"
    return f"{'Box' if isinstance(space, spaces.Box) else type(space).__name__} of shape {space.shape}"
