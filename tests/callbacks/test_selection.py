import os
import shutil

import gymnasium as gym
import numpy as np
import pytest
from sb3_contrib import RecurrentPPO
from stable_baselines3.common.callbacks import CheckpointCallback
from stable_baselines3.common.evaluation import evaluate_policy
from stable_baselines3.common.monitor import Monitor
from stable_baselines3.common.vec_env import DummyVecEnv, VecNormalize
from verified_rl.callbacks import rank_checkpoints, selection

from tests.callbacks.training_runs import CHECKPOINTS, INITIAL, ROLLOUT, SPEC, learner, pendulum
from verified_rl import VerifiedRLError

QUICK = {"budget": 50_000, "share_budget": 500, "n_eval_episodes": 1}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("checkpoints")
    learner().save(folder / "a_untrained")
    shutil.copy(CHECKPOINTS / "pendulum16.zip", folder / "b_good.zip")
    shutil.copy(CHECKPOINTS / "cartpole16.zip", folder / "c_other_task.zip")
    (folder / "d_cut.zip").write_bytes((folder / "b_good.zip").read_bytes()[:999])
    return folder


def outcome(standings):
    return [(each.path.stem, [result.verdict for result in each.results.values()]) for each in standings]


RANKED = [("b_good", ["holds"]), ("a_untrained", ["violated"]), ("c_other_task", []), ("d_cut", [])]


def test_the_proven_checkpoint_comes_first_and_damaged_ones_last(folder):
    done = []
    standings = rank_checkpoints(folder, pendulum(), SPEC, progress=lambda *n: done.append(n), **QUICK)
    assert outcome(standings) == RANKED
    assert "cut off" in standings[-1].error and done[-1] == (4, 4)


def test_the_reward_is_that_of_the_real_policy_under_its_own_statistics(tmp_path):
    model = learner(VecNormalize(DummyVecEnv([pendulum])), learning_rate=0.05)
    model.learn(2 * ROLLOUT, CheckpointCallback(ROLLOUT, str(tmp_path), save_vecnormalize=True))
    with pytest.warns(UserWarning, match="statistics"):
        standings = rank_checkpoints(tmp_path, pendulum(), "true", n_eval_episodes=2)
    assert len(standings) == 2 and standings[0].reward > standings[1].reward
    for standing in standings:
        statistics = tmp_path / f"rl_model_vecnormalize_{standing.timesteps}_steps.pkl"
        env = VecNormalize.load(statistics, DummyVecEnv([lambda: Monitor(pendulum())]))
        env.training, returns, policy = False, [], RecurrentPPO.load(standing.path)
        for seed in range(2):
            env.seed(seed)
            returns.append(evaluate_policy(policy, env, 1)[0])
        assert standing.reward == pytest.approx(np.mean(returns), rel=1e-4)


def test_what_is_wrong_with_the_question_is_raised(folder, tmp_path):
    for given, env, spec, cause in [
        (tmp_path, pendulum(), SPEC, "no checkpoint"),
        (tmp_path / "missing", pendulum(), SPEC, "not a folder"),
        (folder, pendulum(), "G angle < 1", "theta_dot"),
        (folder, gym.make("Acrobot-v1"), "true", "no checkpoint could be verified: the policy does not fit"),
    ]:
        with pytest.raises(VerifiedRLError, match=cause):
            rank_checkpoints(given, env, spec, **QUICK)


def test_ray_agrees_and_a_dead_worker_costs_a_retry_or_an_unknown(folder, tmp_path, monkeypatch):
    ray = pytest.importorskip("ray")
    mark, take = tmp_path / "died", selection._take

    def die_once(question):
        if not mark.exists():
            mark.touch()
            os._exit(1)
        return take(question)

    def ranked():
        return rank_checkpoints(folder, gym.make("Pendulum-v1"), SPEC, initial=INITIAL, ray="local", **QUICK)

    ray.init("local", num_cpus=1, include_dashboard=False)
    try:
        monkeypatch.setattr(selection, "_take", die_once)
        assert outcome(ranked()) == RANKED and mark.exists()
        monkeypatch.setattr(selection, "_take", lambda question: os._exit(1))
        monkeypatch.setattr(selection, "_RETRIES", 0)
        assert [verdicts for _, verdicts in outcome(ranked())[:2]] == [["unknown"], ["unknown"]]
    finally:
        ray.shutdown()
