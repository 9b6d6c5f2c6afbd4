"""Whether the proof comes sooner when some episodes start from counterexamples and unproven cells."""

from __future__ import annotations

import math
import multiprocessing
import statistics
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import gymnasium as gym
import torch
from sb3_contrib import RecurrentPPO
from stable_baselines3.common.env_util import make_vec_env
from verified_rl.callbacks import StopTrainingOnProof, VerificationCallback
from verified_rl.envs import GuidedStarts, Verifiable

from benchmarks.harness import main, table
from examples.demo import INITIAL, SPEC, NearUpright

SEEDS = range(5)
RESETS = ("near upright", "anywhere")
SHARES = (0, 0.25)
_EVERY, _LONGEST = 1_000, 40_000


def timesteps_to_proof(resets: str, share: float, seed: int) -> float:
    def make_env() -> gym.Env[Any, Any]:
        env = gym.make("Pendulum-v1", max_episode_steps=20)
        return GuidedStarts(Verifiable(NearUpright(env) if resets == RESETS[0] else env, INITIAL), share)

    torch.set_num_threads(1)
    model = RecurrentPPO(  # the demo's actor, with a cheaper critic and larger steps
        "MlpLstmPolicy",
        make_vec_env(make_env, n_envs=25),
        policy_kwargs={
            "lstm_hidden_size": 16,
            "enable_critic_lstm": False,
            "net_arch": {"pi": [16], "vf": [64, 64]},
            "activation_fn": torch.nn.ReLU,
            "ortho_init": False,
            "log_std_init": -0.5,
        },
        n_steps=20,
        batch_size=250,
        n_epochs=6,
        gamma=0.9,
        learning_rate=3e-3,
        seed=seed,
        device="cpu",
    )
    callback = VerificationCallback(
        SPEC,
        _EVERY,
        budget=100_000,
        workers=1,
        n_eval_episodes=0,
        callback_on_new_best=StopTrainingOnProof(),
        verbose=0,
    )
    model.learn(_LONGEST, callback)
    assert callback.best and callback.best.timesteps
    return callback.best.timesteps if callback.best.proven else math.inf


def measure(shared: Path) -> str:
    """Whether the proof comes sooner when some episodes start from counterexamples and unproven cells."""
    with ProcessPoolExecutor(mp_context=multiprocessing.get_context("spawn")) as pool:
        runs = {
            (resets, share): [pool.submit(timesteps_to_proof, resets, share, seed) for seed in SEEDS]
            for resets in RESETS
            for share in SHARES
        }
    rows = []
    for (resets, share), futures in runs.items():
        steps = [future.result() for future in futures]
        rows.append([resets, f"{share:.0%}", *map(_shown, [*steps, statistics.median(steps)])])
    return (
        f"Timesteps until `{SPEC}` is first proven of a 16-unit LSTM on Pendulum, from ±0.2 in angle and "
        f"speed, verified every {_EVERY:,}. Episodes last 20 steps and ordinarily start within ±0.3, or "
        f"anywhere. A dash is no proof in {_LONGEST:,}.\n\n"
        + table(["Ordinary starts", "Guided", *(f"Seed {seed}" for seed in SEEDS), "Median"], rows)
    )


def _shown(timesteps: float) -> str:
    return "–" if math.isinf(timesteps) else f"{timesteps:,.0f}"


if __name__ == "__main__":
    main(measure)
