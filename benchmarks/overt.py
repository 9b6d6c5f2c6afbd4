"""OVERT's pendulum and TORA, and a double integrator: how close to the simulated extremes the proofs get."""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import verified_rl as vrl
from benchmarks.harness import main, table
from benchmarks.networks import Network

OUTSIDE = 0.005
INSIDE = 0.001
SAMPLES = 20_000


class Controlled(vrl.Dynamics):
    def __init__(self, controller: Path) -> None:
        self.network = Network(controller)

    def step(self, s: Any, action: Any, w: Any) -> dict[str, Any]:
        state = np.stack([getattr(s, name) for name in self.initial])
        return dict(zip(self.initial, self.move(*state, self.network(state)[0]), strict=True))

    def simulated(self, name: str, steps: int) -> np.ndarray:
        """The variable at each step, on a grid of starts that has the corners."""
        points = round(SAMPLES ** (1 / len(self.initial)))
        states = [np.array([*itertools.product(*(np.linspace(*x, points) for x in self.initial.values()))]).T]
        for _ in range(steps):
            states.append(np.array(self.move(*states[-1], self.network(states[-1])[0])))
        return np.array(states)[:, list(self.initial).index(name)]


class Pendulum(Controlled):
    initial = {"theta": (1.0, 1.2), "omega": (0.0, 0.2)}

    def move(self, theta: Any, omega: Any, u: Any) -> list[Any]:
        return [theta + 0.1 * omega, omega + 0.1 * (2 * np.sin(theta) + 8 * u)]


class Tora(Controlled):
    initial = {"x1": (0.6, 0.7), "x2": (-0.7, -0.6), "x3": (-0.4, -0.3), "x4": (0.5, 0.6)}

    def move(self, x1: Any, x2: Any, x3: Any, x4: Any, u: Any) -> list[Any]:
        return [x1 + 0.1 * x2, x2 + 0.1 * (0.1 * np.sin(x3) - x1), x3 + 0.1 * x4, x4 + 0.1 * u]


class DoubleIntegrator(Controlled):
    initial = {"x1": (2.5, 3.0), "x2": (-0.25, 0.25)}

    def move(self, x1: Any, x2: Any, u: Any) -> list[Any]:
        return [x1 + x2 + 0.5 * np.clip(u, -1, 1), x2 + np.clip(u, -1, 1)]


class Row(NamedTuple):
    name: str
    system: Controlled
    quantity: str
    """With its temporal operator."""
    extreme: float
    is_upper: bool

    def spec(self, room: float) -> str:
        sign, limit = ("<=", self.extreme + room) if self.is_upper else (">=", self.extreme - room)
        return f"{self.quantity} {sign} {limit:.5f}"


def benchmarks(folder: Path) -> Iterator[Row]:
    for size in "small", "big":
        pendulum = Pendulum(folder / "overt_pendulum" / f"{size}.json")
        yield Row(
            f"Pendulum, {size}", pendulum, "G[0,25] theta", pendulum.simulated("theta", 25).min(), False
        )
    for size in "smallest", "smaller", "big":
        tora = Tora(folder / "overt_tora" / f"{size}.json")
        yield Row(f"TORA, {size}", tora, "G[0,15] abs(x1)", np.abs(tora.simulated("x1", 15)).max(), True)
    integrator = DoubleIntegrator(folder / "double_integrator" / "controller.json")
    for name in integrator.initial:
        last = integrator.simulated(name, 5)[-1]
        yield Row("Double integrator", integrator, f"X[5] {name}", last.min(), False)
        yield Row("Double integrator", integrator, f"X[5] {name}", last.max(), True)


def measure(shared: Path) -> str:
    """Proofs just outside the simulated extremes, and counterexamples just inside."""
    rows = []
    for row in benchmarks(shared / "benchmarks"):
        if not rows:
            vrl.verify(None, row.system, row.spec(1.0))  # loads the kernels
        outside, inside = (vrl.verify(None, row.system, row.spec(room)) for room in (OUTSIDE, -INSIDE))
        assert outside.verdict == "holds", outside
        assert inside.verdict == "violated", inside
        times = f"{outside.seconds:.2f}", f"{inside.seconds:.2f}"
        rows.append((row.name, f"{row.extreme:.4f}", f"`{row.spec(OUTSIDE)}`", *times))
    header = ("System", "Simulated extreme", "Holds", "Seconds to prove", "Seconds to refute")
    return (
        f'By `"auto"`: a bound {OUTSIDE} outside the extreme of about {SAMPLES:,} simulated runs is proven, '
        f"and one {INSIDE} inside it is refuted."
        f"\n\n{table(header, rows)}"
    )


if __name__ == "__main__":
    main(measure)
