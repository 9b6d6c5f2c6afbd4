import numpy as np

from tests.milp.random_systems import HORIZON, random_case
from verified_rl.api import prepare
from verified_rl.logic.spec import parse
from verified_rl.milp.solvers import Solver
from verified_rl.milp.unrolling import Unrolling
from verified_rl.search.budget import Budget
from verified_rl.search.problem import Problem


def test_real_runs_stay_inside_tightened_bounds_and_binaries_are_saved(solver):
    saved = 0
    for seed in range(6):
        case = random_case(seed)
        problem = Problem.pose(prepare(None, case.system), parse("true"))
        plain, tightened = (Unrolling(problem, Budget(), tighten_by=each) for each in (None, Solver(solver)))
        for step in range(HORIZON + 1):
            for value, real in zip(tightened.state(step), case.runs[step], strict=False):
                assert np.all((value.number.low <= real) & (real <= value.number.high))
        plain.state(HORIZON)
        saved += plain.model.statistics["binaries"] - tightened.model.statistics["binaries"]
    assert saved > 0
