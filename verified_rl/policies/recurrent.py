"""Policies for `RecurrentPPO` whose cell is a plain RNN or a GRU."""

from __future__ import annotations

from typing import Any

import torch
from gymnasium import spaces
from sb3_contrib.common.recurrent.policies import RecurrentActorCriticPolicy
from stable_baselines3.common.type_aliases import Schedule
from torch import nn

from verified_rl.errors import VerifiedRLError


class _SingleStatePolicy(RecurrentActorCriticPolicy):
    """RecurrentPPO carries an LSTM's pair of states; here the second stays zero."""

    def _replace_cells(self, cell: type[nn.RNN | nn.GRU], lr_schedule: Schedule, **options: Any) -> None:
        layers, _, width = self.lstm_hidden_state_shape
        for name in ("lstm_actor", "lstm_critic"):
            if getattr(self, name) is not None:
                setattr(self, name, cell(self.features_dim, width, num_layers=layers, **options))
        # The optimizer still holds the LSTMs' weights, and would never train the new ones.
        settings = {"lr": lr_schedule(1), **self.optimizer_kwargs}
        self.optimizer = self.optimizer_class(self.parameters(), **settings)

    @staticmethod
    def _process_sequence(
        features: torch.Tensor, lstm_states: tuple[torch.Tensor, ...], episode_starts: torch.Tensor, lstm: Any
    ) -> tuple[torch.Tensor, Any]:
        hidden, unused = lstm_states
        sequences = hidden.shape[1]
        inputs = features.reshape(sequences, -1, lstm.input_size).swapaxes(0, 1)
        starts = episode_starts.reshape(sequences, -1).swapaxes(0, 1)
        # One call for each stretch in which no episode starts.
        cuts = sorted({0, len(starts), *starts.any(dim=1).nonzero().flatten().tolist()})
        outputs = []
        for first, last in zip(cuts, cuts[1:], strict=False):
            if starts[first].any():
                hidden = hidden * (1.0 - starts[first]).view(1, sequences, 1)
            output, hidden = lstm(inputs[first:last], hidden)
            outputs.append(output)
        return torch.cat(outputs).transpose(0, 1).flatten(0, 1), (hidden, torch.zeros_like(unused))


class MlpRnnPolicy(_SingleStatePolicy):
    """`MlpLstmPolicy` with an `nn.RNN`, sized likewise by `lstm_hidden_size` and `n_lstm_layers`.

    :param nonlinearity: "relu" or "tanh".
    """

    def __init__(
        self,
        observation_space: spaces.Space[Any],
        action_space: spaces.Space[Any],
        lr_schedule: Schedule,
        nonlinearity: str = "relu",
        lstm_kwargs: dict[str, Any] | None = None,
        **kwargs: Any,
    ) -> None:
        options = {"nonlinearity": nonlinearity, **(lstm_kwargs or {})}
        if options["nonlinearity"] not in ("relu", "tanh"):
            raise VerifiedRLError(f"nonlinearity is {options['nonlinearity']!r}: use 'relu' or 'tanh'")
        super().__init__(observation_space, action_space, lr_schedule, **kwargs)
        self.lstm_kwargs = options
        self._replace_cells(nn.RNN, lr_schedule, **options)


class MlpGruPolicy(_SingleStatePolicy):
    """`MlpLstmPolicy` with an `nn.GRU`, sized likewise by `lstm_hidden_size` and `n_lstm_layers`."""

    def __init__(
        self,
        observation_space: spaces.Space[Any],
        action_space: spaces.Space[Any],
        lr_schedule: Schedule,
        **kwargs: Any,
    ) -> None:
        super().__init__(observation_space, action_space, lr_schedule, **kwargs)
        self._replace_cells(nn.GRU, lr_schedule, **self.lstm_kwargs)
