"""Stable-Baselines3 and sb3-contrib policies as agents."""

from __future__ import annotations

import math
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch
from gymnasium import spaces
from sb3_contrib.ars.policies import ARSPolicy
from sb3_contrib.common.recurrent.policies import RecurrentActorCriticPolicy
from sb3_contrib.crossq.policies import CrossQPolicy
from sb3_contrib.qrdqn.policies import QRDQNPolicy
from sb3_contrib.tqc.policies import TQCPolicy
from stable_baselines3.common import distributions
from stable_baselines3.common.policies import ActorCriticPolicy, BasePolicy
from stable_baselines3.dqn.policies import DQNPolicy
from stable_baselines3.sac.policies import SACPolicy
from stable_baselines3.td3.policies import TD3Policy
from torch import nn

from verified_rl.arrays import Floats
from verified_rl.errors import UnsupportedError
from verified_rl.graph import functions
from verified_rl.graph.traced import Traced
from verified_rl.loop.parts import Agent
from verified_rl.loop.ranges import Range
from verified_rl.policies.arithmetic import cast
from verified_rl.policies.fit import check_observation, refuse_images
from verified_rl.policies.layers import one_hot
from verified_rl.policies.network import Network, refuse_non_finite
from verified_rl.policies.tensor import TracedTensor, lift

_ACTORS: dict[type[BasePolicy], str] = {
    ActorCriticPolicy: "",
    ARSPolicy: "",
    DQNPolicy: "q_net",
    QRDQNPolicy: "quantile_net",
    SACPolicy: "actor",
    TQCPolicy: "actor",
    CrossQPolicy: "actor",
    TD3Policy: "actor",
}
"""For each family, the part of the policy that acts."""

# What `predict` goes through that is modelled here, rather than traced from its code.
_MODELLED = [
    "predict",
    "_predict",
    "obs_to_tensor",
    "extract_features",
    "get_distribution",
    "_get_action_dist_from_latent",
    "get_action_dist_params",
    "unscale_action",
    "set_training_mode",
    "squash_output",
    "proba_distribution",
    "actions_from_params",
    "get_actions",
    "mode",
]
_BERNOULLI_TIE = 2.0**-18  # the sigmoid's slope is 1/4 at 0, and it errs by up to 1.5 * 2**-21


class Sb3Agent(Agent):
    memory_type = np.float32

    def __init__(self, policy: BasePolicy) -> None:
        family = next((each for each in _ACTORS if isinstance(policy, each)), None)
        if family is None:
            raise UnsupportedError(
                f"{type(policy).__name__} is not a policy that can be verified: "
                "give its network as a torch.nn.Module"
            )
        refuse_images(policy.observation_space)
        self._network = Network(policy)
        self._policy = self._network.module
        self._actor = self._policy.get_submodule(_ACTORS[family])
        self.assumptions = self._network.assumptions
        self._refuse_changed_behaviour()
        refuse_non_finite(self._actor)
        self._memory_shape: tuple[int, ...] = (0,)
        if isinstance(policy, RecurrentActorCriticPolicy):
            self._memory_shape = (self._count_states(), *policy.lstm_hidden_state_shape)
            if policy.squash_output and not _is_unit_box(policy.action_space):
                warnings.warn(
                    "with squash_output, RecurrentPPO rescales actions in predict but not while it trains; "
                    "the verdict is about predict",
                    stacklevel=2,
                )
        self.initial_memory = (Range(0.0, 0.0),) * math.prod(self._memory_shape)

    def act(self, observation: Any, memory: Traced) -> tuple[Traced, Traced]:
        policy, actor = self._policy, self._actor
        check_observation(policy.observation_space, observation)
        batch = _preprocessed(memory.tracer, observation, policy.observation_space)
        with self._network.tracing():
            extractor = getattr(actor, "pi_features_extractor", actor.features_extractor)
            features = extractor(batch)
            if len(memory):
                features, memory = self._remember(features, memory)
            action = self._decide(features, memory.tracer).reshape(policy.action_space.shape)
        if isinstance(policy.action_space, spaces.Box):
            low, high = policy.action_space.low, policy.action_space.high
            action = policy.unscale_action(action) if policy.squash_output else np.clip(action, low, high)
        return action, memory.astype(np.float64)

    def predict(self, observation: Any, memory: Floats) -> tuple[Any, Floats]:
        if not len(memory):
            return self._policy.predict(observation, deterministic=True)[0], memory
        given = np.reshape(memory, self._memory_shape)
        state = (given[0], given[1] if len(given) > 1 else np.zeros_like(given[0]))
        action, state = self._policy.predict(observation, state, deterministic=True)
        return action, np.array(state[: len(given)], np.float64).ravel()

    def _count_states(self) -> int:
        """One where an RNN or a GRU leaves the second of RecurrentPPO's states at zero."""
        policy = self._policy
        if not isinstance(policy.lstm_actor, nn.RNN | nn.GRU):
            return 2
        features, zeros = torch.ones(1, policy.features_dim), torch.zeros(policy.lstm_hidden_state_shape)
        with self._network.tracing():
            _, state = policy._process_sequence(
                features, (zeros + 1, zeros), torch.zeros(1), policy.lstm_actor
            )
        return 2 if state[1].any() else 1

    def _remember(self, features: Any, memory: Traced) -> tuple[Any, Any]:
        policy = self._policy
        given: list[Any] = [
            TracedTensor(each) for each in memory.astype(np.float32).reshape(self._memory_shape)
        ]
        state = (*given, torch.zeros(policy.lstm_hidden_state_shape))[:2]
        features, state = policy._process_sequence(features, state, torch.zeros(1), policy.lstm_actor)
        kept = [lift(memory.tracer, each).flatten() for each in state[: len(given)]]
        if len(given) == 1 and (isinstance(state[1], TracedTensor) or state[1].any()):
            raise UnsupportedError(
                "with an RNN or a GRU, _process_sequence must return (h, zeros) as its state"
            )
        return features, np.concatenate(kept)

    def _decide(self, features: Any, tracer: Any) -> Any:
        """The action before it is clipped or rescaled."""
        policy, actor = self._policy, self._actor
        if isinstance(policy, ActorCriticPolicy):
            output = actor.action_net(actor.mlp_extractor.forward_actor(features))
            return _mode(actor.action_dist, lift(tracer, output).flatten())
        if isinstance(policy, SACPolicy | TQCPolicy | CrossQPolicy):
            return _mode(actor.action_dist, lift(tracer, actor.mu(actor.latent_pi(features))).flatten())
        if isinstance(policy, QRDQNPolicy):
            output = actor.quantile_net(features).view(actor.n_quantiles, -1).mean(dim=0)
        elif isinstance(policy, DQNPolicy):
            output = actor.q_net(features)
        else:
            output = (actor.mu if isinstance(policy, TD3Policy) else actor.action_net)(features)
        scores = lift(tracer, output).flatten()
        return functions.argmax(scores) if isinstance(policy.action_space, spaces.Discrete) else scores

    def _refuse_changed_behaviour(self) -> None:
        actor = self._actor
        for owner in (self._policy, actor, getattr(actor, "action_dist", None)):
            refuse_overrides(owner, _MODELLED)
        if not isinstance(actor, ActorCriticPolicy):  # whose `forward` serves training alone
            refuse_overrides(actor, ["forward"])
            if actor._forward_hooks or actor._forward_pre_hooks:
                raise UnsupportedError(
                    f"{type(actor).__name__} has a forward hook: remove it, or put it on a layer"
                )


def refuse_overrides(owner: Any, names: Sequence[str]) -> None:
    for name in names:
        method = getattr(owner, "__dict__", {}).get(name, getattr(type(owner), name, None))
        home = getattr(getattr(method, "fget", method), "__globals__", {}).get("__name__", "")
        if method is not None and home.partition(".")[0] not in ("stable_baselines3", "sb3_contrib"):
            raise UnsupportedError(
                f"{type(owner).__name__} overrides {name}, so it may not act as its parent does: "
                "give what it "
                "computes as a torch.nn.Module"
            )


def _is_unit_box(space: Any) -> bool:
    return bool(np.all(space.low == -1) and np.all(space.high == 1))


def _preprocessed(tracer: Any, observation: Any, space: Any) -> Any:
    """A batch of one, as SB3's `preprocess_obs` gives it."""
    if isinstance(space, spaces.Dict):
        assert isinstance(observation, Mapping)
        return {key: _preprocessed(tracer, part, space[key]) for key, part in observation.items()}
    values = tracer.lift(observation).copy()
    if isinstance(space, spaces.Discrete | spaces.MultiDiscrete):
        counts = np.ravel(space.n if isinstance(space, spaces.Discrete) else space.nvec)
        indices = cast(values, np.int64).flatten()
        hot: Any = np.concatenate(
            [one_hot(index, int(count)) for index, count in zip(indices, counts, strict=True)]
        )
        return TracedTensor(tracer.values(hot.slots[None], np.float32))
    return TracedTensor(cast(values, np.float32).reshape(1, *space.shape))


def _mode(distribution: Any, output: Any) -> Any:
    kind = type(distribution)
    if kind is distributions.CategoricalDistribution:
        return _likeliest(output)
    if kind is distributions.MultiCategoricalDistribution:
        ends = np.cumsum([0, *distribution.action_dims])
        return np.stack([_likeliest(output[a:b]) for a, b in zip(ends, ends[1:], strict=False)])
    if kind is distributions.BernoulliDistribution:
        pairs: list[Any] = [np.stack([np.float32(0), logit]) for logit in output]
        return np.stack([functions.argmax(pair, tie=_BERNOULLI_TIE) for pair in pairs]).astype(np.float32)
    if kind is distributions.StateDependentNoiseDistribution:
        return output if distribution.bijector is None else np.tanh(output)
    if kind is distributions.SquashedDiagGaussianDistribution:
        return np.tanh(output)
    if kind is distributions.DiagGaussianDistribution:
        return output
    raise UnsupportedError(f"the distribution {kind.__name__} is unknown; use one of SB3's own")


def _likeliest(logits: Traced) -> Traced:
    """SB3 takes the argmax of float32 probabilities, in which close logits may tie or swap.

    Each of two logits loses up to 2**-23 * log(n) when it is normalised, 2**-21 in `exp`, and two roundings.
    """
    return functions.argmax(logits, tie=2.0**-22 * (6 + math.log(len(logits))))
