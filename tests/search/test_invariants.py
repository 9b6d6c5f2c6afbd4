"""k-step invariants, against simulation, and on trained policies."""

from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest

import verified_rl as vrl
from tests.bounds.real_arithmetic import points_in, real_slots
from tests.search.toys import halving, pose, toy
from verified_rl import Verdict

CHECKPOINTS = Path(__file__).parents[1] / "checkpoints"


def assert_runs_return(problem, invariant):
    rng = np.random.default_rng(0)
    low, high = np.array(list(invariant.box.values())).T
    states = points_in(rng, low, high, 300)
    for _ in range(invariant.steps):
        noise = np.array([rng.choice([r.low, r.high], len(states)) for r in problem.system.noise.values()])
        values = real_slots(problem.step, state=states, noise=noise.reshape(-1, len(states)).T)
        states = values[:, problem.step.outputs["next"]]
    assert ((low <= states) & (states <= high)).all()


def spiral(s, w):
    return {"x": 0.8 * s.x - 0.5 * s.y + 0.02 * w.w, "y": 0.5 * np.sin(s.x) + 0.8 * s.y}


SQUARE = {"x": (-1, 1), "y": (-1, 1)}
SYSTEMS = {
    "noise": (halving(), "G abs(x) <= 2.1"),
    "rotation": (toy(spiral, SQUARE, (-1, 1)), "(F G abs(x) <= 0.4) & G abs(y) <= 2"),
    "two rest points": (toy(lambda s, w: np.tanh(2 * s.x), {"x": {-1.5, -0.2, 0.3}}), "F G abs(x) >= 0.9"),
    "cycle": (toy(lambda s, w: 3.2 * s.x * (1 - s.x), (0.45, 0.55)), "G (x >= 0.7 -> X x <= 0.6)"),
    "switched cycle": (
        toy(lambda s, w: 0.9 * s.x + np.where(s.x > 0, -1.0, 1.0), (0.2, 0.8)),
        "(G F x > 0.4) & (G F x < -0.4)",
    ),
    "uncertain rest": (
        toy(lambda s, w: {"x": 0.9 * s.x + 0.1 * s.y, "y": s.y}, {"x": (3, 4), "y": (0, 0.5)}),
        "x > 0.7 U G x <= 0.8",
    ),
    "slow": (toy(lambda s, w: 0.995 * s.x, (1, 2)), "F G x <= 0.1"),
}


@pytest.mark.parametrize("name", SYSTEMS)
def test_a_proof_for_ever_carries_true_invariants(name):
    system, spec = SYSTEMS[name]
    result = vrl.verify(None, system, spec, budget=200_000)
    assert result.verdict == Verdict.HOLDS
    assert result.invariants
    for invariant in result.invariants:
        if invariant.kind == "k-step":
            assert_runs_return(pose(system, spec), invariant)


@pytest.mark.parametrize("spec", ["G x <= 1", "F G x <= 1", "G[0,100000] x <= 1"])
def test_slow_growth_is_no_rest_point(spec):
    creeping = toy(lambda s, w: 1.0002 * s.x, (1e-7, 2e-7))
    assert vrl.verify(None, creeping, spec, budget=30_000).verdict != Verdict.HOLDS


def test_what_happens_inside_the_invariant_counts():
    """Runs come back to the box at every second step, and break the spec in between."""
    flipping = toy(lambda s, w: 0.5 * (1 - s.x) - 0.4 * s.x + np.where(s.x > 0, -2.0, 2.0), (1, 2))
    assert vrl.verify(None, flipping, "F G x > 0", budget=30_000).verdict != Verdict.HOLDS


def pendulum(blind):
    env = gym.make("Pendulum-v1")
    tip = gym.spaces.Box(-1, 1, (2,), np.float32)
    return gym.wrappers.TransformObservation(env, lambda o: o[:2], tip) if blind else env


@pytest.mark.parametrize(
    "spec",
    ["G[0,200] abs(theta) <= 0.5", "G abs(theta) <= 0.5", "F G abs(theta) <= 0.1", "G F abs(theta) <= 0.1"],
)
@pytest.mark.parametrize(("name", "reach"), [("pendulum16", 0.2), ("balance16_blind", 0.15)])
def test_trained_lstms_are_proven(name, reach, spec):
    env = pendulum(blind="blind" in name)
    policy, initial = (
        vrl.load(CHECKPOINTS / f"{name}.zip"),
        dict.fromkeys(["theta", "theta_dot"], (-reach, reach)),
    )
    result = vrl.verify(policy, env, spec, initial=initial, budget=100_000)
    assert result.verdict == Verdict.HOLDS
    assert_runs_return(pose(env, spec, policy, initial=initial), result.invariants[0])


def test_cartpole_is_proven_from_its_whole_reset_set():
    policy, env = vrl.load(CHECKPOINTS / "cartpole16.zip"), gym.make("CartPole-v1")
    assert vrl.verify(policy, env, "G[0,20] abs(theta) <= 0.2094", budget=200_000).verdict == Verdict.HOLDS
    result = vrl.verify(policy, env, "G[0,20] abs(theta) <= 0.05", budget=200_000)
    assert (result.verdict, result.counterexample.replayed) == (Verdict.VIOLATED, True)


def test_the_tube_holds_the_state_that_enters_the_invariant():
    result = vrl.verify(None, toy(lambda s, w: 0.5 * s.x, (-1, 1)), "G x <= 2", budget=1e5)
    low, high = np.array(result.tube["x"]).T
    farthest = 0.5 ** np.arange(len(low))
    assert farthest[-1] < result.invariants[0].box["x"][1]
    assert ((low <= -farthest) & (farthest <= high)).all()
