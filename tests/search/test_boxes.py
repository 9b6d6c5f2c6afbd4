import numpy as np
import pytest

from tests.logic.definitions import holds, text
from tests.search.finite_systems import BRANCHINGS, finite_cases
from tests.search.toys import assert_is_a_run, drift, halving, pose, toy
from verified_rl.api import prepare, verify
from verified_rl.logic.spec import parse
from verified_rl.search.boxes import explore_boxes
from verified_rl.search.budget import Budget
from verified_rl.search.problem import Problem


def assert_breaks(dynamics, formula, run):
    assert_is_a_run(dynamics, run)
    if run.loop is not None:
        assert not holds(formula, run.states[:-1], run.loop)
    elif run.trap is None:
        assert not any(holds(formula, run.states, loop) for loop in range(len(run.states)))


@pytest.mark.parametrize("branching", BRANCHINGS)
def test_every_finite_system_is_decided_as_an_explicit_check_decides_it(branching):
    verdicts, systems = set(), {}
    for dynamics, formula, expected in finite_cases(branching, systems=5, formulas=8):
        system = systems.get(dynamics) or systems.setdefault(dynamics, prepare(None, dynamics))
        finding = explore_boxes(Problem.pose(system, parse(text(formula))), Budget(work=1e6))
        assert finding.verdict == ("holds" if expected else "violated"), text(formula)
        if not expected:
            assert_breaks(dynamics, formula, finding.counterexample)
        verdicts.add(finding.verdict)
    assert len(verdicts) == 2


@pytest.mark.parametrize("method", ["auto", "lasso", "invariant"])
@pytest.mark.parametrize("branching", ["none", "set", "threshold"])
def test_no_method_contradicts_the_explicit_check(branching, method, record_property):
    decided = []
    for dynamics, formula, expected in finite_cases(branching, systems=4, formulas=2):
        work = 1e6 if method == "auto" else 5000
        result = verify(None, dynamics, text(formula), method=method, budget=work, workers=1, solver="highs")
        assert result.verdict != ("violated" if expected else "holds"), text(formula)
        if result.counterexample:
            assert_breaks(dynamics, formula, result.counterexample)
        decided.append(result.verdict != "unknown")
    record_property("share decided", float(np.mean(decided)))
    assert all(decided) or method != "auto"


def explore(dynamics, spec, work=1e5, **options):
    return explore_boxes(pose(dynamics, spec, **options), Budget(work=work))


def test_a_loop_may_need_several_goals_met_in_turn():
    walk = toy(lambda s, w: np.clip(s.x + w.w, -9, 9), 0, {-1, 1})
    run = explore(walk, "F G x < 9 | F G x > -9").counterexample
    assert {-9, 9} <= {state["x"] for state in run.states[run.loop :]}


def test_an_initial_range_is_cut_where_the_step_jumps():
    sorter = toy(lambda s, w: np.where(s.x > 0.7, 5.0, np.where(s.x > 0.2, -5.0, 5.0)), (0, 1))
    assert explore(sorter, "X G abs(x) >= 5").verdict == "holds"
    assert 0.2 < explore(sorter, "X x > 0").counterexample.initial["x"] <= 0.7


def test_a_single_float_of_noise_is_not_missed():
    needle = toy(lambda s, w: np.where(w.w == 0.123, 1.0, 0.0), 0, (-1, 1))
    assert explore(needle, "G x < 1").counterexample.noise[0] == {"w": 0.123}


def test_starts_outside_the_initial_formula_do_not_count():
    still = drift(0, {0, 1, 2, 3})
    assert explore(still, "G x <= 2", initial="x < 2.5").verdict == "holds"
    assert explore(still, "G x <= 1", initial="x < 2.5").counterexample.initial == {"x": 2}


def test_boxes_that_converge_prove_and_carry_their_hull():
    finding = explore(halving(), "G abs(x) <= 2.1")
    assert finding.verdict == "holds" and finding.invariants[0].box["x"] == (-2, 2)


def test_a_path_that_only_the_boxes_have_is_no_violation():
    cancelling = toy(lambda s, w: (w.w + 1) - w.w, 1, (0, 1))
    assert explore(cancelling, "G x <= 1.5").verdict == "unknown"


def test_an_overflow_is_no_proof():
    finding = explore(toy(lambda s, w: {"x": s.x, "y": 1e30 * s.y}, {"x": 0, "y": 1}), "G x <= 1")
    assert finding.verdict == "unknown" and "without bound" in finding.reason


def test_endless_states_end_with_the_budget_and_a_horizon():
    finding = explore(drift(1), "G x >= 0", work=500)
    assert finding.verdict == "unknown" and 10 < finding.proven_horizon < 500
