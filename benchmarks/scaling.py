"""How time and memory grow with the horizon, the width and the number of workers."""

from __future__ import annotations

import multiprocessing
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import verified_rl as vrl
from benchmarks import harness
from benchmarks.cases import case
from benchmarks.harness import peak_megabytes
from verified_rl.cluster import connect

LONG_PROOF = "G[0,40] abs(theta) <= 0.2094"


def cost(shared: Path, name: str, horizon: int, method: str) -> str:
    loop = case(shared, name, 0.02)
    loop.verify("theta <= 1")
    before = peak_megabytes()
    result = loop.verify(f"G[0,{horizon}] abs(theta) <= 0.5", method=method, timeout=120)
    assert result.verdict is vrl.Verdict.HOLDS, result
    return f"{result.seconds:.2f} s, {peak_megabytes() - before:.0f} MB"


def growth(shared: Path) -> str:
    horizons, rows = (50, 500), []
    for name, units in (("pendulum16", 16), ("balance256", 256)):
        for method in ("affine", "auto"):
            rows.append([f"`{name}`", units, f"`{method}`"])
            for horizon in horizons:
                with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as own:
                    rows[-1].append(own.submit(cost, shared, name, horizon, method).result())
    return (
        "`G[0,t] abs(theta) <= 0.5` from ±0.02, each in its own process, with the memory that the proof adds "
        "to the peak. `affine` takes every step; `auto` may stop at an invariant.\n\n"
        + harness.table(["Checkpoint", "LSTM units", "Method", *(f"t = {each}" for each in horizons)], rows)
    )


def workers(shared: Path) -> str:
    loop = case(shared, "cartpole16")
    loop.verify("theta <= 1")
    one, two = (loop.verify(LONG_PROOF, workers=count, budget=1e8) for count in (1, 2))
    with connect("local"):
        loop.verify("G[0,26] abs(theta) <= 0.2094", ray="local")  # starts its workers
        ray = loop.verify(LONG_PROOF, ray="local", budget=1e8)
    assert one.verdict is two.verdict is ray.verdict is vrl.Verdict.HOLDS
    runs = {"One thread": one, "Two threads": two, "A local Ray instance": ray}
    rows = [
        [label, f"{run.seconds:.1f} s", f"{one.seconds / run.seconds:.2f}"] for label, run in runs.items()
    ]
    return f"`cartpole16`, `{LONG_PROOF}`:\n\n{harness.table(['Workers', 'Time', 'Speed-up'], rows)}"


def measure(shared: Path) -> str:
    """Ten times the horizon, sixteen times the width, and twice the workers."""
    return f"{growth(shared)}\n\n{workers(shared)}"


if __name__ == "__main__":
    harness.main(measure)
