"""Bang-bang loops, whose sequences of actions multiply for ever."""

import gymnasium as gym
import numpy as np
import pytest
import torch

import verified_rl as vrl
from tests.search.toys import pose, toy
from verified_rl import Verdict
from verified_rl.search.budget import Budget
from verified_rl.search.chatter import through_chatter


def sliding(seed):
    rng = np.random.default_rng(seed)
    gain, growth, offset = rng.uniform(1, 3), rng.uniform(0, 0.5), rng.uniform(-0.1, 0.1)

    def step(s, w):
        push = np.where(gain * s.x + s.v > offset, -1.0, 1.0)
        return {"x": s.x + 0.1 * s.v, "v": s.v + 0.1 * (growth * np.sin(s.x) + push + w.w)}

    return toy(step, {"x": (-0.05, 0.05), "v": (-0.05, 0.05)}, (-0.02, 0.02)), step


@pytest.mark.parametrize("seed", range(5))
def test_real_runs_stay_in_the_invariant_and_no_bound_that_they_pass_is_proven(seed):
    system, step = sliding(seed)
    rng, xs = np.random.default_rng(seed), []
    state = dict(zip("xv", rng.uniform(-0.05, 0.05, (2, 500)), strict=True))
    for _ in range(1500):
        state = step(type("State", (), state), type("Noise", (), {"w": rng.choice([-0.02, 0.02], 500)}))
        xs.append(state["x"])
    late = np.array(xs[1000:])
    finding = through_chatter(pose(system, "G abs(x) <= 0.6"), Budget(work=1e6))
    assert finding.verdict == Verdict.HOLDS
    low, high = finding.invariants[0].box["x"]
    assert low <= late.min() <= late.max() <= high
    for spec in (f"G x <= {np.max(xs) - 1e-6}", f"G[1000,1500] x <= {late.max() - 1e-6}", "F x >= 1"):
        assert through_chatter(pose(system, spec), Budget(work=1e5)).verdict == Verdict.UNKNOWN


def test_slow_drift_does_not_close():
    creeping = toy(
        lambda s, w: {"x": s.x + 1e-7, "v": s.v - np.where(s.v > 0, 0.1, -0.1)}, {"x": (0, 1), "v": (0, 0.1)}
    )
    assert through_chatter(pose(creeping, "G x <= 3"), Budget(work=5e4)).verdict == Verdict.UNKNOWN


def test_a_linear_switching_law_keeps_the_pole_up_for_ever():
    policy = torch.nn.Sequential(torch.nn.Linear(4, 2, bias=False))
    policy[0].weight.data = torch.tensor([[0.0, 0.0, 0.0, 0.0], [0.3, 0.8, 5.0, 1.4]])
    result = vrl.verify(policy, gym.make("CartPole-v1"), "G !terminated", budget=500_000)
    assert (result.verdict, result.method) == (Verdict.HOLDS, "zonotope")
