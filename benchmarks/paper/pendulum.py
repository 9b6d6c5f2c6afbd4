"""The paper's Pendulum experiment: does a policy that sees only the tip always swing it up?"""

from __future__ import annotations

import math
from dataclasses import replace
from pathlib import Path

from benchmarks import harness
from benchmarks.paper.instances import Instance, stored, table

MARGINS = (0.15, 0.1, 0.05, 0.01)
LEVEL = {"theta": (math.pi / 2 - 0.1, math.pi / 2 + 0.1), "theta_dot": 0.0}
TIMEOUT = 6


def instances() -> list[Instance]:
    return [
        Instance(label, f"ε = {margin}", policy, env, f"F cos(theta) >= 1 - {margin}", LEVEL)
        for label, policy, env in stored("pendulum")
        for margin in MARGINS
    ]


def measure(shared: Path) -> str:
    """The paper's 12 instances of Pendulum, from two initial sets."""
    level = instances()
    anywhere = [replace(each, row=f"{each.row}, reset set", initial={}) for each in level]
    method = (
        "`F cos(theta) >= 1 - ε` for ReLU RNNs that see only the tip. The paper does not give its "
        "initial set. "
        "The first rows start at rest within 0.1 of the horizontal; the reset set is any angle at a speed "
        f"within ±1. The time-out is {TIMEOUT} s. The weights are ours, from imitation and then "
        "RecurrentPPO, "
        "where the paper has recurrent DQN."
    )
    return f"{method}\n\n{table('Policy', level + anywhere, TIMEOUT)}"


if __name__ == "__main__":
    harness.main(measure)
