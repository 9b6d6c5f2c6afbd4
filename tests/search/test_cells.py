"""Branch and bound against dense simulation."""

import dataclasses
import math
import time
import tracemalloc

import numpy as np
import pytest
import torch

import verified_rl as vrl
from tests.search.toys import drift, halving, pose, toy
from verified_rl import Verdict
from verified_rl.search.budget import Budget
from verified_rl.search.cells import CellSearch
from verified_rl.search.crews import Threads
from verified_rl.search.options import Options
from verified_rl.search.solve import solve

HORIZON = 12


class Swing(vrl.Dynamics):
    def __init__(self, rng, discrete):
        self.initial = {"x": tuple(sorted(rng.uniform(-0.6, 0.6, 2))), "v": (-0.2, 0.2)}
        self.pull, self.damping, self.discrete = rng.uniform(-2, 1), rng.uniform(0, 0.5), discrete

    def step(self, s, action, w):
        push = np.where(action[0] > 0, 0.5, -0.5) if self.discrete else np.clip(action[0], -1, 1)
        v = s.v + 0.1 * (self.pull * np.sin(s.x) - self.damping * s.v + push)
        return {"x": s.x + 0.1 * v, "v": v}


class Remembering(torch.nn.Module):
    def __init__(self, cell):
        super().__init__()
        self.cell, self.head = cell(2, 4), torch.nn.Linear(4, 1)
        self.initial_memory = torch.zeros(4)

    def forward(self, observation, memory):
        memory = self.cell(observation, memory)
        return 3 * self.head(memory), memory


def random_loop(seed):
    with torch.random.fork_rng():
        torch.manual_seed(seed)
        policy = Remembering([torch.nn.GRUCell, torch.nn.RNNCell][seed % 2])
    return Swing(np.random.default_rng(seed), discrete=seed % 3 == 0), policy


def simulated(system, policy, points=61):
    """x at each step, (step, run), from a grid of starts."""
    x, v = (each.ravel() for each in np.meshgrid(*(np.linspace(*r, points) for r in system.initial.values())))
    memory, xs = torch.zeros(len(x), 4), [x]
    for _ in range(HORIZON):
        with torch.no_grad():
            action, memory = policy(torch.tensor(np.column_stack([x, v]), dtype=torch.float32), memory)
        x, v = system.step(type("State", (), {"x": x, "v": v}), action.numpy().T, None).values()
        xs.append(x)
    return np.array(xs)


@pytest.mark.parametrize("seed", range(12))
def test_verdicts_are_sharp_around_the_simulated_extreme(seed):
    system, policy = random_loop(seed)
    xs = simulated(system, policy)
    extreme = xs[4:].max()
    inside = vrl.verify(policy, system, f"G[4,{HORIZON}] x <= {extreme - 1e-3}", budget=500_000)
    assert inside.verdict == Verdict.VIOLATED
    assert inside.counterexample.states[-1]["x"] > extreme - 1e-3
    outside = vrl.verify(policy, system, f"G[4,{HORIZON}] x <= {extreme + 0.02}", budget=500_000)
    assert (outside.verdict, outside.proven_share) == (Verdict.HOLDS, 1)
    low, high = np.array(outside.tube["x"]).T
    assert len(low) == HORIZON + 1
    assert ((low[:, None] <= xs) & (xs <= high[:, None])).all()


@pytest.mark.parametrize("seed", range(4))
def test_the_share_and_the_map_agree_with_simulation(seed):
    system, policy = random_loop(seed)
    xs = simulated(system, policy)
    limit = np.median(xs[-1])
    problem = pose(system, f"X[{HORIZON}] x <= {limit}", policy)
    result = solve(problem, Options(budget=100_000, measure_share=6_000))
    good = xs[-1] <= limit
    assert result.verdict == Verdict.VIOLATED
    assert 0.35 < result.proven_share <= good.mean() + 0.02
    x, v = (each.ravel() for each in np.meshgrid(*(np.linspace(*r, 61) for r in system.initial.values())))
    covered = np.zeros(len(x), bool)
    for cell in result.cells:
        (x0, x1), (v0, v1) = cell.box.values()
        within = (x0 <= x) & (x <= x1) & (v0 <= v) & (v <= v1)
        covered |= within
        if cell.verdict != Verdict.UNKNOWN:
            assert (good[within] == (cell.verdict == Verdict.HOLDS)).all()
    assert covered.all()
    assert {cell.verdict for cell in result.cells} == set(Verdict)


@pytest.mark.parametrize(
    ("initial", "share"),
    [({"x": (0, 1)}, 0.3), ({"x": {0.0, 0.1, 0.2, 0.9, 1.0}}, 0.6), ([{"x": (0, 1)}, "x >= 0.1"], 2 / 9)],
)
def test_the_share_is_of_the_initial_set(initial, share):
    result = solve(pose(drift(0.0), "X x <= 0.3", initial=initial), Options(budget=1e5, measure_share=2000))
    assert share - 2e-3 < result.proven_share <= share + 1e-12


@pytest.mark.parametrize("method", ["auto", "interval", "affine", "rmilp", "bpt+rmilp"])
def test_erratum_1_an_atom_is_maximised_over_the_whole_set(method):
    square = toy(lambda s, w: {"x": s.x, "y": s.y}, {"x": (0, 1), "y": (0, 1)})
    assert vrl.verify(None, square, "x - y <= 0", method=method).verdict == Verdict.VIOLATED


@pytest.mark.parametrize("initial", [{"x": (1, 0)}, {"x": set()}, "x >= 2", "x * x < 0.1 & x > 0.5"])
def test_erratum_10_an_empty_initial_set_is_an_error(initial):
    with pytest.raises(vrl.VerifiedRLError, match="empty"):
        vrl.verify(None, drift(1.0, (0, 1)), "F[0,3] x <= -1", initial=initial)


def test_erratum_11_loosening_a_bound_never_turns_holds_into_violated():
    system, policy = random_loop(1)
    specs = [f"X[8] abs(x) < {limit}" for limit in np.linspace(0.01, 1.5, 12)]
    verdicts = [vrl.verify(policy, system, spec, budget=1e5).verdict for spec in specs]
    broken = verdicts.count(Verdict.VIOLATED)
    assert 0 < broken < len(specs)
    assert verdicts == [Verdict.VIOLATED] * broken + [Verdict.HOLDS] * (len(specs) - broken)


def test_a_fork_keeps_its_constraint():
    fold = toy(
        lambda s, w: {"x": np.where(s.x < s.y, s.y - s.x, s.x - s.y), "y": s.y}, {"x": (0, 1), "y": (0, 1)}
    )
    assert vrl.verify(None, fold, "X x >= -1e-9", method="affine").verdict == Verdict.HOLDS


@pytest.mark.parametrize("method", ["auto", "interval", "affine", "invariant"])
@pytest.mark.parametrize(
    "step", [lambda s, w: np.sqrt(s.x - 0.5), lambda s, w: 1 / (s.x - 0.3), lambda s, w: np.exp(1e3 * s.x)]
)
def test_a_nan_or_an_overflow_is_never_proven(step, method):
    with np.errstate(all="ignore"):
        result = vrl.verify(None, toy(step, (0, 1)), "X (0 * x <= 1)", method=method, budget=3000)
    assert result.verdict == Verdict.UNKNOWN
    assert result.reason


def test_rounding_is_enclosed():
    """Over the reals x stays 1e-9 above 1; in float32 it is 1."""
    cast = toy(lambda s, w: np.float32(s.x) + 0.0, (1 + 1e-9, 1 + 2e-9))
    assert vrl.verify(None, cast, "X x > 1", budget=1e4).verdict == Verdict.VIOLATED


def test_a_budget_gives_one_result_for_any_number_of_workers():
    chaos = toy(
        lambda s, w: {"x": 3.9 * s.x * (1 - s.x), "y": np.sin(s.y + s.x)}, {"x": (0.1, 0.9), "y": (0, 1)}
    )
    one, two, five = (
        dataclasses.replace(vrl.verify(None, chaos, "G[0,16] x <= 0.98", budget=8000, workers=n), seconds=0)
        for n in (1, 2, 5)
    )
    assert one.verdict == Verdict.UNKNOWN
    assert one.statistics["cells"] > 100
    assert one.to_dict() == two.to_dict() == five.to_dict()


def test_unknown_says_how_far_nothing_goes_wrong():
    needle = toy(lambda s, w: {"x": 3.9 * s.x * (1 - s.x)}, (0.1, 0.9))
    result = vrl.verify(None, needle, "G[0,500] x <= 0.98", budget=30_000)
    assert result.verdict == Verdict.UNKNOWN
    assert 4 <= result.proven_horizon < 500


@pytest.mark.parametrize("spec", ["G x <= 5.5", "G[0,2000] x <= 5.5", "G[0,9] x <= 5.5"])
def test_the_proven_horizon_ends_before_the_violation(spec):
    result = solve(pose(drift(1.0, (0, 1)), spec), Options(budget=1e5, measure_share=3000))
    assert (result.verdict, result.proven_horizon) == (Verdict.VIOLATED, 4)


@pytest.mark.parametrize("spec", ["G[0,100000] x <= 0.98", "G x <= 0.98", "G F x <= 0.9"])
def test_the_time_out_holds(spec):
    chaos = toy(lambda s, w: 3.9 * s.x * (1 - s.x), (0.1, 0.9))
    vrl.verify(None, chaos, "x <= 1")
    began = time.monotonic()
    assert vrl.verify(None, chaos, spec, timeout=0.5).verdict == Verdict.UNKNOWN
    assert time.monotonic() - began < 3


def test_memory_stays_flat_as_the_search_deepens():
    def peak(budget):
        tracemalloc.start()
        search = CellSearch(pose(drift(1e-9), "F x >= 1"), Threads(1, math.inf))
        search.run(Budget(work=budget), budget)
        size = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return size, search.proven_horizon

    (small, near), (large, far) = peak(4_000), peak(30_000)
    assert far > 3 * near
    assert large < 1.5 * small


@pytest.mark.parametrize(
    "option",
    [
        {"method": "magic"},
        {"timeout": 0},
        {"timeout": math.nan},
        {"budget": -1},
        {"workers": 0.5},
        {"ray": ""},
    ],
)
def test_a_bad_option_is_named(option):
    with pytest.raises(vrl.VerifiedRLError, match=next(iter(option))):
        vrl.verify(None, halving(), "G x <= 3", **option)


def test_a_choice_that_cannot_reach_an_atom_in_time_is_not_forked():
    def step(s, w):
        return {"x": s.x + s.v, "v": np.where(s.y > 0, 1.0, -1.0), "y": s.y}

    system = toy(step, {"x": 0.0, "v": 0.0, "y": (-1, 1)})
    early, late = (
        vrl.verify(None, system, f"X[{t}] abs(x) >= {t - 1.5} + (y + 1) - (y + 1e-9) - 1", budget=1e4)
        for t in (1, 2)
    )
    assert early.verdict == late.verdict == Verdict.HOLDS
    assert (early.statistics["cells"], early.statistics["cell_steps"]) == (1, 3)
    assert late.statistics["cells"] == 1


def test_switches_that_noise_keeps_open_are_joined():
    walk = toy(lambda s, w: s.x + np.where(w.w > 1e-3 * s.x, 1.0, -1.0), (0, 0.1), (-1, 1))
    result = vrl.verify(None, walk, "G[0,40] abs(x) <= 41", budget=2000)
    assert (result.verdict, result.method) == (Verdict.HOLDS, "affine")


def test_a_violated_spec_gets_its_share_unless_told_otherwise():
    usual, hasty = (
        vrl.verify(None, drift(0.0, (0, 1)), "X x <= 0.3", budget=1e5, **given)
        for given in ({}, {"share_budget": 0})
    )
    assert 0.29 < usual.proven_share <= 0.3
    assert usual.statistics["work"] < 5000
    assert hasty.proven_share == 0


def test_there_is_no_tube_that_leaves_out_proven_starts():
    search = CellSearch(pose(drift(0.0, (0, 1)), "X x <= 0.7"), Threads(1, math.inf))
    search.run(Budget(work=100), 100)
    assert search.tube[0, 1, 0] <= 0.7
    search.take_as_proven(1, 0)
    assert search.tube is None
