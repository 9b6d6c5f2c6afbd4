"""The paper's two exact methods and "auto", on a trained ReLU RNN, as the horizon grows."""

from __future__ import annotations

import multiprocessing
from pathlib import Path

import numpy as np

import verified_rl as vrl
from benchmarks.harness import main, peak_megabytes, table
from benchmarks.paper.train import PENDULUM
from verified_rl.api import prepare
from verified_rl.graph.concrete import evaluate, simulate
from verified_rl.logic.spec import parse
from verified_rl.loop.system import System
from verified_rl.search.options import Options
from verified_rl.search.problem import Problem
from verified_rl.search.solve import solve

POLICY = Path(__file__).parent / "paper" / "policies" / "pendulum_20.zip"
INITIAL = {"theta": (-0.1, 0.1), "theta_dot": (-0.1, 0.1)}
METHODS = ("rmilp", "bpt+rmilp", "auto")
HORIZON = 10
ROOM = 0.02
TIMEOUT = 10


def closed_loop() -> System:
    return prepare(vrl.load(POLICY), PENDULUM.make(), initial=INITIAL)


def extremes(system: System) -> np.ndarray:
    """The largest angle at each step, over a grid of starts."""
    grid = np.stack(np.meshgrid(*(np.linspace(*ends, 41) for ends in INITIAL.values())), axis=-1)
    states = evaluate(system.start, initial=grid.reshape(-1, 2))["state"]
    signals, _ = simulate(system.step, states, np.zeros((len(states), HORIZON + 1, 0)), "signals")
    return np.abs(signals[:, :, system.signal_names.index("theta")]).max(axis=0)


def report(system: System, spec: str, method: str, sink: multiprocessing.Queue) -> None:
    """Runs in a process of its own, so that the peak of its memory is this proof's."""
    options = Options(method, TIMEOUT, workers=1)
    solve(Problem.pose(system, parse("X theta <= 0.1")), options)  # touches the libraries' own pages
    before = peak_megabytes()
    result = solve(Problem.pose(system, parse(spec)), options)
    sink.put((result, peak_megabytes() - before))


def cells(system: System, spec: str, method: str) -> list[str]:
    context = multiprocessing.get_context("fork")
    sink = context.Queue()
    process = context.Process(target=report, args=(system, spec, method, sink))
    process.start()
    result, megabytes = sink.get(timeout=60 + TIMEOUT)
    process.join()
    assert result.verdict != "violated", result
    seconds = f"{result.seconds:.3f}" if result.verdict == "holds" else "unknown"
    return [seconds, f"{result.statistics.get('binaries', 0):.0f}", f"{megabytes:.0f}"]


def measure(shared: Path) -> str:
    """Time, binaries and peak memory of three methods, at horizons 1 to 10."""
    system, rows = closed_loop(), []
    solve(Problem.pose(system, parse("true")), Options(workers=1))  # loads the kernels
    for steps, extreme in list(enumerate(extremes(system)))[1:]:
        spec = f"X[{steps}] abs(theta) <= {extreme + ROOM:.4f}"
        rows.append([steps, *(cell for method in METHODS for cell in cells(system, spec, method))])
    header = ["t", *(cell for method in METHODS for cell in (f'`"{method}"`, s', "Binaries", "MB"))]
    return (
        "Pendulum under a trained ReLU RNN of 20 units, from ±0.1 in angle and speed: "
        f"`X[t] abs(theta) <= b`, with b {ROOM} above the simulated extreme. One core, the default solver, "
        f"and a time-out of {TIMEOUT} s. MB is the rise of the process's peak memory."
        f"\n\n{table(header, rows)}"
    )


if __name__ == "__main__":
    main(measure)
