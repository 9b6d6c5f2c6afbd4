"""An agent and its adversary learn Simple Push under the callback. Then the adversary is left free.

A proof against a free adversary covers every action that it might take, not only those that it has learned.
"""

import argparse

import supersuit as ss
import torch
from mpe2 import simple_push_v3
from sb3_contrib import RecurrentPPO
from stable_baselines3.common.vec_env import VecMonitor, VecNormalize
from verified_rl.callbacks import VerificationCallback
from verified_rl.envs import Verifiable

import verified_rl as vrl
from verified_rl.policies import MlpRnnPolicy

# `goal` is left out, so the proofs cover both of its values.
INITIAL = {
    **{"landmark_0.x": -0.5, "landmark_0.y": 0.0, "landmark_1.x": 0.5, "landmark_1.y": 0.0},
    **{"agent_0.x": (-0.05, 0.05), "agent_0.y": (-0.05, 0.05)},
    **{"adversary_0.x": (-0.05, 0.05), "adversary_0.y": (0.9, 1.0)},
}
ARRIVES = "F[0,6] dist(agent_0, goal) <= 0.3"


def main(timesteps: int, folder: str) -> None:
    torch.set_num_threads(1)  # more threads only slow so small a network down
    env = ss.pad_observations_v0(Verifiable(simple_push_v3.parallel_env(), initial=INITIAL))
    envs = ss.concat_vec_envs_v1(ss.pettingzoo_env_to_vec_env_v1(env), 32, base_class="stable_baselines3")
    model = RecurrentPPO(
        MlpRnnPolicy,
        VecNormalize(VecMonitor(envs), norm_obs=False, gamma=0.9),
        learning_rate=lambda remaining: 1e-2 * remaining,
        n_steps=25,
        batch_size=400,
        n_epochs=3,
        gamma=0.9,
        gae_lambda=0.8,
        policy_kwargs={"lstm_hidden_size": 8, "n_lstm_layers": 2, "net_arch": {"pi": [], "vf": [64]}},
    )
    callback = VerificationCallback(
        {"arrives": ARRIVES}, 25_000, timeout=5, log_path=folder, best_model_save_path=folder
    )
    model.learn(timesteps, callback=callback)

    best = vrl.load(f"{folder}/best_model.zip")
    print("Against the trained adversary:", vrl.verify(best, env, ARRIVES, timeout=10), sep="\n")
    policies = {"agent_0": best, "adversary_0": None}
    print("Against any adversary:", vrl.verify(policies, env, ARRIVES, timeout=30), sep="\n")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--timesteps", type=int, default=100_000)
    parser.add_argument("--folder", default="runs/push")
    main(**vars(parser.parse_args()))
