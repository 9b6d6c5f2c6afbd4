"""The paper's CartPole experiment: does a policy that sees no velocities keep the pole up for ever?"""

from __future__ import annotations

from pathlib import Path

from benchmarks import harness
from benchmarks.paper.instances import Instance, stored, table

BOUNDS = ("pi/40", "pi/30", "pi/20", "pi/10")
INITIAL = {"x": 0.0, "theta": 0.0}
TIMEOUT = 8


def instances() -> list[Instance]:
    return [
        Instance(label, f"ε = {bound}", policy, env, f"G (theta <= {bound} & abs(x) <= 1)", INITIAL)
        for label, policy, env in stored("cartpole")
        for bound in BOUNDS
    ]


def measure(shared: Path) -> str:
    """The paper's 12 instances of CartPole."""
    method = (
        "`G (theta <= ε & abs(x) <= 1)` for ReLU RNNs that see only x and θ. The pole starts upright in the "
        f"middle, with both velocities anywhere in ±0.05; the time-out is {TIMEOUT} s. The weights are ours, "
        "from imitation and then RecurrentPPO, where the paper has recurrent DQN. The best return is 500."
    )
    return f"{method}\n\n{table('Policy', instances(), TIMEOUT)}"


if __name__ == "__main__":
    harness.main(measure)
