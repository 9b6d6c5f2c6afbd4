import itertools
import sys
import time
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest

import verified_rl as vrl
from verified_rl.api import prepare
from verified_rl.logic.spec import parse
from verified_rl.loop.ranges import hull
from verified_rl.policies import WithMemory
from verified_rl.search import exact
from verified_rl.search.budget import Budget
from verified_rl.search.problem import Problem

EXACT_METHODS = pytest.mark.parametrize("method", ["rmilp", "bpt+rmilp"])


class Example1(vrl.Dynamics):
    initial = {"z": 0.0}
    noise = {"x1": (0, 1), "x2": (0, 1)}

    def step(self, s, action, w):
        y = np.maximum(np.array([[-1.0, 1.0], [1.0, 1.0]]) @ np.stack([w.x1, w.x2]), 0)
        return {"z": np.maximum(y[0] - y[1] + s.z, 0)}


class Line(vrl.Dynamics):
    def __init__(self, move, x=0.0, w=0.0, precision=None):
        self.move, self.initial, self.noise, self.precision = move, {"x": x}, {"w": w}, precision

    def step(self, s, action, w):
        return {"x": self.move(s.x, w.w)}


class Plane(vrl.Dynamics):
    initial = {"x": (0, 1), "y": (0, 1)}

    def step(self, s, action, w):
        return {"x": s.x + s.y, "y": s.y}


class Recurrent(vrl.Dynamics):
    noise = {"w": (-0.3, 0.3)}

    def __init__(self, size):
        rng = np.random.default_rng(size)
        self.initial = {"x": (-1, 1)} | {f"h{index}": (0, 0.1) for index in range(size)}
        self.weight = rng.normal(size=(size + 1, size + 1)) / np.sqrt(size)

    def step(self, s, action, w):
        push, *memory = self.weight @ np.stack([getattr(s, name) for name in self.initial])
        values = [0.8 * s.x + 0.3 * np.clip(push, -1, 1) + w.w, *(np.clip(each, 0, 1) for each in memory)]
        return dict(zip(self.initial, values, strict=True))


def check(system, spec, method="bpt+rmilp", **options):
    return vrl.verify(None, system, spec, method=method, **{"solver": "highs", **options})


def posed(system, spec):
    return Problem.pose(prepare(None, system), parse(spec))


@pytest.mark.parametrize(
    ("spec", "method", "verdict"),
    [
        ("X[2] z <= 2.01", "interval", "holds"),
        ("X[3] z <= 2", "interval", "unknown"),
        ("X[3] z <= 2", "rmilp", "holds"),
        ("X[3] z <= 2", "bpt+rmilp", "holds"),
        ("X[3] z <= 2", "auto", "holds"),
        ("G[0,20] z <= 0.01", "auto", "holds"),
    ],
)
def test_example_1(spec, method, verdict):
    assert check(Example1(), spec, method).verdict == verdict


def test_bounds_go_first_and_save_binaries():
    assert check(Example1(), "X[2] z <= 2.01").statistics["solves"] == 0
    pure, adaptive = (
        check(Example1(), "X[3] z <= 2", method).statistics for method in ("rmilp", "bpt+rmilp")
    )
    assert (pure["binaries"], adaptive["binaries"]) == (9, 6)


def test_the_model_grows_linearly_with_the_horizon():
    sizes = [check(Example1(), f"X[{steps}] z <= 1.5", "rmilp").statistics for steps in (2, 3, 4, 5)]
    for name in "binaries", "variables", "constraints":
        assert len({later[name] - size[name] for size, later in zip(sizes, sizes[1:], strict=False)}) == 1


@EXACT_METHODS
@pytest.mark.parametrize(
    ("spec", "verdict"),
    [
        ("x <= 0.1 | x >= -0.1", "holds"),
        ("x <= 0 | x > 0", "holds"),
        ("x <= 0", "violated"),
        ("!(x <= 0)", "violated"),
        ("(G[0,3] x >= -0.1) | (G[0,3] x <= 0.1)", "holds"),
        ("x <= 1", "holds"),
        ("x < 1", "violated"),
        ("true", "holds"),
        ("X[2] false", "violated"),
    ],
)
def test_the_whole_formula_is_read_on_one_path(spec, verdict, method):
    assert check(Line(lambda x, w: x, (-1, 1)), spec, method).verdict == verdict


@EXACT_METHODS
def test_noise_from_a_finite_set_takes_no_value_between(method):
    spec = "G[1,4] abs(x - 0.5) >= 0.4"
    assert check(Line(np.add, w={-1, 1}), spec, method).verdict == "holds"
    assert check(Line(np.add, w=(-1, 1)), spec, method).verdict == "violated"
    found = check(Line(np.add, w={-1, 0.25, 1}), spec, method).counterexample
    assert {each["w"] for each in found.noise} <= {-1, 0.25, 1}


@EXACT_METHODS
@pytest.mark.parametrize(
    ("initial", "spec", "verdict"),
    [
        ("x + y <= 1", "X x <= 1.001", "holds"),
        ("x + y <= 1", "X x <= 0.999", "violated"),
        ("x + y < 1", "X x <= 0.999", "violated"),
        ("x + y <= 0.5 | x + y >= 1.5", "X abs(x - 1) >= 0.499", "holds"),
        ("x + y <= 0.5 | x + y >= 1.5", "X[2] abs(x - 1) >= 0.499", "violated"),
    ],
)
def test_polytopes_and_their_unions(initial, spec, verdict, method):
    assert check(Plane(), spec, method, initial=initial).verdict == verdict


@EXACT_METHODS
def test_a_run_that_needs_an_exact_tie_is_found(method):
    system = Line(lambda x, w: np.where(x + w == 0.75, 5.0, 0.0), (0, 1), {0.25, 2.0})
    assert check(system, "X x <= 1", method).counterexample.initial == {"x": 0.5}


def test_a_function_with_a_set_of_initial_memories():
    class Pushed(vrl.Dynamics):
        initial = {"x": (0, 1)}

        def observe(self, s):
            return [s.x]

        def step(self, s, action, w):
            return {"x": s.x + action[0]}

    def agent(observation, memory):
        return np.abs(memory) - observation, -memory

    policy = WithMemory(agent, np.zeros(1))
    verdicts = [
        vrl.verify(
            policy, Pushed(), "G[1,3] x <= 0.3", method="rmilp", initial={"memory[0]": (low, 0.2)}
        ).verdict
        for low in (-0.29, -0.31)
    ]
    assert verdicts == ["holds", "violated"]


def test_an_lstm_goes_through_the_milp():
    policy = vrl.load(Path(__file__).parents[1] / "checkpoints" / "pendulum16.zip")
    env, initial = gym.make("Pendulum-v1"), {"theta": (-0.02, 0.02), "theta_dot": (-0.02, 0.02)}
    angles = []
    for start in itertools.product(np.linspace(-0.02, 0.02, 3), repeat=2):
        env.reset()
        env.unwrapped.state, memory = np.array(start), None
        for _ in range(2):
            action, memory = policy.predict(env.unwrapped._get_obs(), memory, deterministic=True)
            env.step(action)
        angles.append(env.unwrapped.state[0])
    proof, refutation = (
        vrl.verify(policy, env, f"X[2] theta <= {max(angles) + room}", initial=initial, method="rmilp")
        for room in (1e-3, -1e-3)
    )
    assert proof.verdict == "holds" and proof.statistics["solves"] > 0
    assert refutation.counterexample.replayed


@EXACT_METHODS
def test_a_spurious_solution_is_refined_away(method):
    system = Line(lambda x, w: np.sin(x) - x * np.cos(x) / 2, (0, 6))
    x = np.linspace(0, 6, 100_001)
    most = (np.sin(x) - x * np.cos(x) / 2).max()
    proof = check(system, f"X x <= {most + 3e-3}", method)
    assert proof.verdict == "holds" and proof.statistics["solves"] > 2
    assert any("HiGHS" in line for line in proof.assumptions)
    assert check(system, f"X x <= {most - 1e-3}", method).counterexample.states[1]["x"] > most - 1e-3


def test_erratum_9_the_proof_is_about_the_function_not_its_chords():
    # The precision allows one piece, whose chord is 0 all along.
    system = Line(lambda x, w: np.sin(x), (0, np.pi), precision=2.0)
    assert check(system, "X x <= 0.999", "rmilp").verdict == "violated"


def test_the_precision_reaches_the_search():
    sizes = [
        check(Line(lambda x, w: np.sin(x) - x, (0, 3), precision=precision), "X x <= 0.5").statistics[
            "binaries"
        ]
        for precision in (0.1, 0.001)
    ]
    assert 4 * sizes[0] < sizes[1]


@EXACT_METHODS
def test_a_margin_within_the_tolerance_is_unknown(method):
    result = check(Line(lambda x, w: np.abs(x) - np.abs(0.5 * x), (-1, 1)), "X x <= 0.5 + 1e-9", method)
    assert result.verdict == "unknown" and "tolerance" in result.reason


@EXACT_METHODS
@pytest.mark.parametrize("scale", [1e-4, 1e5])
def test_units_do_not_matter(scale, method):
    system = Line(lambda x, w: np.abs(x) - 0.5 * x + w, (-scale, scale), (0, scale))
    assert check(system, f"X[2] x <= {2.3 * scale}", method).verdict == "holds"
    assert check(system, f"X[2] x <= {2.2 * scale}", method).verdict == "violated"


@EXACT_METHODS
@pytest.mark.parametrize(
    "move", [lambda x, w: 1 / x, lambda x, w: np.sqrt(x) * 0, lambda x, w: x * 1e200 * 1e200]
)
def test_a_variable_with_no_finite_bound_is_named(move, method):
    result = check(Line(move, (-1, 1)), "X (x <= 1 | x >= 0)", method, budget=50_000)
    assert result.verdict == "unknown" and "'x' has no finite bound at step 1" in result.reason


@pytest.mark.parametrize(
    ("spec", "verdict"),
    [
        ("F x >= 10", "holds"),
        ("G x <= 10", "violated"),
        ("x <= 9 U x >= 7", "holds"),
        ("x <= 3 U x >= 7", "violated"),
        ("x >= 5 R x <= 8", "holds"),
        ("x >= 8 R x <= 5", "violated"),
        ("F (x >= 3 & F x >= 6)", "holds"),
        ("G (x >= 3 -> F[0,2] x <= 0)", "violated"),
        ("G x >= -1", "unknown"),
        ("F x <= -1", "unknown"),
        ("G F x >= 0", "unknown"),
    ],
)
def test_bounded_paths_decide_what_a_prefix_can(spec, verdict):
    system = Line(np.add, (0, 2), (0.5, 1.5))
    assert check(system, spec, "bpmc", budget=3000).verdict == verdict


def test_bounded_paths_say_how_far_nothing_goes_wrong():
    system = Line(lambda x, w: 0.5 * x + w, 0.0, (-1, 1))
    assert len(check(system, "G abs(x) <= 1.9", "bpmc").counterexample.states) == 6
    shorter, longer = (check(system, "G abs(x) <= 2.1", "bpmc", budget=work) for work in (500, 5000))
    assert (shorter.verdict, longer.verdict) == ("unknown", "unknown")
    assert 10 < shorter.proven_horizon < longer.proven_horizon


@EXACT_METHODS
def test_a_far_horizon_does_not_hide_an_early_violation(method):
    assert check(Line(np.add, w=(0, 1)), "G[0,100000] x <= 2.5", method, budget=2000).verdict == "violated"


def test_an_empty_initial_set_is_found_out():
    for room, is_empty in (-0.001, True), (0.001, False):
        system = prepare(None, Plane(), initial=f"abs(x) + abs(y - x) <= y + {room}")
        assert exact.is_empty(Problem.pose(system, parse("true")), Budget()) == is_empty


def test_a_cell_is_decided_by_itself():
    problem = posed(Plane(), "X[2] x <= 2.1")
    verdicts = [
        exact.decide(problem, Budget(), "affine", "highs", (np.zeros(2), np.array([1, top]))).verdict
        for top in (0.5, 0.6)
    ]
    assert verdicts == ["holds", "violated"]


def test_binaries_are_counted_without_a_model():
    problem = posed(Example1(), "X[10] z <= 0.01")
    box = hull(problem.system.initial.values())
    assert 20 <= exact.binaries(problem, box, Budget(), 1000) <= 50
    assert exact.binaries(problem, box, Budget(), 5) == 6


@pytest.mark.parametrize("solver", ["highs", None])
def test_a_budget_gives_the_same_result_every_time(solver):
    problem, runs = posed(Recurrent(8), "G[0,30] abs(x) <= 1.8"), []
    for _ in range(2):
        budget = Budget(work=6000)
        runs.append((exact.decide(problem, budget, "none", solver), budget.spent))
    assert runs[0] == runs[1]
    assert runs[0][0].verdict == "unknown" and 6000 <= runs[0][1] < 8000


@pytest.mark.parametrize(("size", "steps"), [(48, 30), (64, 2000)], ids=["solving", "building"])
def test_the_time_out_holds(size, steps):
    problem, began = posed(Recurrent(size), f"X[{steps}] x <= 2.5"), time.monotonic()
    finding = exact.decide(problem, Budget(0.5), "interval", "highs")
    assert finding.verdict == "unknown" and "time-out" in finding.reason
    assert time.monotonic() - began < 3  # generous, for a loaded machine


def test_an_unknown_solver_is_refused():
    with pytest.raises(vrl.VerifiedRLError, match="'cplex'.*highs"):
        check(Example1(), "z <= 1", solver="cplex")


def test_a_missing_gurobi_is_an_error_only_if_asked_for(monkeypatch):
    monkeypatch.setitem(sys.modules, "gurobipy", None)
    monkeypatch.delitem(sys.modules, "verified_rl.milp.gurobi", raising=False)
    with pytest.raises(vrl.VerifiedRLError, match="Gurobi is not installed.*HiGHS"):
        check(Example1(), "z <= 1", solver="gurobi")
    assert any("HiGHS" in line for line in check(Example1(), "X[3] z <= 2", solver=None).assumptions)


def test_gurobi_is_the_default_while_its_licence_admits_the_model():
    gurobipy = pytest.importorskip("gurobipy")
    assert any("Gurobi" in line for line in check(Example1(), "X[3] z <= 2", solver=None).assumptions)
    with gurobipy.Env(params={"OutputFlag": 0}) as env, gurobipy.Model(env=env) as model:
        model.addVars(3000)
        try:
            model.optimize()
            pytest.skip("this licence has no limit on size")
        except gurobipy.GurobiError:
            pass
    system, spec = Line(lambda x, w: 0.5 * x + w, 0.0, (0, 1)), "X[700] x <= 1.9"
    with pytest.raises(vrl.VerifiedRLError, match="over the size.*HiGHS"):
        check(system, spec, "rmilp", solver="gurobi")
    assert any("HiGHS" in line for line in check(system, spec, "rmilp", solver=None).assumptions)
