import gymnasium as gym
import numpy as np
import pytest
from verified_rl.envs import Verifiable

from tests.envs.matching import follow
from verified_rl import Verdict, verify
from verified_rl.api import prepare
from verified_rl.errors import VerifiedRLError
from verified_rl.loop.ranges import Range

CAR = {"position": (-1.2, 0.6), "velocity": (-0.07, 0.07)}
WIDE = {
    "CartPole-v1": {"x": (-2.4, 2.4), "x_dot": (-2, 2), "theta": (-0.2, 0.2), "theta_dot": (-1, 1)},
    "Pendulum-v1": {"theta": (-7, 7), "theta_dot": (-8, 8)},
    "MountainCar-v0": CAR,
    "MountainCarContinuous-v0": CAR,
    "Acrobot-v1": {"theta1": (-3, 3), "theta2": (-3, 3), "theta1_dot": (-12, 12), "theta2_dot": (-20, 20)},
}
CHANGED = {
    "CartPole-v1": {"kinematics_integrator": "semi-implicit", "length": 0.8, "force_mag": 4.0},
    "Pendulum-v1": {"g": 4.0, "max_speed": 5, "max_torque": 1.0},
    "MountainCar-v0": {"goal_velocity": 0.02, "force": 0.002},
    "MountainCarContinuous-v0": {"power": 0.004, "min_position": -1.0},
    "Acrobot-v1": {"book_or_nips": "nips", "LINK_MASS_2": 1.5, "torque_noise_max": 0.1},
}


@pytest.mark.parametrize("changed", [False, True])
@pytest.mark.parametrize("name", WIDE)
def test_the_graph_matches_over_thousands_of_steps(name, changed):
    inner = gym.make(name)
    vars(inner.unwrapped).update(CHANGED[name] if changed else {})
    env = Verifiable(inner)
    assert env.state_names == tuple(WIDE[name])

    def start(rng):
        return {key: rng.uniform(*ends) for key, ends in WIDE[name].items()}

    met, ended = follow(env, episodes=150, steps=12, start=start, width=1e-3)
    assert len(met) + len(follow(env, episodes=4, steps=100, width=1e-3)[0]) > 900
    assert ended or name == "Pendulum-v1"
    if name.startswith("Mountain") and not changed:
        assert any(each["position"] < -1.1999 and each["velocity"] == 0 for each in met)
    if name == "Pendulum-v1" and not changed:
        assert any(abs(each["theta_dot"]) == 8 for each in met)


def test_the_initial_set_is_that_of_reset():
    assert prepare(None, gym.make("Pendulum-v1")).initial == {
        "theta": Range(-np.pi, np.pi),
        "theta_dot": Range(-1, 1),
    }
    env = Verifiable(gym.make("MountainCar-v0"), initial={"velocity": (0, 0.01)})
    assert prepare(None, env).initial == {"position": Range(-0.6, -0.4), "velocity": Range(0, 0.01)}
    assert prepare(None, env, initial={"velocity": 0.02}).initial["velocity"] == Range(0.02, 0.02)


def test_a_constant_edited_later_is_read_afresh():
    env = Verifiable(gym.make("Pendulum-v1"), initial={"theta": 0, "theta_dot": 0})
    assert verify(None, env, "X theta_dot <= 0.31").verdict is Verdict.HOLDS
    env.unwrapped.m = 0.5
    assert verify(None, env, "X theta_dot <= 0.31").verdict is Verdict.VIOLATED


def test_a_constant_may_be_a_range():
    def spin(length):
        env = gym.make("CartPole-v1").unwrapped
        env.reset()
        env.state, env.length, env.polemass_length = np.zeros(4), length, 0.1 * length
        return env.step(0)[0][3]

    env = Verifiable(gym.make("CartPole-v1"), initial=dict.fromkeys(WIDE["CartPole-v1"], 0))
    ranged = {"initial": {"length": (0.25, 1.0)}}
    assert verify(None, env, f"X theta_dot <= {spin(0.25) + 0.01}", **ranged).verdict is Verdict.HOLDS
    result = verify(None, env, f"X theta_dot <= {spin(0.25) - 0.01}", **ranged)
    assert result.counterexample.replayed
    assert result.counterexample.states[1]["theta_dot"] == pytest.approx(
        spin(result.counterexample.initial["length"])
    )
    assert env.unwrapped.length == 0.5


def test_a_range_reaches_the_constants_derived_from_it():
    env = Verifiable(
        gym.make("CartPole-v1"), initial={**dict.fromkeys(WIDE["CartPole-v1"], 0), "masscart": (5, 9)}
    )
    assert verify(None, env, "X abs(x_dot) <= 0.05").verdict is Verdict.HOLDS
    with pytest.raises(VerifiedRLError, match="'screen_width', which has no effect"):
        prepare(None, env, initial={"screen_width": (1, 2)})


@pytest.mark.parametrize("name", WIDE)
def test_verdicts_close_in_on_the_real_extreme(name):
    env = gym.make(name)
    first, *rest = WIDE[name]
    initial = {first: (0.02, 0.03), **dict.fromkeys(rest, 0.01)}

    def policy(seen):
        return 1 if name != "Pendulum-v1" and "Continuous" not in name else np.tanh(seen[-1:])

    def last_speed(start):
        env.reset(seed=0)
        env.unwrapped.state = np.array([start, *(0.01 for _ in rest)])
        for _ in range(4):
            env.step(policy(np.float32(env.unwrapped.state)))
        return float(env.unwrapped.state[-1])

    extreme = max(map(last_speed, np.linspace(0.02, 0.03, 11)))
    assert (
        verify(policy, env, f"X[4] {rest[-1]} <= {extreme + 1e-4}", initial=initial).verdict is Verdict.HOLDS
    )
    assert verify(
        policy, env, f"X[4] {rest[-1]} <= {extreme - 1e-5}", initial=initial
    ).counterexample.replayed
