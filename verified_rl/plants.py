"""From whatever a user calls an environment to a plant."""

from __future__ import annotations

from collections.abc import Callable, Collection
from typing import Any

from verified_rl.errors import VerifiedRLError
from verified_rl.loop.disturbances import disturbed
from verified_rl.loop.dynamics import Dynamics, DynamicsPlant
from verified_rl.loop.layers import Normalized
from verified_rl.loop.parts import Plant


def plant_of(
    env: Any,
    observation_noise: Any = None,
    action_noise: Any = None,
    normalization: Callable[[Any], Any] | None = None,
    named: Collection[str] = (),
) -> Plant:
    """A plant that holds copies, and leaves `env` as it was.

    :param normalization: A checkpoint's own statistics, which win over the environment's VecNormalize.
    :param named: The names in the user's `initial`. A physical constant among them becomes a variable.
    """
    if isinstance(env, type) and issubclass(env, Dynamics):
        raise VerifiedRLError(f"env is the class {env.__name__}: give an instance, {env.__name__}()")
    if not isinstance(env, Dynamics):
        from verified_rl.envs.vectors import plant_of_environment

        return plant_of_environment(env, observation_noise, action_noise, normalization, named)
    plant = disturbed(DynamicsPlant(env), observation_noise, action_noise)
    return plant if normalization is None else Normalized(plant, normalization)
