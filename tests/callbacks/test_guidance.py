import functools

import gymnasium as gym
import pytest
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.logger import KVWriter, Logger
from stable_baselines3.common.vec_env import DummyVecEnv, SubprocVecEnv
from verified_rl.callbacks.guidance import weak_starts
from verified_rl.envs import GuidedStarts, Verifiable

from tests.callbacks.training_runs import INITIAL, learner, train, verifier
from verified_rl import Result, Verdict
from verified_rl.api import prepare
from verified_rl.result import Cell


def short_pendulum(**options):
    return Verifiable(gym.make("Pendulum-v1", max_episode_steps=4), INITIAL, **options)


class StartsAfterRound(BaseCallback):
    def _on_training_start(self):
        self.are_guided = []

    def _on_step(self):
        observation, info = self.training_env.env_method("reset")[0]
        self.are_guided.append("guided" in info and observation[0] > 0.99)
        return True


@pytest.mark.parametrize("stack", [DummyVecEnv, functools.partial(SubprocVecEnv, start_method="fork")])
def test_episodes_are_guided_while_the_proof_fails(stack):
    env, starts = stack([lambda: GuidedStarts(short_pendulum(), share=1)]), StartsAfterRound()
    train(verifier(None, callback_after_verify=starts), "bad", "good", model=learner(env))
    env.close()
    assert starts.are_guided == [True, False]


def test_weak_starts_lie_in_the_initial_set_and_outside_the_proven_cells():
    ranges = {"theta": (0, 1), "theta_dot": {-1, 0, 2}}
    system = prepare(None, gym.make("Pendulum-v1"), initial=[ranges, "theta <= 0.9"])
    cells = (
        Cell({"theta": (0, 0.5), "theta_dot": (-1, 2)}, Verdict.HOLDS),
        Cell({"theta": (0.5, 1), "theta_dot": (-1, 2)}, Verdict.UNKNOWN),
    )
    starts = weak_starts(system, [Result(Verdict.UNKNOWN, "p", "affine", 0.0, cells=cells)])
    assert all(0.5 <= start["theta"] <= 0.9 for start in starts)
    assert {start["theta_dot"] for start in starts} == {-1, 0, 2}


class Rows(KVWriter, list):
    def write(self, values, excluded, step=0):
        self.append(dict(values))


def test_violations_in_training_episodes_are_counted():
    model = learner(short_pendulum(specs={"always": "G abs(theta) > 99", "never": "G abs(theta) < 99"}))
    model.set_logger(Logger(None, [rows := Rows()]))
    train(verifier(None), "bad", model=model)
    assert (rows[0]["verify/always/episode_violations"], rows[0]["verify/never/episode_violations"]) == (1, 0)
