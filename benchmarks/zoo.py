"""Checkpoints of the RL Zoo, as found: saved with the old `gym`, some with statistics beside them."""

from __future__ import annotations

import warnings
from pathlib import Path

import gymnasium as gym

import verified_rl as vrl
from benchmarks import harness
from benchmarks.paper.instances import outcome
from verified_rl.api import prepare
from verified_rl.loop.conformance import check_conformance

NEAR_UPRIGHT = {"theta": (-0.1, 0.1), "theta_dot": (-0.1, 0.1)}
CASES = [
    ("ppo", "CartPole-v1", "G[0,30] abs(theta) <= 0.2094", None),
    ("ppo", "Pendulum-v1", "G abs(theta) <= 0.5", NEAR_UPRIGHT),
    ("sac", "Pendulum-v1", "G abs(theta) <= 0.5", NEAR_UPRIGHT),
    ("ppo", "MountainCarContinuous-v0", "F terminated", None),
    ("dqn", "MountainCar-v0", "F[0,200] terminated", None),
    ("ppo", "Acrobot-v1", "F[0,100] terminated", None),
    ("ppo", "LunarLander-v2", "G[0,8] abs(angle) <= 0.2", None),
]
TIMEOUT = 30


def measure(shared: Path) -> str:
    """Verify each checkpoint in zoo/."""
    rows = []
    for algorithm, name, spec, initial in CASES:
        env = gym.make(name.replace("LunarLander-v2", "LunarLander-v3"))
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "using the observation statistics")
            policy = vrl.load(shared / "zoo" / algorithm / name / f"{name}.zip", env)
        steps = check_conformance(prepare(policy, env), runs=20, steps=100)
        vrl.verify(policy, env, spec, initial=initial, budget=1000)  # loads the compiled kernels
        result = vrl.verify(policy, env, spec, initial=initial, timeout=TIMEOUT)
        rows.append(
            [f"{algorithm} {name}", f"`{spec}`", "±0.1" if initial else "reset set", outcome(result), steps]
        )
    method = (
        f"Each checkpoint is opened by `load` and verified with a time-out of {TIMEOUT} s. The last "
        "column counts "
        "real steps, of the real policy in the real environment, that were checked to lie within the "
        "model's bounds."
    )
    return f"{method}\n\n{harness.table(['Checkpoint', 'Spec', 'From', 'Verdict', 'Steps compared'], rows)}"


if __name__ == "__main__":
    harness.main(measure)
