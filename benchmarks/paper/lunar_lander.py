"""The paper's LunarLander experiment: in wind, and without its velocities, does the lander stay level?"""

from __future__ import annotations

from pathlib import Path
from types import SimpleNamespace

import numpy as np

from benchmarks import harness
from benchmarks.paper.instances import Instance, stored, table
from benchmarks.paper.train import LUNAR_LANDER, mean_return

BOUNDS = ("pi/30", "pi/20", "pi/10")
STEPS = range(1, 11)
TIMEOUT = 10


def instances() -> list[Instance]:
    return [
        Instance(str(step), f"ε = {bound} ({label})", policy, env, f"X[{step}] abs(angle) < {bound}")
        for label, policy, env in stored("lunar_lander")
        for step in STEPS
        for bound in BOUNDS
    ]


def measure(shared: Path) -> str:
    """The paper's 30 instances of LunarLander."""
    engines_off = SimpleNamespace(predict=lambda seen, **_: (np.zeros(len(seen), int), None))
    method = (
        "`X[t] abs(angle) < ε` from the whole reset set, under any wind and engine dispersion, for a "
        "ReLU RNN "
        f"that sees no velocities; the time-out is {TIMEOUT} s. The weights are ours, from imitation and "
        "then "
        "RecurrentPPO, where the paper has recurrent DQN. With its engines off, the lander's return is "
        f"{mean_return(engines_off, LUNAR_LANDER):.0f}; 200 counts as solved. Proofs rest on the fitted "
        "model of Box2D."
    )
    return f"{method}\n\n{table('t', instances(), TIMEOUT)}"


if __name__ == "__main__":
    harness.main(measure)
