"""A solver that misses a real run gives a wrong proof. These runs lie on the very edge of their models."""

import itertools

import numpy as np
import pytest

import verified_rl as vrl
from verified_rl.milp.model import Model
from verified_rl.milp.program import Status
from verified_rl.milp.solvers import Solver
from verified_rl.search.budget import Budget

STEPS = 4


def single(x):
    return x.astype(np.float32).astype(np.float64)


class Rounded(vrl.Dynamics):
    def __init__(self, move, x, w):
        self.move, self.initial, self.noise = move, {"x": x}, {"w": w}

    def step(self, s, action, w):
        return {"x": self.move(s.x, w.w)}


def test_a_shrinking_float32_state_is_not_lost(solver):
    system = Rounded(lambda x, w: single(np.clip(0.1 * x, -1, 2)), {-0.5, 1.0}, 0.0)
    assert vrl.verify(None, system, "X[4] x <= 0", method="rmilp", solver=solver).verdict == "violated"


def test_the_most_extreme_run_is_never_ruled_out(solver):
    rng = np.random.default_rng(0)
    for _ in range(40):
        a, b = rng.choice([0.02, 0.1, -0.1, 0.5, -1], 2)
        starts, gusts = np.sort(rng.normal(size=(2, 2)) * rng.choice([1, 0.05], (2, 1))).tolist()

        def move(x, w, a=a, b=b):
            return single(np.clip(a * np.abs(single(x)) + b * np.maximum(w, 0), -1, 2))

        x, *noise = np.array(list(itertools.product(starts, *[gusts] * STEPS))).T
        for w in noise:
            x = move(x, w)
        system, spec = Rounded(move, set(starts), tuple(gusts)), f"X[{STEPS}] x < {float(x.max())!r}"
        assert vrl.verify(None, system, spec, method="rmilp", solver=solver).verdict != "holds"


def test_the_bound_of_a_pure_linear_program_is_its_optimum(solver):
    model = Model(Budget())
    x, y = model.variable(0, 3), model.variable(0, 3)
    model.constrain(x + 2 * y, high=5)
    assert Solver(solver).solve(model.program(x + y), Budget()).bound == pytest.approx(4)


def test_a_solver_that_is_stopped_claims_nothing(solver):
    rng, model = np.random.default_rng(0), Model(Budget())
    flags = [model.binary() for _ in range(40)]
    for row in rng.integers(1, 100, (5, 40)).tolist():  # a market split, which no solver finishes quickly
        model.constrain(
            sum(flag * weight for flag, weight in zip(flags, row, strict=True)), *[sum(row) // 2] * 2
        )
    solution = Solver(solver).solve(model.program(flags[0]), Budget(work=500))
    assert (solution.status, solution.bound) == (Status.STOPPED, np.inf)
