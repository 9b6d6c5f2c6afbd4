"""The paper's Pendulum experiment: does a policy that sees only the tip always swing it up?"""

from __future__ import annotations

from pathlib import Path

from benchmarks import harness
from benchmarks.paper.instances import Instance, stored, table

MARGINS = (0.15, 0.1, 0.05, 0.01)
TIMEOUT = 8


def instances() -> list[Instance]:
    return [
        Instance(label, f"ε = {margin}", policy, env, f"F cos(theta) >= 1 - {margin}")
        for label, policy, env in stored("pendulum")
        for margin in MARGINS
    ]


def measure(shared: Path) -> str:
    """The paper's 12 instances of Pendulum."""
    method = (
        "`F cos(theta) >= 1 - ε` for ReLU RNNs that see only the tip. The paper does not give its "
        "initial set; "
        f"ours is the whole reset set, any angle at a speed within ±1. The time-out is {TIMEOUT} s. The "
        "weights "
        "are ours, from imitation and then RecurrentPPO, where the paper has recurrent DQN."
    )
    return f"{method}\n\n{table('Policy', instances(), TIMEOUT)}"


if __name__ == "__main__":
    harness.main(measure)
