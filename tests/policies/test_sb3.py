import random
from functools import partial

import cloudpickle
import numpy as np
import pytest
import torch
from gymnasium import spaces
from sb3_contrib import ARS, QRDQN, TQC, TRPO, CrossQ, MaskablePPO, RecurrentPPO
from stable_baselines3 import A2C, DDPG, DQN, PPO, SAC, TD3
from stable_baselines3.common.policies import ActorCriticPolicy
from stable_baselines3.common.torch_layers import BaseFeaturesExtractor
from torch import nn

from tests.policies.checks import Sensors, Spaces, assert_encloses, box, running, traced
from verified_rl import VerifiedRLError
from verified_rl.policies import MlpGruPolicy, MlpRnnPolicy
from verified_rl.policies.agents import agents_for
from verified_rl.policies.loading import load

VECTOR = box(3, bound=3)
TORQUES = spaces.Box(np.float32([-2, 0]), np.float32([1, 0.5]))
CHOICE = spaces.Discrete(3)
DICT = spaces.Dict([("z", box(2, 2)), ("a", spaces.Discrete(4)), ("m", spaces.MultiDiscrete([2, 3]))])
BOXES = spaces.Dict([("z", box(2, 2)), ("a", VECTOR)])
SQUASHED = {"use_sde": True, "squash_output": True}


def build(algorithm, observations=VECTOR, actions=TORQUES, policy=None, use_sde=False, **shape):
    recurrent = algorithm is RecurrentPPO
    name = ("MultiInput" if isinstance(observations, spaces.Dict) else "Mlp") + "Lstm" * recurrent + "Policy"
    options = {"use_sde": True} if use_sde else {}
    options |= {"buffer_size": 100} if algorithm in (DQN, QRDQN, SAC, TQC, TD3, DDPG, CrossQ) else {}
    options |= {"n_steps": 16, "batch_size": 16} if algorithm in (PPO, RecurrentPPO, TRPO) else {}
    shape = ({} if policy == "LinearPolicy" else {"net_arch": [8, 7]}) | shape
    shape = ({"lstm_hidden_size": 6} if recurrent else {}) | shape
    model = algorithm(policy or name, Spaces(observations, actions), policy_kwargs=shape, seed=0, **options)
    for weight in model.policy.parameters():
        weight.data.normal_(0, 0.6)
    return model


CASES = {
    "RecurrentPPO": (RecurrentPPO, {}),
    "RecurrentPPO discrete": (RecurrentPPO, {"actions": CHOICE, "net_arch": []}),
    "RecurrentPPO deep": (RecurrentPPO, {"n_lstm_layers": 3, "lstm_kwargs": {"dropout": 0.5}}),
    "RecurrentPPO unbiased": (RecurrentPPO, {"lstm_kwargs": {"bias": False}, "enable_critic_lstm": False}),
    "RecurrentPPO gSDE": (RecurrentPPO, {"use_sde": True, "activation_fn": nn.ReLU}),
    "RecurrentPPO squashed": (RecurrentPPO, {"actions": box(2), **SQUASHED}),
    "RecurrentPPO Dict": (RecurrentPPO, {"observations": BOXES, "actions": spaces.MultiDiscrete([3, 2])}),
    "RecurrentPPO RNN": (RecurrentPPO, {"policy": MlpRnnPolicy, "n_lstm_layers": 2, "lstm_hidden_size": 3}),
    "RecurrentPPO tanh": (RecurrentPPO, {"policy": MlpRnnPolicy, "nonlinearity": "tanh"}),
    "RecurrentPPO GRU": (RecurrentPPO, {"policy": MlpGruPolicy, "n_lstm_layers": 2, "actions": CHOICE}),
    "PPO": (PPO, {"share_features_extractor": False}),
    "PPO squashed": (PPO, SQUASHED),
    "PPO Discrete": (PPO, {"observations": spaces.Discrete(5)}),
    "PPO binary": (PPO, {"observations": spaces.MultiBinary(6), "actions": spaces.MultiBinary(3)}),
    "PPO matrices": (PPO, {"observations": box(2, 3), "actions": box(2, 2)}),
    "A2C": (A2C, {"actions": spaces.MultiDiscrete([2, 4, 3]), "activation_fn": nn.GELU}),
    "TRPO": (TRPO, {"actions": CHOICE, "activation_fn": partial(nn.LeakyReLU, negative_slope=0.3)}),
    "DQN": (DQN, {"actions": CHOICE}),
    "DQN Dict": (DQN, {"observations": DICT, "actions": CHOICE, "net_arch": []}),
    "QR-DQN": (QRDQN, {"actions": CHOICE, "n_quantiles": 5}),
    "SAC": (SAC, {}),
    "SAC gSDE": (SAC, {"use_sde": True}),
    "TQC": (TQC, {"observations": DICT}),
    "CrossQ": (CrossQ, {}),
    "TD3": (TD3, {}),
    "DDPG": (DDPG, {}),
    "ARS": (ARS, {}),
    "ARS linear": (ARS, {"policy": "LinearPolicy"}),
    "ARS discrete": (ARS, {"actions": CHOICE}),
}


@pytest.mark.parametrize("case", CASES)
def test_the_trace_encloses_predict_for_a_model_and_for_its_file(case, tmp_path):
    algorithm, options = CASES[case]
    model = build(algorithm, **options)
    spaces_ = model.observation_space, model.action_space
    actions = assert_encloses(model, *spaces_, steps=100 if " " in case else 2000)
    assert len(np.unique(actions, axis=0)) > 1

    model.save(tmp_path / "model")
    opened = load(tmp_path / "model.zip", model.get_env())
    assert opened.algorithm == case.split()[0]
    assert_encloses(opened, *spaces_, steps=20, real=running(model))


@pytest.mark.parametrize("name", ["pendulum16", "cartpole16", "balance16_blind"])
def test_trained_checkpoints(name):
    path = f"tests/checkpoints/{name}.zip"
    model = RecurrentPPO.load(path)
    seen = box(*model.observation_space.shape)
    assert_encloses(load(path), seen, model.action_space, steps=200, real=running(model))


def test_the_default_lstm_of_256_units():
    model = RecurrentPPO("MlpLstmPolicy", Spaces(VECTOR, TORQUES), seed=0, n_steps=128)
    assert_encloses(model, VECTOR, TORQUES, steps=20, real=running(model))


@pytest.mark.parametrize(("second", "size"), [(torch.zeros_like, 6), (lambda hidden: hidden, 12)])
def test_a_users_own_gru_policy(second, size):
    class Own(MlpGruPolicy):
        @staticmethod
        def _process_sequence(features, states, starts, cell):
            output, hidden = cell(features[None], (states[0] + states[1]) / 2)
            return output[0], (hidden, second(hidden))

    model = build(RecurrentPPO, policy=Own)
    assert len(traced(model, VECTOR, TORQUES)[0].initial_memory) == size
    assert_encloses(model, VECTOR, TORQUES, real=running(model))


def test_biases_that_cancel_keep_their_rounding():
    model = build(RecurrentPPO, policy=MlpRnnPolicy)
    cell = model.policy.lstm_actor
    cell.bias_ih_l0.data.fill_(4096.0)
    cell.bias_hh_l0.data.fill_(-4096.0)
    assert_encloses(model, VECTOR, TORQUES, width=10)


@pytest.mark.parametrize("gap", [0, 2e-8, 1e-7])
def test_a_near_tie_allows_both_actions(gap):
    model = build(PPO, actions=spaces.Discrete(2), net_arch=[])
    model.policy.action_net.weight.data.zero_()
    model.policy.action_net.bias.data = torch.tensor([0, gap], dtype=torch.float32)
    _, bounds = traced(model, VECTOR, model.action_space)
    assert [each.item() for each in bounds(np.zeros(3), np.zeros(0))["action"]] == [0, 1]


def test_a_custom_extractor_and_hooks_on_layers_are_traced():
    class Extractor(BaseFeaturesExtractor):
        def __init__(self, space):
            super().__init__(space, 7)
            self.net = nn.Sequential(nn.Linear(3, 4), nn.BatchNorm1d(4), nn.Dropout(), nn.SiLU())

        def forward(self, observations):
            return torch.cat([self.net(observations), observations / 3], dim=1)

    model = build(PPO, features_extractor_class=Extractor)
    model.policy.action_net.register_forward_hook(lambda layer, inputs, output: -output / 4)
    assert_encloses(model, VECTOR, TORQUES, real=running(model))


def generator_states():
    numpy_state = np.random.get_state()  # noqa: NPY002
    return random.getstate(), numpy_state[1].tolist(), numpy_state[2], torch.get_rng_state().tolist()


@pytest.mark.parametrize("algorithm", [RecurrentPPO, SAC])
def test_an_agent_is_a_snapshot_that_pickles_and_disturbs_nothing(algorithm):
    model = build(algorithm, use_sde=True).learn(16 if algorithm is RecurrentPPO else 104)
    model.policy.set_training_mode(True)
    states = generator_states()
    agent, _ = traced(model, VECTOR, TORQUES)
    question = np.float32([0.1, 0.2, 0.3]), np.zeros(len(agent.initial_memory))
    before = agent.predict(*question)
    assert model.policy.training
    assert states == generator_states()

    for weight in model.policy.parameters():
        weight.data.zero_()
    np.testing.assert_equal(agent.predict(*question), before)
    np.testing.assert_equal(cloudpickle.loads(cloudpickle.dumps(agent)).predict(*question), before)


def test_squashing_that_training_never_saw_is_warned_of():
    model = build(RecurrentPPO, **SQUASHED)
    with pytest.warns(UserWarning, match="squash_output"):
        assert_encloses(model, VECTOR, TORQUES, real=running(model))


@pytest.mark.parametrize("value", [np.nan, np.inf])
def test_diverged_weights_are_named(value):
    model = build(RecurrentPPO)
    model.policy.lstm_actor.weight_hh_l0.data[0, 0] = value
    with pytest.raises(VerifiedRLError, match="lstm_actor.weight_hh_l0 holds a NaN"):
        traced(model, VECTOR, TORQUES)


@pytest.mark.parametrize(
    ("observations", "actions", "role"),
    [(box(4), TORQUES, "observations"), (VECTOR, CHOICE, "actions"), (VECTOR, box(3), "actions")],
)
def test_a_misfit_is_named(observations, actions, role):
    with pytest.raises(VerifiedRLError, match=f"does not fit: its {role}"):
        traced(build(PPO), observations, actions)


def test_other_action_bounds_are_warned_of():
    with pytest.warns(UserWarning, match="actions span"):
        traced(build(PPO), VECTOR, box(2))


def test_an_unknown_layer_is_named():
    model = build(PPO)
    model.policy.mlp_extractor.policy_net[1] = nn.AdaptiveMaxPool1d(8)
    with pytest.raises(VerifiedRLError, match="AdaptiveMaxPool1d.*cannot be traced"):
        traced(model, VECTOR, TORQUES)


def test_changed_behaviour_is_never_verified_as_the_parents():
    class Contrary(ActorCriticPolicy):
        def _predict(self, observation, deterministic=False):
            return -super()._predict(observation, deterministic)

    class Shielded(PPO):
        def predict(self, *args, **kwargs):
            return np.zeros(2), None

    patched, hooked, doubled = build(PPO), build(SAC), build(TD3)
    patched.policy.predict = lambda *args, **kwargs: (np.zeros(2), None)
    hooked.actor.register_forward_hook(lambda *args: torch.zeros(1, 2))
    doubled.actor.forward = lambda observations: torch.zeros(1, 2)
    for model, cause in [
        (build(PPO, policy=Contrary), "Contrary overrides _predict"),
        (build(Shielded), "Shielded overrides predict"),
        (patched, "overrides predict"),
        (hooked, "forward hook"),
        (doubled, "overrides forward"),
    ]:
        with pytest.raises(VerifiedRLError, match=cause):
            traced(model, VECTOR, TORQUES)


def test_action_masks_and_images_are_refused():
    with pytest.raises(VerifiedRLError, match="MaskableActorCriticPolicy"):
        traced(build(MaskablePPO, actions=CHOICE), VECTOR, CHOICE)
    image = spaces.Box(0, 255, (1, 4, 4), np.uint8)
    with pytest.raises(VerifiedRLError, match="images"):
        agents_for(build(PPO, observations=image), Sensors(image, TORQUES))
