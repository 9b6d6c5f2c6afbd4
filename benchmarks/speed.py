"""Proving against testing, for ever against 200 steps, and the kernel against its matrix products."""

from __future__ import annotations

from pathlib import Path

import numba
import numpy as np
from sb3_contrib import RecurrentPPO
from stable_baselines3.common.evaluation import evaluate_policy

import verified_rl as vrl
from benchmarks import harness
from benchmarks.cases import Case, case
from benchmarks.harness import peak_megabytes
from verified_rl import blas
from verified_rl.api import prepare
from verified_rl.arrays import Floats
from verified_rl.bounds.affine import Flow, loop_of
from verified_rl.bounds.watch import Watcher
from verified_rl.graph.ir import Op
from verified_rl.logic.spec import parse
from verified_rl.search.problem import Problem
from verified_rl.search.prover import efforts_for

BOUNDED, FOR_EVER = "G[0,200] abs(theta) <= 0.5", "G abs(theta) <= 0.5"


def proof_seconds(loop: Case, spec: str) -> float:
    def prove() -> None:
        assert loop.verify(spec).verdict is vrl.Verdict.HOLDS

    return harness.median_seconds(prove, repeats=9)


def against_testing(shared: Path, name: str, reach: float) -> list[str]:
    model = RecurrentPPO.load(shared / "checkpoints" / name, device="cpu")
    loop = case(shared, name, reach)._replace(policy=model)
    testing = harness.median_seconds(lambda: evaluate_policy(model, loop.env, 5, warn=False))
    bounded, for_ever = proof_seconds(loop, BOUNDED), proof_seconds(loop, FOR_EVER)
    times = [f"{1000 * each:.0f} ms" for each in (testing, bounded, for_ever)]
    return [f"`{name}`, ±{reach}", *times, f"{bounded / testing:.2f}", f"{for_ever / bounded:.2f}"]


@numba.njit
def multiply(out: Floats, weight: Floats, forms: Floats, repeats: int) -> None:
    (inner, rows), columns = weight.shape, forms.shape[1]
    for _ in range(repeats):
        blas.multiply_transposed(out, columns, weight, rows, forms, columns, rows, inner, columns)


def against_products(loop: Case, steps: int = 2000) -> str:
    problem = Problem.pose(prepare(loop.policy, loop.env, initial=loop.initial), parse(FOR_EVER))
    arrays = loop_of(problem)
    effort, watcher = efforts_for(arrays, 2)[0], Watcher(None, arrays.strict, len(arrays.step.state))
    flow, corner = Flow(arrays, effort, watcher, np.arange(0)), np.full(2, 0.05)

    def follow() -> None:
        flow.begin(-corner, corner, np.arange(2), step=-1, last_step=steps + 1, recorded_steps=0)
        flow.run(steps)
        assert flow.job["work"] == steps

    with blas.single_threaded():
        kernel, products = harness.median_seconds(follow) / steps, 0.0
        for node in problem.step.live_nodes():
            if node.op == Op.LINEAR and node.weight is not None:
                columns = effort.columns + int(flow.step_forms.values["width"][node.args[0]].max())
                forms, out = np.ones((node.weight.shape[1], columns)), np.empty((node.size, columns))
                operands = out, node.weight.T.copy(), forms, steps
                products += harness.median_seconds(lambda given=operands: multiply(*given)) / steps
    return (
        f"One step of one cell under `pendulum16` takes {1e6 * kernel:.1f} µs on one core. The same matrix "
        f"products alone, called from compiled code, take {1e6 * products:.1f} µs: a ratio of "
        f"{kernel / products:.1f}."
    )


def measure(shared: Path) -> str:
    """How long proofs of the small checkpoints take."""
    rows = [against_testing(shared, "pendulum16", 0.2), against_testing(shared, "balance16_blind", 0.15)]
    header = ["Checkpoint", "Five episodes", "200 steps", "For ever", "Proof / test", "For ever / 200 steps"]
    cartpole = proof_seconds(case(shared, "cartpole16"), "G[0,20] abs(theta) <= 0.2094")
    return (
        "Medians of warm `verify` calls for `abs(theta) <= 0.5`, tracing and the conformance check included, "
        f"beside `evaluate_policy` for five episodes.\n\n{harness.table(header, rows)}\n\n"
        f"`cartpole16` from its whole reset set, `G[0,20] abs(theta) <= 0.2094`, holds in {cartpole:.2f} s. "
        f"The process peaked at {peak_megabytes():.0f} MB, PyTorch included.\n\n"
        f"{against_products(case(shared, 'pendulum16', 0.2))}"
    )


if __name__ == "__main__":
    harness.main(measure)
