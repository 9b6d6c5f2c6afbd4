"""Short real training runs whose weights the tests choose."""

import functools
import json
from pathlib import Path

import gymnasium as gym
import torch
from sb3_contrib import RecurrentPPO
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.save_util import load_from_zip_file
from verified_rl.callbacks import VerificationCallback
from verified_rl.envs import Verifiable

from verified_rl.storage import read_records

CHECKPOINTS = Path(__file__).parent.parent / "checkpoints"
INITIAL = {"theta": (-0.1, 0.1), "theta_dot": (-0.1, 0.1)}
SPEC = "G[0,20] abs(theta) <= 0.5"
ROLLOUT = 16


def pendulum():
    return Verifiable(gym.make("Pendulum-v1", max_episode_steps=20), initial=INITIAL)


def learner(env=None, learning_rate=0.0, seed=0):
    """It has the shape of pendulum16. Untrained, it lets the pendulum fall."""
    network = {"lstm_hidden_size": 16, "net_arch": [16], "activation_fn": torch.nn.ReLU, "ortho_init": False}
    return RecurrentPPO(
        "MlpLstmPolicy",
        env or pendulum(),
        learning_rate,
        n_steps=ROLLOUT,
        batch_size=ROLLOUT,
        n_epochs=1,
        use_sde=True,
        policy_kwargs=network,
        seed=seed,
    )


def weights_in(path):
    return load_from_zip_file(path, load_data=False)[1]["policy"]


@functools.cache
def balancing():
    return weights_in(CHECKPOINTS / "pendulum16.zip")


def are_same(weights, others):
    return weights.keys() == others.keys() and all(torch.equal(weights[key], others[key]) for key in weights)


class Script(BaseCallback):
    """Gives each rollout its weights: "good" ones balance, "bad" ones fall, and "nan" ones are broken."""

    def __init__(self, *kinds):
        super().__init__()
        self.kinds = iter(kinds)

    def _on_training_start(self):
        self.bad = {key: each.clone() for key, each in self.model.policy.state_dict().items()}

    def _on_rollout_start(self):
        self.kind = next(self.kinds)
        self.model.policy.load_state_dict(balancing() if self.kind == "good" else self.bad)

    def _on_step(self):
        if self.kind == "nan" and self.num_timesteps % ROLLOUT == 0:
            self.model.policy.action_net.bias.data.fill_(float("nan"))
        return True

    def _on_rollout_end(self):
        if self.kind == "nan":
            self.model.policy.load_state_dict(self.bad)


def verifier(folder, specs=None, **options):
    defaults = {"verify_every": ROLLOUT, "budget": 50_000, "share_budget": 500, "n_eval_episodes": 1}
    return VerificationCallback(
        specs or {"up": SPEC}, log_path=folder, best_model_save_path=folder, **defaults | options
    )


def train(callback, *kinds, model=None, **options):
    model = model or learner()
    return model.learn(ROLLOUT * len(kinds), [Script(*kinds), callback], **options)


def column(folder, key):
    return [line[key] for line in read_records(folder / "verifications.jsonl")]


def best_record(folder):
    return json.loads((folder / "best_model.json").read_text())
