"""How much faster "auto" is than "bpt+rmilp", the paper's method, on the paper's four experiments.

`python -m benchmarks.paper.ratio --every 1 --cap 60` runs all 94 instances, which takes hours.
"""

from __future__ import annotations

import argparse
import sys
from importlib.util import find_spec
from pathlib import Path
from statistics import geometric_mean
from typing import NamedTuple

from mpe2 import simple_spread_v4

import verified_rl as vrl
from benchmarks import harness
from benchmarks.paper import cartpole, lunar_lander, pendulum, spread
from benchmarks.paper.instances import Instance
from benchmarks.paper.spread_agents import fixed_landmarks, stored_agents
from verified_rl.api import prepare
from verified_rl.logic.spec import parse
from verified_rl.search.options import Options
from verified_rl.search.problem import Problem
from verified_rl.search.solve import solve

EVERY, CAP = 5, 60.0
UNKNOWN = vrl.Verdict.UNKNOWN


class Timing(NamedTuple):
    verdict: vrl.Verdict
    seconds: float


def instances() -> list[Instance]:
    spreads = []
    for count in spread.COUNTS:
        model, env = stored_agents(count), simple_spread_v4.parallel_env(N=count)
        specs = [spread.spec(formula, count, t) for formula in spread.FORMULAS for t in spread.HORIZONS]
        spreads += [Instance("", "", model, env, spec, fixed_landmarks(count)) for spec in specs]
    return [*cartpole.instances(), *pendulum.instances(), *lunar_lander.instances(), *spreads]


def timed(problem: Problem, cap: float, method: str = "auto", solver: str | None = None) -> Timing:
    result = solve(problem, Options(method, cap, solver=solver, measure_share=0))
    return Timing(result.verdict, cap if result.verdict is UNKNOWN else min(result.seconds, cap))


def papers_method(problem: Problem, cap: float) -> Timing:
    """With the faster solver that admits the model."""
    best = timed(problem, cap, "bpt+rmilp", "highs")
    if find_spec("gurobipy"):
        try:
            other = timed(problem, best.seconds, "bpt+rmilp", "gurobi")
        except vrl.VerifiedRLError as error:
            if "licence" not in str(error):
                raise
        else:
            best = best if other.verdict is UNKNOWN else other
    return best


def posed(instance: Instance) -> Problem:
    return Problem.pose(
        prepare(instance.policy, instance.env, initial=instance.initial), parse(instance.spec)
    )


def summary(label: str, pairs: list[tuple[Timing, Timing]]) -> list[object]:
    if not pairs:
        return [label, 0, *"-----"]
    ours, theirs = (geometric_mean(each.seconds for each in side) for side in zip(*pairs, strict=True))
    left_open = [sum(each.verdict is UNKNOWN for each in side) for side in zip(*pairs, strict=True)]
    return [label, len(pairs), *left_open, f"{ours:.3f} s", f"{theirs:.3f} s", f"{theirs / ours:.1f}"]


def measure(shared: Path | None = None, every: int = EVERY, cap: float = CAP) -> str:
    chosen, groups = instances()[::every], {verdict: [] for verdict in vrl.Verdict}
    timed(posed(chosen[-1]), cap), papers_method(posed(chosen[-1]), 0.5)  # loads the kernels and the solvers
    for instance in chosen:
        ours, theirs = timed(posed(instance), cap), papers_method(posed(instance), cap)
        print(
            f"{ours.seconds:8.3f} s {theirs.seconds:8.3f} s  {ours.verdict:9} {instance.spec[:50]}",
            file=sys.stderr,
        )
        verdicts = {ours.verdict, theirs.verdict} - {UNKNOWN}
        assert len(verdicts) <= 1, f"the methods disagree on {instance.spec}"
        groups[verdicts.pop() if verdicts else UNKNOWN].append((ours, theirs))
    rows = [
        summary("Proofs", groups[vrl.Verdict.HOLDS]),
        summary("Refutations", groups[vrl.Verdict.VIOLATED]),
        summary("Decided by neither", groups[UNKNOWN]),
        summary("All", [pair for group in groups.values() for pair in group]),
    ]
    method = (
        f"{'All' if every == 1 else f'One in {every}'} of the paper's 94 instances. Times are geometric "
        "means of the search for the verdict, without the tracing that both methods share. Unknown counts as "
        f"the cap of {cap:g} s (the paper allows 10,000), so where the paper's method ran out of time the "
        "ratio is a lower bound. That method gets the faster of HiGHS and, where its licence admits the "
        "model, Gurobi."
    )
    header = ["", "Instances", "Unknown: auto", "Unknown: bpt+rmilp", "auto", "bpt+rmilp", "Ratio"]
    return f"{method}\n\n{harness.table(header, rows)}"


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--every", type=int, default=EVERY, help="take one instance in so many")
    parser.add_argument("--cap", type=float, default=CAP, help="seconds for each method and instance")
    print(measure(**vars(parser.parse_args())))
