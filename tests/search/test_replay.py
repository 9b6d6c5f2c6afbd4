import math
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
from sb3_contrib import RecurrentPPO

from tests.search.toys import assert_is_a_run, drift, halving, pose, toy
from verified_rl.policies import WithMemory
from verified_rl.search.budget import Budget
from verified_rl.search.falsify import Falsifier
from verified_rl.search.findings import Candidate
from verified_rl.search.replay import confirm

CHECKPOINTS = Path(__file__).parents[1] / "checkpoints"
NEAR_UPRIGHT = {"theta": (-0.2, 0.2), "theta_dot": (-0.2, 0.2)}


def confirmed(problem, initial, noise=(), loop=None):
    rows = np.array(noise, float)[:, None] if noise else np.zeros((1, 0))
    return confirm(problem, Candidate(np.array(initial, float), rows), Budget(work=1e5), loop)


def test_a_run_ends_at_the_step_that_breaks_the_spec():
    run = confirmed(pose(halving(), "G[0,9] x <= 1.2"), [0], [1, 1, 1, -1])
    assert [state["x"] for state in run.states] == [0, 1, 1.5]
    assert len(run.noise) == len(run.actions) == 3 and not run.replayed


@pytest.mark.parametrize(
    ("initial", "noise"), [(1.5, [1]), (np.nan, [1]), (0.9, [1]), (0, [0.5]), (0, [1, 2]), (0, [np.nan])]
)
def test_a_candidate_outside_the_initial_set_or_the_noise_is_refused(initial, noise):
    problem = pose(halving((0, 1), {-1, 1}), "G[0,3] x <= 0.1", initial="x <= 0.5")
    assert confirmed(problem, [0.5], [1])
    assert confirmed(problem, [initial], noise) is None


@pytest.mark.parametrize(("spec", "broken"), [("X x <= 1", False), ("X x < 1", True), ("X x > 1", True)])
def test_a_tie_follows_the_comparison(spec, broken):
    assert (confirmed(pose(drift(1), spec), [0]) is not None) == broken


def test_what_is_undefined_is_no_violation():
    assert confirmed(pose(toy(lambda s, w: np.sqrt(s.x - 1), 0), "X x <= 1"), [0]) is None


def test_a_run_on_which_the_users_code_raises_is_no_violation():
    assert confirmed(pose(toy(lambda s, w: math.sqrt(s.x) - 1, 1e6), "G[0,50] x >= -5"), [1e6]) is None


def on_the_model_alone(problem):
    problem.system.plant.real = lambda: None
    return problem


def test_on_the_model_alone_what_rounding_could_change_does_not_count():
    wave, bound = toy(lambda s, w: np.sin(s.x), 1), math.sin(1)
    assert confirmed(pose(wave, f"X x < {bound}"), [1])
    assert confirmed(on_the_model_alone(pose(wave, f"X x < {bound}")), [1]) is None
    assert not confirmed(on_the_model_alone(pose(wave, f"X x < {bound - 1e-9}")), [1]).replayed


def test_on_the_model_alone_only_a_repeat_without_rounding_counts():
    assert confirmed(on_the_model_alone(pose(toy(lambda s, w: -s.x, 0.3), "F x > 1")), [0.3]).loop == 0
    repelled = toy(lambda s, w: 1 + 3 * (s.x - np.cos(s.x - 1)), 1)
    assert confirmed(pose(repelled, "F x > 2"), [1]).loop == 0
    assert confirmed(on_the_model_alone(pose(repelled, "F x > 2")), [1]) is None


def test_periodic_noise_makes_a_loop():
    walk = toy(lambda s, w: s.x + w.w, 0, (-1, 1))
    run = confirmed(pose(walk, "F G x <= 1.5"), [0], [1, 1, -1], loop=1)
    assert_is_a_run(walk, run)
    assert [state["x"] for state in run.states] == [0, 1, 2, 1] and run.loop == 1


def test_a_repeated_state_under_other_noise_is_no_loop():
    walk = toy(lambda s, w: s.x + w.w, 0, (-1, 1))
    assert confirmed(pose(walk, "F x >= 1e6"), [0], [0, 0, 1], loop=0) is None


def test_a_repeated_state_with_other_memory_is_no_loop():
    waiting = toy(lambda s, w: s.x, 0)
    counting = WithMemory(lambda observation, memory: (memory, memory + 1), initial_memory=[0.0])
    assert confirmed(pose(waiting, "F action >= 1e6", counting), [0]) is None
    cycling = WithMemory(lambda observation, memory: (memory, (memory + 1) % 3), initial_memory=[0.0])
    run = confirmed(pose(waiting, "F action >= 5", cycling), [0])
    assert (run.actions, run.loop) == ([[0], [1], [2], [0]], 0)


def test_held_noise_leads_into_a_trap():
    run = confirmed(pose(halving(), "G F x <= 1"), [0], [-1, 1])
    assert_is_a_run(halving(), run)
    assert run.noise[-1] == {"w": 1} and 1 < run.trap.box["x"][0] <= 2 <= run.trap.box["x"][1]


def test_a_terminated_episode_stands_still_for_ever():
    problem = pose(gym.make("CartPole-v1"), "F x >= 2")
    run = Falsifier(problem).run(Budget(work=1e4))
    env = gym.make("CartPole-v1").unwrapped
    env.reset()
    env.state = np.array([*run.initial.values()])
    endings = [env.step(action)[2] for action in run.actions[: run.loop]]
    assert endings == [False] * (run.loop - 1) + [True]
    assert run.replayed and [*run.states[-1].values()] == list(env.state)


def test_a_policy_that_lets_the_pendulum_hang_is_refuted_with_its_trap():
    problem = pose(gym.make("Pendulum-v1"), "F cos(theta) >= 0.95", lambda observation: -observation[2:])
    run = Falsifier(problem).run(Budget(work=1e5))
    low, high = run.trap.box["theta"]
    assert run.replayed and low <= run.states[-1]["theta"] <= high
    assert np.cos([low, high]).max() < -0.9 and high - low < 1


@pytest.fixture(scope="module")
def balancer():
    return RecurrentPPO.load(CHECKPOINTS / "pendulum16.zip", device="cpu")


@pytest.mark.parametrize("spec", ["G[0,200] abs(theta) <= 0.201", "F theta >= 1", "G F abs(theta) >= 0.15"])
def test_a_counterexample_is_what_the_real_policy_does(balancer, spec):
    problem = pose(gym.make("Pendulum-v1"), spec, balancer, initial=NEAR_UPRIGHT)
    run = Falsifier(problem).run(Budget(work=1e5))
    env, memory = gym.make("Pendulum-v1").unwrapped, None
    env.reset()
    env.state = np.array([run.initial["theta"], run.initial["theta_dot"]])
    observation = env._get_obs()
    for state, recorded in zip(run.states, run.actions, strict=True):
        action, memory = balancer.predict(observation, memory, deterministic=True)
        assert [*state.values()] == pytest.approx(env.state, abs=1e-12) and recorded == action.tolist()
        observation = env.step(action)[0]
    assert run.replayed and (run.trap is not None) == (problem.spec.horizon is None)
