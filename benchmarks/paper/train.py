"""The ReLU RNN policies of the paper's single-agent experiments: their tasks, their files and their training.

`python -m benchmarks.paper.train [NAME ...]` trains them anew from a seed, in about a minute each. A policy
first imitates a controller that sees the whole state, and RecurrentPPO then goes on from there: from scratch,
cells this small need millions of steps to learn the velocities that they cannot see.
"""

from __future__ import annotations

import argparse
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import gymnasium as gym
import numpy as np
import torch
from gymnasium.wrappers import TransformObservation
from sb3_contrib import RecurrentPPO
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.evaluation import evaluate_policy
from stable_baselines3.common.vec_env import VecNormalize

from verified_rl.policies import MlpRnnPolicy

_ROUNDS, _EPISODES, _UPDATES, _BATCH = 12, 48, 150, 48
_PPO_STEPS = 32_768


@dataclass(frozen=True)
class Task:
    env_id: str
    seen: list[int]
    """The entries of the observation that the policy gets."""
    gains: list[float]
    """Brings those entries to a size that trains well. It ends up in the first layer's weights."""
    teacher: Callable[[Any], Any]
    """From whole observations to torques, or to the probability of each action."""
    steps: int
    """The length of the episodes that are imitated."""
    options: dict[str, Any] = field(default_factory=dict)

    def make(self) -> gym.Env[Any, Any]:
        env: Any = gym.make(self.env_id, **self.options)
        seen, whole = self.seen, env.observation_space
        return TransformObservation(env, lambda o: o[seen], gym.spaces.Box(whole.low[seen], whole.high[seen]))


def _balance(observations: Any) -> Any:
    right = 1 / (1 + np.exp(-np.clip(observations @ [3.0, 5.0, 60.0, 10.0], -30, 30)))
    return np.stack([1 - right, right], axis=1)


def _swing_up(observations: Any) -> Any:
    """Pump energy until the top is near, then hold."""
    cos, sin, speed = observations.T
    surplus = speed**2 / 2 + 15 * (cos - 1)
    pump = -2 * np.tanh(0.5 * surplus) * np.tanh(2 * speed + 0.3)
    hold = 1 / (1 + np.exp(-20 * (cos - 0.75)))
    return (hold * np.clip(-10 * sin - 2 * speed, -2, 2) + (1 - hold) * pump)[:, None]


def _land(observations: Any) -> Any:
    from gymnasium.envs.box2d.lunar_lander import LunarLander, heuristic

    discrete = LunarLander()
    return np.eye(4)[[heuristic(discrete, each) for each in observations]]


CARTPOLE = Task("CartPole-v1", [0, 2], [10, 30], _balance, 80)
PENDULUM = Task("Pendulum-v1", [0, 1], [2, 2], _swing_up, 80)
LUNAR_LANDER = Task("LunarLander-v3", [0, 1, 4, 6, 7], [5, 5, 5, 1, 1], _land, 250, {"enable_wind": True})

POLICIES = {
    "cartpole_16": (CARTPOLE, 1, 16),
    "cartpole_32": (CARTPOLE, 1, 32),
    "cartpole_2x16": (CARTPOLE, 2, 16),
    "pendulum_10": (PENDULUM, 1, 10),
    "pendulum_20": (PENDULUM, 1, 20),
    "pendulum_2x10": (PENDULUM, 2, 10),
    "lunar_lander_2x32": (LUNAR_LANDER, 2, 32),
}
"""By name: the task, the number of layers and their width."""


def checkpoint(name: str) -> Path:
    return Path(__file__).parent / "policies" / f"{name}.zip"


def save_small(model: RecurrentPPO, path: Path) -> None:
    """Without the last rollout, or the schedule, which would be stored as code."""
    rollout = ["_last_obs", "_last_original_obs", "_last_episode_starts", "_last_lstm_states"]
    model.save(path, exclude=[*rollout, "ep_info_buffer", "lr_schedule"])


def mean_return(policy: Any, task: Task, episodes: int = 20) -> float:
    env = make_vec_env(task.make, episodes, seed=1000)
    return float(np.mean(evaluate_policy(policy, env, episodes, return_episode_rewards=True)[0]))


def train(name: str, seed: int = 0) -> RecurrentPPO:
    task, layers, width = POLICIES[name]
    env = VecNormalize(make_vec_env(task.make, 16, seed=seed), norm_obs=False)
    shape = {"lstm_hidden_size": width, "n_lstm_layers": layers, "net_arch": {"pi": [], "vf": [32]}}
    model = RecurrentPPO(
        MlpRnnPolicy,
        env,
        learning_rate=3e-5,
        n_steps=256,
        batch_size=1024,
        n_epochs=3,
        target_kl=0.01,
        policy_kwargs={**shape, "log_std_init": -1.0},
        seed=seed,
        device="cpu",
    )
    _imitate(model.policy, task, seed)
    print(f"{name}: return {mean_return(model, task):.0f} after imitation", flush=True)
    return model.learn(_PPO_STEPS)


def _imitate(policy: Any, task: Task, seed: int) -> None:
    """DAgger: the pupil drives more and more, and the teacher says what it should have done."""
    cell, head, gains = policy.lstm_actor, policy.action_net, torch.tensor(task.gains)
    optimizer = torch.optim.Adam([*cell.parameters(), *head.parameters()])
    schedule = torch.optim.lr_scheduler.OneCycleLR(
        optimizer, 1e-2, total_steps=_ROUNDS * _UPDATES, pct_start=0.1
    )
    env, lessons = make_vec_env(task.env_id, _EPISODES, seed=seed, env_kwargs=task.options), []
    for turn in range(_ROUNDS):
        lessons.append(_lesson(policy, task, env, teacher_share=0.5**turn))
        inputs, targets, alive = (torch.cat(parts, dim=1) for parts in zip(*lessons[-6:], strict=True))
        for _ in range(_UPDATES):
            chosen = torch.randint(inputs.shape[1], (_BATCH,))
            outputs, wanted = head(cell(inputs[:, chosen])[0]), targets[:, chosen]
            misses = (outputs - wanted) ** 2 if wanted.shape[-1] == 1 else -wanted * outputs.log_softmax(-1)
            optimizer.zero_grad()
            (misses.sum(-1) * alive[:, chosen]).mean().backward()
            torch.nn.utils.clip_grad_norm_(optimizer.param_groups[0]["params"], 0.5)
            optimizer.step()
            schedule.step()
    cell.weight_ih_l0.data *= gains


@torch.no_grad()
def _lesson(policy: Any, task: Task, env: Any, teacher_share: float) -> list[torch.Tensor]:
    """One episode in each environment: the inputs, the teacher's answers, and whether it still goes on."""
    observations, memory, alive, rows = env.reset(), None, torch.ones(_EPISODES), []
    for _ in range(task.steps):
        inputs = torch.tensor(observations[:, task.seen]) * torch.tensor(task.gains)
        wanted = torch.tensor(task.teacher(observations), dtype=torch.float32)
        rows.append((inputs, wanted, alive))
        hidden, memory = policy.lstm_actor(inputs[None], memory)
        outputs, led = policy.action_net(hidden[0]), torch.rand(_EPISODES, 1) < teacher_share
        chosen = torch.where(led, wanted, outputs)
        observations, _, done, _ = env.step((chosen if wanted.shape[1] == 1 else chosen.argmax(1)).numpy())
        alive = alive * torch.tensor(~done)
    return [torch.stack(parts) for parts in zip(*rows, strict=True)]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=", ".join(POLICIES))
    torch.set_num_threads(1)
    for each in parser.parse_args().names or POLICIES:
        trained = train(each)
        print(f"{each}: return {mean_return(trained, POLICIES[each][0]):.0f}", flush=True)
        trained.policy.optimizer.state.clear()
        save_small(trained, checkpoint(each))
