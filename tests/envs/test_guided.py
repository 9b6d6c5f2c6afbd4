import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env
from gymnasium.wrappers import FrameStackObservation, TransformObservation
from verified_rl.envs import GuidedStarts, Verifiable

from verified_rl import VerifiedRLError

START = {"theta": 0.5, "theta_dot": -2.0}


def pendulum():
    return Verifiable(gym.make("Pendulum-v1"))


def test_the_given_share_of_episodes_is_guided_and_the_rest_are_as_they_were():
    env, plain = GuidedStarts(pendulum(), share=0.3), pendulum()
    env.guide_starts([START])
    assert np.array_equal(env.reset(seed=1)[0], plain.reset(seed=1)[0])
    guided = 0
    for _ in range(400):
        (observation, info), (usual, _) = env.reset(), plain.reset()
        guided += "guided" in info
        expected = [np.cos(0.5), np.sin(0.5), -2] if "guided" in info else usual
        assert observation == pytest.approx(expected)
    assert 90 < guided < 150


def test_a_guided_start_passes_through_the_wrappers_and_the_episode_goes_on_from_it():
    space = gym.spaces.Box(-8, 8, (1,))
    speeds = FrameStackObservation(TransformObservation(pendulum(), lambda each: each[2:], space), 2)
    env = GuidedStarts(speeds, share=1)
    env.guide_starts([START])
    assert env.reset()[0].ravel().tolist() == [-2, -2]
    assert env.step(np.zeros(1))[0].ravel() == pytest.approx([-2, -2 + 0.75 * np.sin(0.5)])


def test_a_guided_start_does_not_change_a_constant_for_good():
    env = GuidedStarts(Verifiable(gym.make("Pendulum-v1"), {"g": (9, 12)}), share=1)
    env.guide_starts([{**START, "g": 12.0}])
    env.reset()
    env.reset(seed=0)
    assert env.unwrapped.g == 10


@pytest.mark.filterwarnings("ignore")
def test_it_passes_gymnasiums_check():
    check_env(GuidedStarts(Verifiable(gym.make("CartPole-v1"))), skip_render_check=True)


def test_bad_input_names_the_mend():
    with pytest.raises(VerifiedRLError, match="from 0 to 1"):
        GuidedStarts(pendulum(), share=25)
    with pytest.raises(VerifiedRLError, match=r"GuidedStarts\(Verifiable"):
        GuidedStarts(gym.make("Pendulum-v1"))
