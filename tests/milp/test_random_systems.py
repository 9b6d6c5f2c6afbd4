"""No method contradicts brute force, and so none contradicts another."""

from importlib.util import find_spec

import numpy as np
import pytest

from tests.milp.random_systems import ACTIVATIONS, random_case
from verified_rl.api import prepare
from verified_rl.logic.spec import parse
from verified_rl.search.options import Options
from verified_rl.search.problem import Problem
from verified_rl.search.solve import solve

SOLVERS = ("highs", "gurobi") if find_spec("gurobipy") else ("highs",)
SMOOTH = [np.tanh, np.sin, lambda z: z * np.cos(z), lambda z: z / (1 + z * z), *ACTIVATIONS[:2]]


def verdicts_on(case, methods, budget):
    problem, verdicts = Problem.pose(prepare(None, case.system), parse(case.spec)), {}
    for method, solver in methods:
        result = solve(problem, Options(method, budget=budget, workers=1, solver=solver))
        if result.verdict == "violated":
            assert case.margin_of_run(result.counterexample) <= 0, (method, solver, case.spec)
        elif result.verdict == "holds":
            assert case.margin >= 0, (method, solver, case.spec)
        verdicts[method, solver] = result.verdict
    assert not {"holds", "violated"} <= set(verdicts.values()), (case.spec, verdicts)
    return verdicts


@pytest.mark.parametrize("first", range(0, 200, 25))
def test_the_milp_decides_every_piecewise_linear_system_with_a_margin(first):
    seen = set()
    for seed in range(first, first + 25):
        case = random_case(seed)
        assert abs(case.margin) > 1e-4
        one, other = SOLVERS[seed % len(SOLVERS)], SOLVERS[(seed + 1) % len(SOLVERS)]
        exact = [("rmilp", one), ("bpt+rmilp", other), ("auto", one)]
        verdicts = verdicts_on(case, [("interval", None), ("affine", None), *exact], 1_000_000)
        assert all(verdicts[each] != "unknown" for each in exact), (seed, verdicts)
        seen.add(verdicts[exact[0]])
    assert seen == {"holds", "violated"}


def test_no_verdict_on_a_smooth_system_is_wrong():
    verdicts = [
        verdict
        for seed in range(10)
        for verdict in verdicts_on(random_case(seed, SMOOTH), [("bpt+rmilp", "highs")], 15_000).values()
    ]
    assert verdicts.count("holds") >= 2 and verdicts.count("violated") >= 2
