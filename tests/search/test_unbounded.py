"""The paper's table of methods, and the places where the paper must be mended."""

import numpy as np
import pytest

from tests.search.toys import assert_is_a_run, drift, halving, pose, toy
from verified_rl.api import verify
from verified_rl.search.budget import Budget
from verified_rl.search.paper_invariants import by_bounds, by_milp

EVERY_METHOD = ["auto", "bpmc", "lasso", "invariant"]
COUNTING = drift(1, (0, 0.5))
FLIPPING = toy(lambda s, w: -s.x, (1, 2))
SHRINKING = toy(lambda s, w: 0.5 * s.x, (0.5, 1))


def check(dynamics, spec, method, budget=20_000):
    result = verify(None, dynamics, spec, method=method, budget=budget, workers=1, solver="highs")
    if result.counterexample:
        assert_is_a_run(dynamics, result.counterexample)
    return result


@pytest.mark.parametrize(
    ("method", "dynamics", "spec", "verdict"),
    [
        ("bpmc", COUNTING, "x >= 3 R x <= 5", "holds"),
        ("bpmc", COUNTING, "x <= 5 U x >= 3", "holds"),
        ("bpmc", COUNTING, "F x >= 3", "holds"),
        ("bpmc", COUNTING, "x >= 5 R x <= 3", "violated"),
        ("bpmc", COUNTING, "G x <= 3", "violated"),
        ("bpmc", COUNTING, "x <= 2 U x >= 5", "violated"),
        ("lasso", FLIPPING, "x >= 5 R x >= 0", "violated"),
        ("lasso", FLIPPING, "x <= 3 U x >= 5", "violated"),
        ("lasso", FLIPPING, "F x >= 5", "violated"),
        ("invariant", SHRINKING, "x >= 5 R x <= 1.5", "holds"),
        ("invariant", SHRINKING, "G x <= 1.5", "holds"),
        ("invariant", SHRINKING, "x <= 3 U x >= 5", "violated"),
        ("invariant", SHRINKING, "F x >= 5", "violated"),
    ],
)
def test_every_tick_in_the_papers_table(method, dynamics, spec, verdict):
    result = check(dynamics, spec, method)
    assert (result.verdict, result.method) == (verdict, method)


@pytest.mark.parametrize(
    ("spec", "verdict"),
    [("x <= 0.1 | x >= -0.1", "holds"), ("x <= 0", "violated"), ("!(x <= 0)", "violated")],
)
@pytest.mark.parametrize(("method", "prefix"), [("auto", ""), ("auto", "G"), ("invariant", "G")])
def test_boolean_combinations_are_judged_path_by_path(spec, verdict, method, prefix):
    assert check(drift(0, (-1, 1)), f"{prefix} ({spec})", method).verdict == verdict


@pytest.mark.parametrize("method", EVERY_METHOD)
def test_overlapping_reachable_sets_are_no_lasso(method):
    assert check(drift(1, (0, 2)), "F x >= 10", method).verdict == (
        "unknown" if method == "lasso" else "holds"
    )


@pytest.mark.parametrize("method", EVERY_METHOD)
def test_slow_drift_is_no_lasso(method):
    assert check(drift(1e-9), "F x >= 1", method).verdict == "unknown"


@pytest.mark.parametrize("method", ["auto", "bpmc", "invariant"])
def test_step_0_is_checked(method):
    result = check(toy(lambda s, w: 0.0, 5, state_space={"x": (0, 5)}), "G x <= 1", method)
    assert result.counterexample.states == [{"x": 5}]


@pytest.mark.parametrize("method", ["auto", "bpmc", "invariant"])
def test_a_declared_state_space_is_not_trusted(method):
    assert check(drift(1, state_space={"x": (0, 1)}), "G x <= 3", method).verdict == "violated"


def test_the_steps_before_the_maximal_invariant_are_checked():
    spike = toy(lambda s, w: np.where(s.x == 1, 9.0, 0.0), 1, state_space={"x": (0, 9)})
    assert check(spike, "G x <= 3", "invariant").verdict == "violated"


@pytest.mark.parametrize(
    ("spec", "verdict", "methods"),
    [
        ("G abs(x) <= 2.1", "holds", ["auto", "invariant"]),
        ("G abs(x) <= 1.9", "violated", EVERY_METHOD),
        ("F x >= 0.5", "violated", ["auto", "lasso"]),
        ("F G x <= 1.5", "violated", ["auto", "lasso"]),
        ("F G x < 1 | F G x > -1", "violated", ["auto", "lasso"]),
        ("G (x >= 1.9 -> F x <= 1)", "violated", ["auto", "lasso"]),
    ],
)
def test_halving_under_noise(spec, verdict, methods):
    assert {check(halving(), spec, method, 200_000).verdict for method in methods} == {verdict}


@pytest.mark.parametrize("search", [by_bounds, by_milp])
@pytest.mark.parametrize(
    ("dynamics", "spec", "kind"),
    [
        (halving(), "G abs(x) <= 2.1", "minimal"),
        (halving(state_space={"x": (-3, 3)}), "G abs(x) <= 2.6", "maximal"),
        (halving(state_space={"x": (-1, 1)}), "G abs(x) <= 2.1", "minimal"),
        (halving(8), "F G abs(x) <= 2.5 & G F x <= 3", "minimal"),
        (halving(8), "x >= 2.5 U G abs(x) <= 4", "minimal"),
        (toy(lambda s, w: np.clip(-s.x, -2, 2), (1, 2)), "G abs(x) >= 0.5 & G (x > 0 -> X x < 0)", "minimal"),
    ],
)
def test_invariants_by_bounds_and_by_milp(search, dynamics, spec, kind):
    finding = search(pose(dynamics, spec), Budget(work=100_000))
    (invariant,) = finding.invariants
    assert (finding.verdict, invariant.kind) == ("holds", kind)
    assert invariant.box["x"][0] <= np.min(dynamics.initial["x"]) <= invariant.box["x"][1]


@pytest.mark.parametrize("space", [{}, {"x": (-4, 4)}])
def test_the_milp_closes_what_intervals_cannot(space):
    damped = toy(lambda s, w: s.x - 0.5 * np.clip(s.x, -2, 2) + w.w, 0, (-0.5, 0.5), state_space=space)
    problem = pose(damped, "G abs(x) <= 1.5")
    assert by_bounds(problem, Budget(work=50_000)).verdict == "unknown"
    finding = by_milp(problem, Budget(work=200_000), "highs")
    assert finding.verdict == "holds" and "HiGHS" in finding.assumptions[0]


@pytest.mark.parametrize("seed", range(6))
def test_an_invariant_never_proves_a_bound_that_a_run_passes(seed):
    a, b, c = np.random.default_rng(seed).uniform(-0.45, 0.45, 3)
    bent = toy(lambda s, w: a * s.x + b * np.maximum(s.x, c) + w.w, (0, 0.1), (-1, 1))
    reached = np.array([0.0, 0.1])
    for _ in range(14):
        reached = np.append(reached[:2], np.add.outer([-1, 1], a * reached + b * np.maximum(reached, c)))
    for search in by_bounds, by_milp:
        assert search(pose(bent, f"G x <= {reached.max() - 1e-4}"), Budget(work=5000)).verdict != "holds"
        assert search(pose(bent, "G abs(x) <= 15"), Budget(work=50_000)).verdict == "holds"


@pytest.mark.parametrize("search", [by_bounds, by_milp])
@pytest.mark.parametrize("spec", ["F x >= 5", "x <= 3 U x >= 5"])
def test_an_invariant_without_the_goal_refutes_with_a_run_into_it(search, spec):
    finding = search(pose(halving(), spec), Budget(work=100_000))
    assert_is_a_run(halving(), finding.counterexample)
    assert finding.invariants == (finding.counterexample.trap,)
    assert 2 <= finding.counterexample.trap.box["x"][1] < 5


def test_the_milp_finds_a_lasso_that_simulation_cannot():
    repelled = toy(lambda s, w: 3 * s.x - 0.6875, (0, 1))
    run = check(repelled, "F abs(x) >= 5", "lasso").counterexample
    assert (run.initial, run.loop) == ({"x": 0.34375}, 0)


def test_a_lasso_through_a_repelling_cycle():
    tent = toy(lambda s, w: np.minimum(3 * s.x, 3.125 - 3 * s.x), (0.1, 0.5))
    run = check(tent, "F x < 0 | F G abs(x - 0.78125) < 0.01 | F G x < 0.01", "lasso", 100_000).counterexample
    assert len(run.states) - run.loop > 2


@pytest.mark.parametrize("method", ["auto", "lasso", "invariant"])
def test_a_damped_system_that_stops_short_is_refuted_with_its_trap(method):
    damped = toy(lambda s, w: s.x + 0.1 * (0.8 - s.x), (0, 0.1))
    run = check(damped, "F x >= 1", method).counterexample
    assert run.trap.box["x"][0] <= 0.8 <= run.trap.box["x"][1] < 1
