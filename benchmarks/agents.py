"""Proofs about trained Simple Spread agents, and how their cost grows with the number of agents."""

from __future__ import annotations

import multiprocessing
from concurrent.futures import ProcessPoolExecutor
from itertools import combinations
from pathlib import Path
from typing import Any

from mpe2 import simple_spread_v4

import verified_rl as vrl
from benchmarks import harness
from benchmarks.harness import peak_megabytes
from benchmarks.paper.spread_agents import LANDMARKS, fixed_landmarks, on_a_landmark, stored_agents

HALF_WIDTH, HEIGHT, RADIUS = 0.05, 0.4, 0.15
FEW_STEPS, STEPS, TIMEOUT = 3, 10, 12


def boxes_above_landmarks(count: int) -> dict[str, Any]:
    centres = {
        f"agent_{index}.{key}": centre
        for index, (x, y) in enumerate(LANDMARKS[count])
        for key, centre in (("x", x), ("y", y + HEIGHT))
    }
    boxes = {name: (centre - HALF_WIDTH, centre + HALF_WIDTH) for name, centre in centres.items()}
    return {**fixed_landmarks(count), **boxes}


def specs(count: int) -> dict[str, str]:
    agents = [f"agent_{index}" for index in range(count)]
    apart = " & ".join(f"dist({a}, {b}) >= {2 * RADIUS}" for a, b in combinations(agents, 2))
    arrive = " & ".join(f"F[0,{STEPS}] {on_a_landmark(agent, count, 'dist', RADIUS)}" for agent in agents)
    safety = {f"no collision in {steps} steps": f"G[0,{steps}] ({apart})" for steps in (FEW_STEPS, STEPS)}
    return {**safety, f"all arrive within {STEPS} steps": arrive}


def rows(count: int) -> list[list[Any]]:
    model, env = stored_agents(count), simple_spread_v4.parallel_env(N=count)
    initial = boxes_above_landmarks(count)
    vrl.verify(model, env, "G[0,1] agent_0.x <= 9", initial=initial)  # loads the kernels
    before, found = peak_megabytes(), []
    for name, spec in specs(count).items():
        result = vrl.verify(model, env, spec, initial=initial, timeout=TIMEOUT)
        steps = f"{result.statistics.get('cell_steps', 0):,.0f}"
        memory = f"{peak_megabytes():.0f} (+{peak_megabytes() - before:.0f})"
        verdict = (
            f"unknown past step {result.proven_horizon}" if result.verdict == "unknown" else result.verdict
        )
        found.append([count, name, verdict, f"{result.seconds:.2f}", steps, memory])
    return found


def measure(shared: Path) -> str:
    """Time and memory of proofs about 2, 3, 4 and 6 agents."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), max_tasks_per_child=1) as pool:
        found = [row for each in pool.map(rows, LANDMARKS) for row in each]
    method = (
        "Trained Simple Spread agents with discrete actions (two ReLU RNN layers of width 8) each start in a "
        f"box of half-width {HALF_WIDTH}, {HEIGHT} above a landmark. Two collide when they touch, "
        f"and one arrives when a landmark is within its radius, {RADIUS}. Each N runs in a process of its "
        f"own, with a time-out of {TIMEOUT} s; in brackets is what the proofs add to its peak memory."
    )
    header = ["N", "Spec", "Verdict", "Seconds", "Cell-steps", "Peak MB"]
    return f"{method}\n\n{harness.table(header, found)}"


if __name__ == "__main__":
    harness.main(measure)
