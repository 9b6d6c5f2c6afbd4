import csv
import functools
import pickle
import random

import gymnasium as gym
import numpy as np
import pytest
import torch
from stable_baselines3 import DQN
from stable_baselines3.common.callbacks import (
    BaseCallback,
    EvalCallback,
    EveryNTimesteps,
    StopTrainingOnRewardThreshold,
)
from stable_baselines3.common.logger import configure
from stable_baselines3.common.vec_env import DummyVecEnv, SubprocVecEnv, VecNormalize
from verified_rl.callbacks import StopTrainingOnProof, VerificationCallback
from verified_rl.callbacks.episodes import followed_specs
from verified_rl.envs import Verifiable

import verified_rl as vrl
from tests.callbacks.training_runs import (
    ROLLOUT,
    SPEC,
    are_same,
    balancing,
    best_record,
    column,
    learner,
    pendulum,
    train,
    verifier,
    weights_in,
)


class Count(BaseCallback):
    def _on_step(self):
        return True


def test_a_run_logs_each_round_and_keeps_the_proven_weights(tmp_path):
    model, bests, rounds = learner(), Count(), Count()
    model.set_logger(configure(str(tmp_path), ["csv", "json", "log"]))
    callback = verifier(tmp_path, callback_on_new_best=bests, callback_after_verify=rounds)
    train(callback, "bad", "good", "bad", model=model)

    assert column(tmp_path, "timesteps") == [16, 32, 48]
    assert column(tmp_path, "verdict") == ["violated", "holds", "violated"]
    assert column(tmp_path, "best") == [True, True, False]
    assert (bests.n_calls, rounds.n_calls) == (2, 3)
    assert column(tmp_path, "counterexample")[0]["replayed"]
    assert are_same(weights_in(tmp_path / "best_model.zip"), balancing())
    assert best_record(tmp_path)["timesteps"] == callback.best.timesteps == 32
    assert vrl.verify(vrl.load(callback.best.path), pendulum(), SPEC).verdict is vrl.Verdict.HOLDS

    with open(tmp_path / "progress.csv") as file:
        table = list(csv.DictReader(file))
    ours = [row for row in table if row["verify/up/verdict"]]
    assert [(row["verify/up/verdict"], row["verify/up/counterexamples"]) for row in ours] == [
        ("-1", "1"),
        ("1", "0"),
        ("-1", "1"),
    ]
    assert float(ours[1]["verify/up/proven_share"]) == 1 and float(ours[1]["verify/up/seconds"]) > 0
    assert [bool(row["train/loss"]) for row in table if row not in ours] == [False, True, True]


def test_the_final_weights_are_verified_and_saved(tmp_path):
    model = learner(learning_rate=1e-3).learn(ROLLOUT, verifier(tmp_path, verify_every=10**6))
    assert column(tmp_path, "final") == [True]
    assert are_same(weights_in(tmp_path / "best_model.zip"), model.policy.state_dict())


def test_the_statistics_are_those_of_the_verified_moment(tmp_path):
    env = VecNormalize(DummyVecEnv([pendulum]))
    train(verifier(tmp_path, key=lambda each: -each.timesteps), "bad", "bad", model=learner(env))
    saved = pickle.loads((tmp_path / "best_model_vecnormalize.pkl").read_bytes())
    assert round(env.obs_rms.count - saved.obs_rms.count) == ROLLOUT

    again = verifier(tmp_path, key=lambda each: -each.timesteps)
    train(again, "bad", model=learner(env))
    assert column(tmp_path, "best") == [True, False, False]


def test_another_environment_is_verified_behind_the_models_statistics(tmp_path):
    for name, other in (("own", None), ("other", pendulum())):
        model = learner(VecNormalize(DummyVecEnv([pendulum])))
        train(verifier(tmp_path / name, env=other), "good", model=model)
    assert best_record(tmp_path / "own")["question"] == best_record(tmp_path / "other")["question"]


def test_statistics_that_cannot_be_saved_get_a_warning(tmp_path):
    with pytest.warns(UserWarning, match="train under VecNormalize"):
        train(verifier(tmp_path), "bad", model=learner(gym.wrappers.NormalizeObservation(pendulum())))


@pytest.mark.parametrize("stack", [DummyVecEnv, functools.partial(SubprocVecEnv, start_method="fork")])
def test_training_is_bit_identical_with_and_without_the_callback(tmp_path, stack):
    def outcome(callback):
        env = VecNormalize(stack([pendulum, pendulum]))
        model = learner(env, learning_rate=1e-2).learn(6 * ROLLOUT, callback)
        env.close()
        draws = random.random(), np.random.random(), torch.rand(1).item()  # noqa: NPY002
        return model.policy.state_dict(), draws

    (plain, plain_draws), (watched, draws) = outcome(None), outcome(verifier(tmp_path, verify_every=41))
    assert column(tmp_path, "timesteps") == [42, 82, 96]
    assert column(tmp_path, "error") == [""] * 3
    assert are_same(plain, watched) and draws == plain_draws


def test_a_budget_gives_the_same_results_on_every_run(tmp_path):
    for name, workers in (("one", 1), ("two", 2)):
        train(verifier(tmp_path / name, "G[0,12] abs(theta) <= 0.5", workers=workers), "bad")
    assert 0 < column(tmp_path / "one", "proven_share")[0] < 1
    for key in ("proven_share", "proven_horizon", "counterexample", "reward"):
        assert column(tmp_path / "one", key) == column(tmp_path / "two", key)


def test_an_off_policy_algorithm_on_a_bare_environment(tmp_path):
    model = DQN("MlpPolicy", "CartPole-v1", learning_starts=8, buffer_size=64, seed=0)
    model.learn(32, verifier(tmp_path, ["G[0,2] abs(x) < 1", "G[0,99] !terminated"], verify_every=32))
    assert column(tmp_path, "name") == ["spec_0", "spec_1"] * 2
    assert column(tmp_path, "verdict") == ["holds", "violated"] * 2


def test_hostile_names_stay_text_and_pictures_reach_tensorboard(tmp_path):
    events = pytest.importorskip("tensorboard.backend.event_processing.event_accumulator")
    names, run = ["../x", "<script>", 'a,"b"\n$\\', "long" * 20 + "1", "long" * 20 + "2"], tmp_path / "run"
    model = learner()
    model.set_logger(configure(str(run), ["stdout", "csv"]))
    train(verifier(run, dict.fromkeys(names, "G[0,1] abs(theta) < 1")), "bad", model=model)
    assert column(run, "name") == names == list(best_record(run)["results"])
    with open(run / "progress.csv") as file:
        assert sum(key.endswith("/verdict") for key in next(csv.reader(file))) == len(names)

    model.set_logger(configure(str(run), ["tensorboard", "stdout"]))
    train(verifier(run, {"../x": SPEC}), "bad", model=model)
    tags = events.EventAccumulator(str(run)).Reload().Tags()
    assert sorted(tags["images"]) == ["verify/../x/initial_set", "verify/../x/tube"]
    assert list(tmp_path.iterdir()) == [run] and not any(path.is_dir() for path in run.iterdir())


@pytest.mark.parametrize("hook", ["callback_on_new_best", "callback_after_verify"])
def test_training_stops_on_the_proof(tmp_path, hook):
    model = train(verifier(tmp_path, **{hook: StopTrainingOnProof()}), "bad", "good", "bad", "bad")
    assert column(tmp_path, "verdict") == ["violated", "holds"]
    assert model.num_timesteps == 32 and are_same(model.policy.state_dict(), balancing())


def test_sb3s_own_stopping_callback_works_too(tmp_path):
    stop = StopTrainingOnRewardThreshold(-1e6)
    assert train(verifier(tmp_path, callback_on_new_best=stop), "bad", "bad").num_timesteps == ROLLOUT


def test_a_later_failure_is_logged_and_training_goes_on(tmp_path, caplog):
    train(verifier(tmp_path), "bad", "nan", "good")
    assert column(tmp_path, "verdict") == ["violated", "unknown", "holds"]
    assert column(tmp_path, "best") == [True, False, True]
    assert "NaN" in column(tmp_path, "error")[1] and "failed at 32 timesteps" in caplog.text


def test_a_folder_that_is_lost_does_not_end_training(tmp_path, caplog):
    class Block(Count):
        def _on_training_start(self):
            (tmp_path / "run").rmdir()
            (tmp_path / "run").touch()

    model = learner().learn(2 * ROLLOUT, [verifier(tmp_path / "run"), Block()])
    assert model.num_timesteps == 2 * ROLLOUT and "could not write the log" in caplog.text


class Mirror(gym.Wrapper):
    def step(self, action):
        return self.env.step(-np.sort(np.linalg.eigvals(np.diag(action))))


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"specs": "G abs(theta <= 1"}, "column"),
        ({"specs": "G angle < 1"}, "theta_dot"),
        ({"specs": None}, "there is no spec"),
        ({"specs": {}}, "give a spec"),
        ({"specs": {"a": 3}}, "'a'"),
        ({"verify_every": 0}, "verify_every"),
        ({"timeout": -1}, "timeout"),
        ({"n_eval_episodes": -1}, "n_eval_episodes"),
        ({"initial": {"theta": (1, 0)}}, "theta"),
        ({"initial": "theta > 7"}, "empty"),
        ({"eval_freq": 5}, "'eval_freq'"),
        ({"key": lambda each: each.typo}, "typo"),
        ({"log_path": __file__}, "log_path"),
        ({"env": lambda: gym.make("CartPole-v1")}, "observ"),
        ({"env": lambda: Mirror(pendulum())}, "eigvals"),
        ({"callback_on_new_best": StopTrainingOnProof}, "not a callback"),
        ({"callback_on_new_best": StopTrainingOnProof("typo")}, "typo"),
    ],
)
def test_bad_input_is_raised_before_the_first_step(options, cause):
    model = learner()
    options = {"specs": SPEC, **options, "env": options["env"]() if "env" in options else None}
    with pytest.raises(vrl.VerifiedRLError, match=cause):
        model.learn(ROLLOUT, VerificationCallback(**options))
    assert model.num_timesteps == 0


def test_callbacks_that_cannot_work_together_are_refused(tmp_path):
    evaluation = EvalCallback(DummyVecEnv([pendulum]), best_model_save_path=str(tmp_path))
    for other, cause in (
        (evaluation, "would overwrite"),
        (EveryNTimesteps(1, evaluation), "would overwrite"),
        (StopTrainingOnProof(), "callback_on_new_best"),
        (EvalCallback(DummyVecEnv([pendulum]), callback_on_new_best=verifier(None)), "as a list"),
    ):
        with pytest.raises(vrl.VerifiedRLError, match=cause):
            learner().learn(ROLLOUT, [verifier(tmp_path), other])
    with pytest.raises(vrl.VerifiedRLError, match="verbose"):
        StopTrainingOnProof(1)


def test_a_callback_within_another_says_that_it_misses_the_end():
    with pytest.warns(UserWarning, match="final weights are not verified"):
        learner().learn(ROLLOUT, EveryNTimesteps(ROLLOUT, verifier(None)))


def following():
    return gym.wrappers.ClipReward(Verifiable(pendulum(), specs={"own": SPEC}), -9, 0)


@pytest.mark.parametrize("stack", [DummyVecEnv, functools.partial(SubprocVecEnv, start_method="fork")])
def test_without_specs_those_of_the_environment_are_verified(stack):
    env, bare = VecNormalize(stack([following])), stack([lambda: gym.make("Pendulum-v1")])
    callback = VerificationCallback(budget=500, timeout=None, share_budget=0, priorities=["own"])
    learner(env).learn(ROLLOUT, callback)
    assert callback.last.results["own"].spec == "G[0,20] (abs(theta) <= 0.5)"
    with pytest.raises(vrl.VerifiedRLError, match="there is no spec"):
        followed_specs(bare)
    env.close()
    bare.close()


def test_specs_are_found_under_supersuit():
    import supersuit as ss
    from mpe2 import simple_push_v3

    specs = {"inside": "G agent_0.x < 2"}
    padded = ss.pad_observations_v0(Verifiable(simple_push_v3.parallel_env(), specs=specs))
    stack = ss.concat_vec_envs_v1(ss.pettingzoo_env_to_vec_env_v1(padded), 1, base_class="stable_baselines3")
    assert followed_specs(VecNormalize(stack)) == specs


def test_the_files_may_be_named_in_place_of_their_folder(tmp_path):
    log, best = tmp_path / "verifications.jsonl", tmp_path / "best_model.zip"
    train(VerificationCallback(SPEC, share_budget=0, log_path=str(log), best_model_save_path=best), "bad")
    assert log.is_file() and best.is_file()
