import tracemalloc

import numpy as np
import pytest

from tests.search.toys import assert_is_a_run, drift, halving, pose, toy
from verified_rl.logic.parser import MAX_HORIZON
from verified_rl.search.budget import Budget
from verified_rl.search.falsify import Falsifier


def falsify(dynamics, spec, work=200_000, **options):
    run = Falsifier(pose(dynamics, spec, **options)).run(Budget(work=work))
    if run:
        assert_is_a_run(dynamics, run)
    return run


def oscillator(seed, noise, steps):
    """A random linear system, and the exact highest value of its x."""
    rng = np.random.default_rng(seed)
    angle, radius, push = rng.uniform(0.1, 2), rng.uniform(0.85, 1.01), rng.normal(size=2)
    c, s = radius * np.cos(angle), radius * np.sin(angle)

    def step(now, w):
        return {"x": c * now.x - s * now.y + push[0] * w.w, "y": s * now.x + c * now.y + push[1] * w.w}

    rows = np.array([np.linalg.matrix_power([[c, -s], [s, c]], power)[0] for power in range(steps + 1)])
    highest = np.abs(rows).sum(axis=1) + np.append(0, np.cumsum(0.1 * np.abs(rows @ push))[:-1])
    return toy(step, {"x": (-1, 1), "y": (-1, 1)}, noise), highest.max()


@pytest.mark.parametrize("noise", [(-0.1, 0.1), {-0.1, 0, 0.1}], ids=["range", "set"])
@pytest.mark.parametrize("seed", range(5))
def test_a_bound_just_inside_the_worst_noise_is_broken(seed, noise):
    dynamics, highest = oscillator(seed, noise, 60)
    assert falsify(dynamics, f"G[0,60] x <= {highest - 1e-3}")
    assert not falsify(dynamics, f"G[0,60] x <= {highest + 1e-9}", work=1000)


@pytest.mark.parametrize("seed", range(5))
def test_a_bound_just_inside_an_inner_peak_is_broken(seed):
    peak = np.random.default_rng(seed).uniform(-0.9, 0.9, 4)

    def step(s, w):
        distance = sum(abs(s[name] - at) for name, at in zip("abcd", peak, strict=True))
        return {**{name: s[name] for name in "abcd"}, "x": 1 - distance}

    hill = toy(step, {**dict.fromkeys("abcd", (-1, 1)), "x": 0.99})
    assert Falsifier(pose(hill, "G[0,3] x <= 0.999")).run(Budget(work=200_000))


def test_a_rare_termination_is_found_though_it_has_no_margin():
    dynamics, highest = oscillator(2, (-0.1, 0.1), 30)
    type(dynamics).terminated = lambda self, s: s.x > highest - 0.01
    assert falsify(dynamics, "G[0,30] !terminated")


def test_corners_are_tried_in_the_first_round():
    still = toy(lambda s, w: {"x": s.x, "y": s.y}, {"x": (0, 1), "y": (0, 1)})
    assert falsify(still, "x - y < 1", work=1).initial == {"x": 1, "y": 0}


def test_starts_keep_to_sets_and_to_the_initial_formula():
    assert not falsify(drift(0, {0, 1, 5}), "G[0,3] !(1 < x < 5)", work=2000)
    assert not falsify(drift(0, (0, 1)), "x <= 0.5", work=2000, initial="x <= 0.5")
    assert 0.499 < falsify(drift(0, (0, 1)), "x <= 0.499", initial="x <= 0.5").initial["x"] <= 0.5


def test_a_seed_is_tried_first_and_boxes_are_favoured():
    problem = pose(toy(lambda s, w: np.where(abs(s.x - 0.3) < 1e-9, 5.0, 0.0), (0, 1)), "X x <= 1")
    assert not Falsifier(problem).run(Budget(work=2000))
    seed = Falsifier(problem).run(Budget(work=2000), [(np.array([0.3 - 2e-9]), np.array([0.3 + 2e-9]))])
    assert Falsifier(problem, [seed]).run(Budget(work=1)) == seed


def test_a_seed_from_another_system_is_moved_into_this_one():
    seed = falsify(halving((5, 6), (2, 3)), "G[0,9] x <= 5.5")
    assert not Falsifier(pose(halving(), "G[0,9] x <= 2"), [seed]).run(Budget(work=1))


def test_portions_of_a_budget_find_the_same_run_as_the_whole():
    dynamics, highest = oscillator(2, (-0.1, 0.1), 30)
    problem = pose(dynamics, f"G[0,30] x <= {highest - 1e-3}")
    falsifier = Falsifier(problem)
    by_portions = next(filter(None, (falsifier.run(Budget(work=1)) for _ in range(500))))
    assert falsifier.rounds > 1
    assert by_portions == Falsifier(problem).run(Budget(work=200_000))


@pytest.mark.parametrize("spec", ["G x < 3000", "G[0,5000] x < 3000", "X[3000] x < 3000", "F[0,3000] x < 0"])
def test_late_violations_are_reached(spec):
    assert len(falsify(drift(1), spec).states) == 3001


def test_a_goal_that_is_reached_late_is_no_violation():
    falsifier = Falsifier(pose(drift(1), "F[0,3000] x >= 3000"))
    assert not falsifier.run(Budget(work=1e9)) and falsifier.finished


def test_an_early_violation_of_a_long_spec_is_cheap():
    budget = Budget()
    assert len(Falsifier(pose(drift(1, (0, 1)), f"G[0,{MAX_HORIZON}] x < 5")).run(budget).states) == 5
    assert budget.spent < 500


def test_memory_stays_flat_at_the_longest_horizon():
    falsifier = Falsifier(pose(halving(), f"G[0,{MAX_HORIZON}] (x <= 2.5 & F[0,0] x >= -2.5)"))
    tracemalloc.start()
    while falsifier.rounds < 11:
        assert not falsifier.run(Budget(work=1))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 100e6


def test_a_deadline_that_has_passed_stops_it_at_once():
    budget = Budget(0)
    assert not Falsifier(pose(drift(1), "G x < 5")).run(budget) and budget.spent == 0
