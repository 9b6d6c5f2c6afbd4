import pytest
import torch
from sb3_contrib import RecurrentPPO
from torch import nn

from tests.policies.checks import assert_encloses, box, running
from verified_rl import VerifiedRLError
from verified_rl.policies import MlpGruPolicy, MlpRnnPolicy


@pytest.mark.parametrize(("policy", "cell"), [(MlpRnnPolicy, nn.RNN), (MlpGruPolicy, nn.GRU)])
def test_the_cells_train_save_and_load(policy, cell, tmp_path):
    shape = {"lstm_hidden_size": 8, "n_lstm_layers": 2}
    model = RecurrentPPO(
        policy, "CartPole-v1", n_steps=64, batch_size=32, n_epochs=1, policy_kwargs=shape, seed=0
    )
    before = {name: each.clone() for name, each in model.policy.named_parameters() if "lstm" in name}
    model.learn(64)
    assert type(model.policy.lstm_actor) is type(model.policy.lstm_critic) is cell
    assert len(before) == 16
    assert not any(torch.equal(each, model.policy.get_parameter(name)) for name, each in before.items())

    model.save(tmp_path / "model")
    again = RecurrentPPO.load(tmp_path / "model")
    assert_encloses(again, box(4), model.action_space, real=running(model))


def test_memory_is_cleared_where_an_episode_starts():
    torch.manual_seed(0)
    cell, features, first = nn.GRU(2, 3), torch.randn(2, 6, 2), torch.randn(1, 2, 3)
    starts = torch.tensor([[0.0, 0, 1, 0, 0, 1], [1, 0, 0, 1, 0, 0]])
    outputs, (last, _) = MlpGruPolicy._process_sequence(
        features.flatten(0, 1), (first, first), starts.flatten(), cell
    )
    for sequence in range(2):
        hidden = first[:, sequence]
        for step in range(6):
            _, hidden = cell(features[sequence, step][None], hidden * (1 - starts[sequence, step]))
            torch.testing.assert_close(outputs[6 * sequence + step], hidden[0])
        torch.testing.assert_close(last[:, sequence], hidden)


def test_the_rnn_is_relu_unless_told_otherwise():
    def cell(**options):
        return MlpRnnPolicy(box(2), box(1), lambda _: 0.1, lstm_hidden_size=2, **options).lstm_actor

    assert cell().nonlinearity == "relu"
    assert (
        cell(nonlinearity="tanh").nonlinearity
        == cell(lstm_kwargs={"nonlinearity": "tanh"}).nonlinearity
        == "tanh"
    )
    with pytest.raises(VerifiedRLError, match="'relu' or 'tanh'"):
        cell(nonlinearity="gelu")
