import gymnasium as gym
import numpy as np
import pytest
from verified_rl.envs import Verifiable

import verified_rl as vrl
from verified_rl.api import prepare
from verified_rl.logic.spec import parse
from verified_rl.milp.abstraction import Abstraction, CurveEnclosure
from verified_rl.milp.program import Status
from verified_rl.milp.query import Query
from verified_rl.milp.solvers import Solver
from verified_rl.milp.unrolling import Unrolling
from verified_rl.search.budget import Budget
from verified_rl.search.problem import Problem


class Curved(vrl.Dynamics):
    initial = {"x": (-1, 2), "y": (0.5, 1.5)}

    def __init__(self, precision=None):
        self.precision = precision

    def step(self, s, action, w):
        return {"x": np.sin(s.x) * s.y, "y": 1 + np.tanh(s.x / s.y) / 2}


@pytest.mark.parametrize("precision", [None, 1e-3])
def test_real_values_lie_between_the_bounds_that_users_read(precision):
    abstraction, rng = Abstraction(prepare(None, Curved(precision)), steps=2), np.random.default_rng(0)
    assert {each.name for each in abstraction.enclosures} == {"sin", "tanh", "product", "reciprocal"}
    assert {each.step for each in abstraction.enclosures} == {0, 1}
    assert 0 < abstraction.gap <= (precision or np.inf)
    for each in abstraction.enclosures:
        if isinstance(each, CurveEnclosure):
            points = [np.r_[each.low, rng.uniform(each.low, each.high, 2000), each.high]]
            real = each.exact(*points)
            assert np.isnan(each.lower(each.high + 1))
        else:
            points = rng.uniform(each.low, each.high, (2000, 2)).T
            real = points[0] * points[1]
        lower, upper = each.lower(*points), each.upper(*points)
        assert np.all((lower - 1e-14 <= real) & (real <= upper + 1e-14))
        assert each.gap / 2 <= (upper - lower).max() <= each.gap + 1e-14


def test_verifiable_exposes_it():
    env = Verifiable(gym.make("Pendulum-v1"), initial={"theta": (-1, 1)})
    coarse = env.abstraction()
    env.precision = 1e-4
    fine = env.abstraction()
    assert fine.gap <= 1e-4 < coarse.gap
    assert "sin on [-1, 1]" in str(fine)


def test_it_plots_curves_and_products():
    figure = Abstraction(prepare(None, Curved(0.05))).plot()
    titles = " ".join(axes.get_title(loc="left") for axes in figure.axes)
    assert "sin on" in titles and "product on" in titles
    assert figure.png(dpi=30).startswith(b"\x89PNG")


@pytest.mark.parametrize("steps", [0, -1, 1.5, "2", True, 10**6])
def test_a_bad_number_of_steps_is_refused(steps):
    with pytest.raises(vrl.VerifiedRLError, match="steps is"):
        Abstraction(prepare(None, Curved()), steps)


@pytest.mark.parametrize("env_id", ["Pendulum-v1", "CartPole-v1"])
def test_erratum_9_real_steps_lie_inside_the_enclosure(env_id):
    env, rng = gym.make(env_id), np.random.default_rng(0)
    names = prepare(None, env).plant.state_names
    system = prepare(None, env, initial=dict.fromkeys(names, (-0.15, 0.15) if len(names) > 2 else (-2, 2)))
    path = Unrolling(Problem.pose(system, parse("true")), Budget())
    path.state(1)

    def admits(before, action, after):
        query = Query(path, -1)
        values = [value.number for value in path.state(0)[: len(names)] + path.state(1)[: len(names)]]
        for value, real in zip(values + path.noise(0), [*before, *after, np.ravel(action)[0]], strict=True):
            query.model.constrain(value, float(real), float(real))
        return query.solve(Solver("highs")).status != Status.INFEASIBLE

    env.action_space.seed(0)
    for _ in range(15):
        env.reset()
        before = env.unwrapped.state = np.array([each.sample(rng, 1)[0] for each in system.initial.values()])
        env.step(action := env.action_space.sample())
        assert admits(before, action, env.unwrapped.state)
        assert not admits(before, action, env.unwrapped.state + 0.2)
