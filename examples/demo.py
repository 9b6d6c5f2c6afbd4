"""Train an LSTM policy to balance a pendulum, and watch a spec go from violated to proven."""

import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import gymnasium as gym
import torch
from sb3_contrib import RecurrentPPO
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.logger import configure
from verified_rl.callbacks import VerificationCallback
from verified_rl.envs import Verifiable

SPEC = "G[0,100] abs(theta) <= 0.5"
INITIAL = {"theta": (-0.2, 0.2), "theta_dot": (-0.2, 0.2)}
TIMESTEPS = 50_000


class NearUpright(gym.Wrapper):
    """Balancing is learned in seconds; swinging up would take minutes."""

    def reset(self, *, seed=None, options=None):
        return self.env.reset(seed=seed, options={"x_init": 0.3, "y_init": 0.3})


def make_env():
    return Verifiable(NearUpright(gym.make("Pendulum-v1", max_episode_steps=20)), initial=INITIAL)


def make_model(make_env=make_env, seed=0):
    torch.set_num_threads(1)  # more threads only slow so small a network down
    return RecurrentPPO(
        "MlpLstmPolicy",
        make_vec_env(make_env, n_envs=25),
        policy_kwargs={
            "lstm_hidden_size": 16,
            "net_arch": {"pi": [16], "vf": [64, 64]},
            "activation_fn": torch.nn.ReLU,
            "ortho_init": False,
            "log_std_init": -0.5,
        },
        n_steps=20,
        batch_size=250,
        gamma=0.9,
        learning_rate=1e-3,
        seed=seed,
        device="cpu",
    )


def command_line(*arguments):
    print(f"\n$ verified-rl {shlex.join(arguments)}", flush=True)
    return subprocess.run([sys.executable, "-m", "verified_rl", *arguments]).returncode


def main():
    run = Path("runs/demo")
    shutil.rmtree(run, ignore_errors=True)  # or the last demo's best checkpoint would be kept

    print(f"Training from scratch, and verifying  {SPEC}  from theta and theta_dot within ±0.2\n")
    model = make_model()
    model.set_logger(configure(str(run), ["csv", "tensorboard"]))
    callback = VerificationCallback({"upright": SPEC}, log_path=run, best_model_save_path=run)
    model.learn(TIMESTEPS, callback=callback)

    ranges = [part for name, (low, high) in INITIAL.items() for part in ("--initial", f"{name}={low}:{high}")]
    status = command_line(
        "verify", str(run / "best_model.zip"), "--env", "Pendulum-v1", "--spec", SPEC, *ranges
    )
    return command_line("report", str(run)) or status


if __name__ == "__main__":
    sys.exit(main())
