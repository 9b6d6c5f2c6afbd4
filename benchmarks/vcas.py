"""Vertical collision avoidance: nine ReLU networks, each of which picks the next by an argmax."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import numpy as np

import verified_rl as vrl
from benchmarks.harness import main, table
from benchmarks.networks import Network

SPEC = "G[1,10] abs(h) > 100"
G = 32.2
DOWN, UP = [-G / 3, -7 * G / 24, -G / 4], [G / 4, 7 * G / 24, G / 3]
ACCELERATIONS = np.array([[-G / 8, 0, G / 8], DOWN, UP, DOWN, UP, *[[-G / 3] * 3, [G / 3] * 3] * 2])
# An advisory is complied with when its sense times the climb rate, in ft/min, is at least its least rate.
SENSES = np.array([0.0, -1, 1, -1, 1, -1, 1, -1, 1])
LEAST_RATES = np.array([1.0, 0, 0, 1500, 1500, 1500, 1500, 2500, 2500])
PILOTS = {"middle": 1, "any": {0, 1, 2}}
EXPECTED = {
    (-19.5, "middle"): "holds",
    (-19.5, "any"): "holds",
    (-22.5, "middle"): "holds",
    (-22.5, "any"): "violated",
    (-25.5, "middle"): "violated",
    (-25.5, "any"): "violated",
    (-28.5, "middle"): "violated",
    (-28.5, "any"): "violated",
}


class Encounter(vrl.Dynamics):
    def __init__(self, folder: Path, speed: float, pilot: str) -> None:
        self.initial = {"h": (-133, -129), "v": speed, "tau": 25, "advisory": 0}
        self.noise = {"response": PILOTS[pilot]}
        self.networks = [Network(folder / f"vcas_{index}.json") for index in range(9)]

    def step(self, s: Any, action: Any, w: Any) -> dict[str, Any]:
        seen = np.stack([s.h / 16000, s.v / 5000, (s.tau - 20) / 40])
        advisory = np.argmax(pick([network(seen) for network in self.networks], s.advisory))
        complies = pick(SENSES, advisory) * (60 * s.v) >= pick(LEAST_RATES, advisory)
        a = np.where((advisory == s.advisory) & complies, 0, pick(pick(ACCELERATIONS, advisory), w.response))
        return {"h": s.h - s.v - a / 2, "v": s.v + a, "tau": s.tau - 1, "advisory": advisory}


def pick(rows: Any, index: Any) -> Any:
    chosen = rows[0]
    for position in range(1, len(rows)):
        chosen = np.where(index == position, rows[position], chosen)
    return chosen


def measure(shared: Path) -> str:
    """The eight VCAS verdicts."""
    rows = []
    for (speed, pilot), expected in EXPECTED.items():
        system = Encounter(shared / "benchmarks" / "vcas", speed, pilot)
        if not rows:
            vrl.verify(None, system, SPEC)  # loads the kernels
        auto, milp = (vrl.verify(None, system, SPEC, method=m, timeout=10) for m in ("auto", "bpt+rmilp"))
        assert auto.verdict == expected, auto
        assert milp.verdict in (expected, "unknown"), milp
        rows.append((speed, pilot, auto.verdict, f"{auto.seconds:.2f}", milp.verdict, f"{milp.seconds:.2f}"))
    header = ("Climb rate, ft/s", "Acceleration", '"auto"', "Seconds", '"bpt+rmilp"', "Seconds")
    return (
        f"`{SPEC}` from h in [-133, -129], with the middle acceleration of each advisory or with any. "
        f"Times include tracing; the time-out is 10 s.\n\n{table(header, rows)}"
    )


if __name__ == "__main__":
    main(measure)
