import copy
import pickle

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env, data_equivalence
from verified_rl.envs import Verifiable

from tests.envs import own_envs as own
from verified_rl import VerifiedRLError
from verified_rl.api import prepare

CLASSIC = ["CartPole-v1", "Pendulum-v1", "MountainCar-v0", "MountainCarContinuous-v0", "Acrobot-v1"]


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("name", CLASSIC[:4])
def test_gymnasiums_checker_passes(name):
    check_env(Verifiable(gym.make(name), specs="G !terminated"), skip_render_check=True)


@pytest.mark.parametrize(
    "make", [*(lambda name=name: gym.make(name) for name in CLASSIC[:4]), own.Thermostat]
)
def test_nothing_changes_even_with_a_proof_in_mid_episode(make):
    def episode(env, between):
        env.action_space.seed(0)
        record = [env.reset(seed=5), env.step(env.action_space.sample())]
        between(env)
        return record + [env.step(env.action_space.sample()) for _ in range(5)] + [env.reset()]

    assert data_equivalence(
        episode(make(), id), episode(Verifiable(make()), lambda env: prepare(None, env)), exact=True
    )


def test_it_is_copied_pickled_and_remade_from_its_spec():
    env = Verifiable(gym.make("Pendulum-v1"), initial={"theta": (0, 1)}, specs="G theta < 9")
    env.reset(seed=0)
    for twin in (copy.deepcopy(env), pickle.loads(pickle.dumps(env)), gym.make(env.spec)):
        assert twin.reset(seed=0)[1] == {"specs": {"spec": "unknown"}}
        assert prepare(None, twin).initial["theta"].high == 1


def test_info_follows_the_specs():
    specs = {
        "safe": "G theta <= 0.1",
        "ends": "F terminated",
        "brief": "G[0,2] abs(x) < 1",
        "near": "G x > -2",
        "pushes": "X action > 0.5",
    }
    env = Verifiable(gym.make("CartPole-v1"), specs=specs)
    for _ in range(2):
        history, angles, terminated = [env.reset(seed=0)[1]["specs"]], [env.unwrapped.state[2]], False
        while not terminated:
            *_, terminated, _, info = env.step(0)
            history.append(info["specs"])
            angles.append(env.unwrapped.state[2])
        assert [each["safe"] == "violated" for each in history] == [angle > 0.1 for angle in angles]
        assert [each["brief"] for each in history[:3]] == ["unknown", "unknown", "holds"]
        assert [each["pushes"] for each in history[:3]] == ["unknown", "unknown", "violated"]
        assert [(each["ends"], each["near"]) for each in history[-2:]] == [("unknown",) * 2, ("holds",) * 2]


def test_a_chosen_start_lasts_one_episode():
    env = Verifiable(gym.make("Pendulum-v1"), initial={"g": (9, 12)})
    with env.starting_at({"theta": 0.0, "theta_dot": 2.0, "g": 11.5}):
        np.testing.assert_array_equal(env.reset()[0], [1, 0, 2])
    assert env.unwrapped.g == 11.5
    assert env.reset()[0][2] != 2
    assert env.unwrapped.g == 10


def test_a_constant_written_as_a_whole_number_takes_any_value():
    assert (
        not prepare(None, gym.make("Pendulum-v1"), initial={"max_speed": (6.5, 8)})
        .initial["max_speed"]
        .choices
    )


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"initial": {"angle": 0}}, "'angle', which is unknown; use theta, theta_dot"),
        ({"initial": {"theta": (1, 0)}}, "empty"),
        ({"initial": {"theta": (0, np.inf)}}, "not finite"),
        ({"initial": [0, 1]}, "give a dict"),
        ({"state": "theta"}, "list of distinct names"),
        ({"state": ["a", "b", "c"]}, "holds 2 numbers, not 3"),
        ({"dynamics": 3}, "Dynamics"),
        ({"specs": "G speed < 1"}, "speed"),
        ({"gaussian_bound": 0}, "positive"),
        ({"precision": -1}, "precision"),
    ],
)
def test_bad_options(options, words):
    with pytest.raises(VerifiedRLError, match=words):
        Verifiable(gym.make("Pendulum-v1"), **options)


@pytest.mark.parametrize("env", ["Pendulum-v1", None, own.Line, gym.make_vec("CartPole-v1", 2)])
def test_what_is_no_environment(env):
    for use in (Verifiable, lambda env: prepare(None, env)):
        with pytest.raises(VerifiedRLError, match="give|wrap each"):
            use(env)
