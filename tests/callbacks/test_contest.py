import shutil

import gymnasium as gym
import pytest
import torch
from stable_baselines3 import PPO
from verified_rl.envs import Verifiable

from tests.callbacks.training_runs import (
    INITIAL,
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


@pytest.fixture(scope="module")
def proven_run(tmp_path_factory):
    folder = tmp_path_factory.mktemp("proven")
    train(verifier(folder), "good")
    return folder


@pytest.fixture
def run(proven_run, tmp_path):
    return shutil.copytree(proven_run, tmp_path / "run")


def test_a_resumed_run_keeps_the_earlier_best_even_with_no_time_to_prove_it_again(run):
    before = (run / "best_model.zip").read_bytes()
    train(callback := verifier(run, budget=1), "bad")
    assert (run / "best_model.zip").read_bytes() == before and callback.best.proven
    assert column(run, "round") == [1, 2] and column(run, "best") == [True, False]


def test_a_proof_does_not_carry_over_to_another_environment(run):
    heavy = Verifiable(gym.make("Pendulum-v1", g=200.0), initial=INITIAL)
    train(callback := verifier(run), "bad", model=learner(heavy))
    assert not callback.best.proven and best_record(run)["results"]["up"]["verdict"] == "violated"
    assert are_same(weights_in(run / "earlier_best_1.zip"), balancing())


def test_under_a_new_spec_the_earlier_best_competes_again(run):
    train(verifier(run, {"tight": "G[0,20] abs(theta) <= 0.4"}), "bad")
    assert column(run, "name") == ["up", "tight", "tight"]
    assert best_record(run)["results"]["tight"]["verdict"] == "holds"
    assert are_same(weights_in(run / "best_model.zip"), balancing())


@pytest.mark.parametrize("damage", ["cut", "foreign"])
def test_a_file_that_is_not_ours_is_neither_trusted_nor_lost(run, damage):
    file = run / "best_model.zip"
    if damage == "cut":
        file.write_bytes(file.read_bytes()[:999])
    else:
        PPO("MlpPolicy", "CartPole-v1").save(file)
    before = file.read_bytes()
    train(callback := verifier(run), "bad")
    assert not callback.best.proven and (run / "earlier_best_1.zip").read_bytes() == before


def test_a_callback_without_files_remembers_its_best_between_two_calls_of_learn():
    callback = verifier(None)
    model = train(callback, "good")
    model.policy.load_state_dict(learner().policy.state_dict())
    train(callback, "bad", model=model, reset_num_timesteps=False)
    assert (callback.best.timesteps, callback.last.timesteps) == (16, 32)


@pytest.mark.parametrize(("initial", "is_kept"), [(None, True), ("theta >= 0", False)])
def test_a_best_that_cannot_be_opened_is_kept_only_for_the_same_specs_and_starts(tmp_path, initial, is_kept):
    class OwnTanh(torch.nn.Tanh):
        """Is stored as code, which `load` does not run."""

    for starts in (None, initial):
        model = PPO("MlpPolicy", pendulum(), policy_kwargs={"activation_fn": OwnTanh})
        model.learn(0, verifier(tmp_path, initial=starts))
    assert (tmp_path / "earlier_best_1.zip").exists() != is_kept
