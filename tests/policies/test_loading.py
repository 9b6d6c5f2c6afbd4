import base64
import io
import json
import os
import pickle
import shutil
import warnings
import zipfile

import gymnasium as gym
import numpy as np
import pytest
import torch
from gymnasium import spaces
from stable_baselines3 import PPO, SAC
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.torch_layers import FlattenExtractor
from stable_baselines3.common.vec_env import VecNormalize

import verified_rl as vrl
from tests.policies.checks import Sensors, Spaces, assert_encloses, box, running
from verified_rl.policies.agents import agents_for

SEEN = np.float32([0.6, 0.8, -1.0])


@pytest.fixture(scope="module")
def model():
    env = VecNormalize(make_vec_env("Pendulum-v1", seed=0))
    shape = {"net_arch": [5, 4], "activation_fn": torch.nn.ELU}
    return PPO("MlpPolicy", env, n_steps=32, batch_size=32, n_epochs=1, policy_kwargs=shape, seed=0).learn(32)


@pytest.fixture
def file(model, tmp_path):
    model.save(tmp_path / "model_32_steps.zip")
    return tmp_path / "model_32_steps.zip"


def rewrite(file, data=None, weights=None):
    with zipfile.ZipFile(file) as archive:
        parts = {name: archive.read(name) for name in archive.namelist()}
    if data:
        parts["data"] = json.dumps(json.loads(parts["data"]) | data)
    if weights:
        torch.save(weights(torch.load(io.BytesIO(parts["policy.pth"]))), stream := io.BytesIO())
        parts["policy.pth"] = stream.getvalue()
    with zipfile.ZipFile(file, "w") as archive:
        for name, content in parts.items():
            archive.writestr(name, content)


def serialized(content):
    return {":serialized:": base64.b64encode(content).decode()}


@pytest.mark.parametrize(
    "name",
    [
        "vecnormalize.pkl",
        "model_32_steps_vecnormalize.pkl",
        "model_vecnormalize_32_steps.pkl",
        "model_32_steps/vecnormalize.pkl",
    ],
)
def test_statistics_beside_the_file_are_picked_up(model, file, name):
    (file.parent / name).parent.mkdir(exist_ok=True)
    model.env.save(file.parent / name)
    with pytest.warns(UserWarning, match=name):
        opened = vrl.load(file)
    expected, _ = model.predict(model.env.normalize_obs(SEEN), deterministic=True)
    assert opened.predict(SEEN, deterministic=True)[0] == expected
    assert opened.num_timesteps == 32
    assert vrl.load(file, vecnormalize=False).normalization is None


def test_the_statistics_are_part_of_what_is_verified(model, file, tmp_path):
    model.env.save(tmp_path / "other.pkl")
    opened = vrl.load(file, gym.make("Pendulum-v1"), tmp_path / "other.pkl")
    action = model.predict(model.env.normalize_obs(np.float32([1, 0, 0])), deterministic=True)[0].item()
    assert abs(action - model.predict(np.float32([1, 0, 0]), deterministic=True)[0].item()) > 1e-4
    with warnings.catch_warnings(action="error", category=UserWarning):
        result = vrl.verify(
            opened,
            gym.make("Pendulum-v1"),
            f"abs(action - {action:.9f}) <= 1e-5",
            initial={"theta": 0, "theta_dot": 0},
        )
    assert result.verdict.value == "holds"


def test_missing_statistics_are_warned_of(model, file):
    for policy in (vrl.load(file), model):
        with pytest.warns(UserWarning, match="trained under VecNormalize"):
            vrl.verify(policy, gym.make("Pendulum-v1"), "theta <= 4")
        with warnings.catch_warnings(action="error", category=UserWarning):
            vrl.verify(policy, model.env, "theta <= 4")


def test_each_of_several_agents_keeps_its_own_statistics(model, file, tmp_path):
    model.env.save(tmp_path / "other.pkl")
    opened = vrl.load(file, vecnormalize=tmp_path / "other.pkl")
    agents = agents_for({"a": opened, "b": None}, Sensors(box(3), model.action_space, agents="ab"))
    assert_encloses(agents["a"], box(3), model.action_space, real=running(opened))


@pytest.mark.parametrize("normalized", [False, True])
def test_an_off_policy_file_tells_by_its_last_observation(normalized, tmp_path):
    env = make_vec_env(lambda: Spaces(box(8, bound=0.1), box(1)), seed=0)
    env = VecNormalize(env) if normalized else env
    SAC("MlpPolicy", env, buffer_size=50, policy_kwargs={"net_arch": [2]}).learn(20).save(tmp_path / "sac")
    assert vrl.load(tmp_path / "sac").expects_statistics == normalized


def test_an_old_file_with_gym_spaces_and_shared_layers(model, file):
    old_box = (
        pickle.dumps(model.observation_space, 3)
        .replace(b"gymnasium.", b"gym.")
        .replace(b"numpy._core", b"numpy.core")
    )
    options = {"net_arch": [5, {"pi": [4], "vf": [4]}], "activation_fn": torch.nn.ELU, "sde_net_arch": None}

    def as_before(weights):
        kept = {key: each for key, each in weights.items() if "value_net.0" not in key}
        return {
            key.replace("policy_net.0", "shared_net.0").replace("_net.2", "_net.0"): each
            for key, each in kept.items()
        }

    rewrite(
        file,
        {"observation_space": serialized(old_box), "policy_kwargs": serialized(pickle.dumps(options))},
        as_before,
    )
    opened = vrl.load(file)
    assert opened.policy.observation_space == model.observation_space
    assert opened.predict(SEEN, deterministic=True)[0] == model.predict(SEEN, deterministic=True)[0]


def test_loading_leaves_the_generators_alone(file):
    before = torch.get_rng_state(), np.random.get_state()[1].copy()  # noqa: NPY002
    vrl.load(file)
    assert torch.equal(before[0], torch.get_rng_state())
    assert np.array_equal(before[1], np.random.get_state()[1])  # noqa: NPY002


class MakesFolder:
    def __init__(self, path):
        self.path = str(path)

    def __reduce__(self):
        return os.mkdir, (self.path,)


@pytest.mark.parametrize(
    "place", ["lr_schedule", "policy_class", "policy_kwargs", "action_space", "weights", "statistics"]
)
def test_no_code_in_a_file_is_run(file, tmp_path, place):
    marker = MakesFolder(tmp_path / "ran")
    if place == "weights":
        rewrite(file, weights=lambda weights: {**weights, "extra": marker})
    elif place == "statistics":
        (tmp_path / "vecnormalize.pkl").write_bytes(pickle.dumps(marker))
    else:
        rewrite(file, {place: serialized(pickle.dumps(marker))})
    if place == "lr_schedule":
        assert vrl.load(file).algorithm == "PPO"
    else:
        with pytest.raises(vrl.VerifiedRLError):
            vrl.load(file)
    assert not (tmp_path / "ran").exists()


def test_a_class_stored_as_code_is_refused(tmp_path):
    class Own(FlattenExtractor):
        pass

    PPO("MlpPolicy", "Pendulum-v1", policy_kwargs={"features_extractor_class": Own}).save(tmp_path / "own")
    with pytest.raises(vrl.VerifiedRLError, match="features_extractor_class is stored as code"):
        vrl.load(tmp_path / "own")


def test_a_changed_network_is_refused(file):
    rewrite(file, weights=lambda weights: {**weights, "action_net.1.weight": torch.zeros(1)})
    with pytest.raises(vrl.VerifiedRLError, match="action_net.1.weight does not fit"):
        vrl.load(file)


def test_missing_and_damaged_files_are_named(file, model, tmp_path):
    (tmp_path / "cut.zip").write_bytes(file.read_bytes()[:2000])
    (tmp_path / "empty.zip").touch()
    zipfile.ZipFile(tmp_path / "other.zip", "w").close()
    (tmp_path / "cut.pkl").write_bytes(pickle.dumps(model.env)[:200])
    VecNormalize(make_vec_env("CartPole-v1")).save(tmp_path / "cartpole.pkl")
    for args, cause in [
        ([tmp_path / "absent.zip"], "absent.zip does not exist"),
        ([tmp_path], "is a folder"),
        ([None], "give the path"),
        ([tmp_path / "cut.zip"], "cut.zip is cut off"),
        ([tmp_path / "empty.zip"], "empty.zip is cut off"),
        ([tmp_path / "other.zip"], "not a whole SB3 checkpoint"),
        ([file, gym.make("CartPole-v1")], "does not fit"),
        ([file, None, tmp_path / "absent.pkl"], "absent.pkl cannot be read"),
        ([file, None, tmp_path / "cut.pkl"], "cut.pkl is cut off"),
        ([file, None, shutil.copy(file, tmp_path / "zip.pkl")], "not a VecNormalize file"),
        ([file, None, tmp_path / "cartpole.pkl"], r"shape \(4,\)"),
    ]:
        with pytest.raises(vrl.VerifiedRLError, match=cause) as caught:
            vrl.load(*args)
        assert "\n" not in str(caught.value)


def test_statistics_for_some_keys_of_a_dict(tmp_path):
    seen = spaces.Dict({"speed": box(2), "gear": spaces.Discrete(3)})
    env = VecNormalize(make_vec_env(lambda: Spaces(seen, box(1)), seed=0), norm_obs_keys=["speed"])
    model = PPO("MultiInputPolicy", env, n_steps=8, batch_size=8, n_epochs=1).learn(8)
    model.save(tmp_path / "model")
    env.save(tmp_path / "statistics.pkl")
    opened, observation = vrl.load(tmp_path / "model", env, tmp_path / "statistics.pkl"), seen.sample()
    np.testing.assert_equal(opened.normalization(observation), env.normalize_obs(observation))
