"""Two agents learn Simple Spread, and are verified while they train.

They share one policy, two recurrent layers of width 8, and each has a memory of its own.
"""

import argparse

import supersuit as ss
import torch
from mpe2 import simple_spread_v4
from sb3_contrib import RecurrentPPO
from stable_baselines3.common.vec_env import VecMonitor, VecNormalize
from verified_rl.callbacks import VerificationCallback
from verified_rl.envs import Verifiable

import verified_rl as vrl
from verified_rl.policies import MlpRnnPolicy

# Training draws its own starts and landmarks. These are the ones that the proofs cover.
INITIAL = {
    **{"landmark_0.x": -0.5, "landmark_0.y": 0.0, "landmark_1.x": 0.5, "landmark_1.y": 0.0},
    **{"agent_0.x": (-0.55, -0.45), "agent_0.y": (0.55, 0.65)},
    **{"agent_1.x": (0.45, 0.55), "agent_1.y": (-0.65, -0.55)},
}
SPECS = {
    "apart": "G[0,10] dist(agent_0, agent_1) >= 0.3",
    "arrives": "F[0,10] min(dist(agent_0, landmark_0), dist(agent_0, landmark_1)) <= 0.3",
}


def main(timesteps: int, folder: str) -> None:
    torch.set_num_threads(1)  # more threads only slow so small a network down
    env = Verifiable(simple_spread_v4.parallel_env(N=2), initial=INITIAL)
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
    callback = VerificationCallback(SPECS, 25_000, timeout=5, log_path=folder, best_model_save_path=folder)
    model.learn(timesteps, callback=callback)

    best = vrl.load(f"{folder}/best_model.zip")
    for spec in SPECS.values():
        print(vrl.verify(best, env, spec, timeout=10))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--timesteps", type=int, default=150_000)
    parser.add_argument("--folder", default="runs/spread")
    main(**vars(parser.parse_args()))
