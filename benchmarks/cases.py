"""The shared checkpoints in their environments, for the benchmarks of speed, reach and scale."""

from __future__ import annotations

import warnings
from pathlib import Path
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np

import verified_rl as vrl


class Case(NamedTuple):
    policy: Any
    env: Any
    initial: dict[str, tuple[float, float]]

    def verify(self, spec: str, **options: Any) -> vrl.Result:
        return vrl.verify(self.policy, self.env, spec, initial=self.initial, **options)


def case(shared: Path, name: str, reach: float | None = None) -> Case:
    """With `reach`, from within so much of upright in angle and speed; else from the whole reset set."""
    env: Any = gym.make("CartPole-v1" if "cartpole" in name.lower() else "Pendulum-v1")
    if "blind" in name:
        env = gym.wrappers.TransformObservation(env, lambda o: o[:2], gym.spaces.Box(-1, 1, (2,), np.float32))
    path = "zoo/ppo/CartPole-v1/CartPole-v1" if name == "zoo CartPole" else f"checkpoints/{name}"
    with warnings.catch_warnings(action="ignore"):
        policy = vrl.load(shared / f"{path}.zip", env)
    return Case(policy, env, dict.fromkeys(["theta", "theta_dot"], (-reach, reach)) if reach else {})
