"""Default-size LSTMs, discrete actions and whole reset sets."""

from __future__ import annotations

from pathlib import Path

from benchmarks import harness
from benchmarks.cases import case
from benchmarks.harness import peak_megabytes
from benchmarks.paper.instances import outcome

POLE = "abs(theta) <= 0.2094"
CASES = [
    ("balance256", 0.2, "G[0,50] abs(theta) <= 0.5", 60),
    ("balance256", 0.2, "G abs(theta) <= 0.5", 60),
    ("cartpole16", None, f"G[0,30] {POLE}", 60),
    ("cartpole16", None, f"G[0,50] {POLE}", 600),
    ("cartpole16", None, f"G[0,500] {POLE}", 60),
    ("zoo CartPole", None, f"G[0,30] {POLE}", 60),
    ("zoo CartPole", None, f"G[0,500] {POLE}", 60),
    ("zoo CartPole", None, f"G {POLE}", 60),
    ("pendulum16", None, "F[0,100] cos(theta) >= 0.95", 60),
]


def measure(shared: Path) -> str:
    """The hard cases."""
    case(shared, "pendulum16", 0.1).verify("G[0,5] theta <= 1")  # loads the compiled kernels
    rows = []
    for name, reach, spec, timeout in CASES:
        result = case(shared, name, reach).verify(spec, timeout=timeout)
        start = f"±{reach}" if reach else "reset set"
        rows.append([f"`{name}`", start, f"`{spec}`", outcome(result), result.method])
    return (
        "One `verify` call each. `balance256` is sb3-contrib's default LSTM of 256 units, the two with 16 in "
        "their name are LSTMs of 16, and `zoo CartPole` is the RL Zoo's PPO. "
        f"The process peaked at {peak_megabytes():.0f} MB.\n\n"
        f"{harness.table(['Checkpoint', 'From', 'Spec', 'Verdict', 'Method'], rows)}"
    )


if __name__ == "__main__":
    harness.main(measure)
