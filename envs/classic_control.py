"""What the code of Gymnasium's classic environments does not say. All else is traced from it."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

_STATE_NAMES = {
    "CartPoleEnv": ("x", "x_dot", "theta", "theta_dot"),
    "PendulumEnv": ("theta", "theta_dot"),
    "MountainCarEnv": ("position", "velocity"),
    "Continuous_MountainCarEnv": ("position", "velocity"),
    "AcrobotEnv": ("theta1", "theta2", "theta1_dot", "theta2_dot"),
}
Derivation = tuple[tuple[str, ...], Callable[..., Any]]
_DERIVED: dict[str, dict[str, Derivation]] = {
    "CartPoleEnv": {
        "total_mass": (("masspole", "masscart"), lambda pole, cart: pole + cart),
        "polemass_length": (("masspole", "length"), lambda mass, length: mass * length),
    }
}


def state_names(env: Any) -> tuple[str, ...]:
    """The names of the entries of `env.state`; empty for any other environment."""
    return _STATE_NAMES.get(_family(env), ())


def derived_constants(env: Any) -> Mapping[str, Derivation]:
    """The constants that `__init__` computes from others, each with those others and the formula."""
    return _DERIVED.get(_family(env), {})


def _family(env: Any) -> str:
    own = (
        cls.__name__
        for cls in type(env).__mro__
        if cls.__module__.startswith("gymnasium.envs.classic_control")
    )
    return next(own, "")
