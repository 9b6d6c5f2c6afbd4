"""The Simple Spread agents of the benchmarks: where they are stored, their landmarks, and their training.

`python -m benchmarks.paper.spread_agents N` trains N agents anew. They share one policy, two ReLU RNN
layers of width 8 and a linear head, trained by RecurrentPPO with the landmarks fixed.
"""

from __future__ import annotations

import argparse
from pathlib import Path
from typing import Any

import numpy as np
import torch
from mpe2 import simple_spread_v4
from sb3_contrib import RecurrentPPO
from stable_baselines3.common.vec_env import VecEnv, VecMonitor, VecNormalize
from verified_rl.envs.simple_spread import SimpleSpreadPlant

from benchmarks.paper.train import save_small
from verified_rl.arrays import Floats
from verified_rl.graph.concrete import evaluate
from verified_rl.graph.tracer import Tracer
from verified_rl.policies import MlpRnnPolicy

LANDMARKS = {
    2: [(-0.5, 0.0), (0.5, 0.0)],
    3: [(-0.5, -0.3), (0.5, -0.3), (0.0, 0.6)],
    4: [(-0.5, -0.5), (0.5, -0.5), (-0.5, 0.5), (0.5, 0.5)],
    6: [(x, y) for y in (-0.5, 0.5) for x in (-0.8, 0.0, 0.8)],
}
"""The paper's for 2 and 4 agents."""
EPISODE = 25


def fixed_landmarks(count: int) -> dict[str, float]:
    return {
        f"landmark_{index}.{key}": value
        for index, place in enumerate(LANDMARKS[count])
        for key, value in zip("xy", place, strict=True)
    }


def on_a_landmark(agent: str, count: int, distance: str, radius: float) -> str:
    near = [f"{distance}({agent}, landmark_{index}) <= {radius}" for index in range(count)]
    return f"({' | '.join(near)})"


def checkpoint(count: int) -> Path:
    return Path(__file__).parent / "policies" / f"simple_spread_{count}.zip"


def stored_agents(count: int) -> RecurrentPPO:
    return RecurrentPPO.load(checkpoint(count), device="cpu")


def mean_return(model: RecurrentPPO | None, count: int, episodes: int = 50) -> float:
    """An agent's mean return in the real mpe2 with the landmarks fixed. With no model, agents stand still."""
    env = simple_spread_v4.parallel_env(N=count, max_cycles=EPISODE)
    total = 0.0
    for seed in range(episodes):
        env.reset(seed=seed)
        for landmark, place in zip(env.unwrapped.world.landmarks, LANDMARKS[count], strict=True):
            landmark.state.p_pos = np.array(place)
        memory, actions = None, np.zeros(count, dtype=int)
        while env.agents:
            if model is not None:
                seen = np.array([env.unwrapped.observe(agent) for agent in env.agents])
                actions, memory = model.predict(seen, memory, deterministic=True)
            total += sum(env.step(dict(zip(env.agents, actions, strict=True)))[1].values())
    return total / (episodes * count)


class BatchedSpread(VecEnv):
    """Many worlds stepped at once through the verifier's own graph, which is far faster than mpe2."""

    def __init__(self, count: int, worlds: int, seed: int) -> None:
        plant = SimpleSpreadPlant(simple_spread_v4.raw_env(N=count))
        self._count, self._worlds, self._rng = count, worlds, np.random.default_rng(seed)
        tracer = Tracer()
        state = dict(zip(plant.state_names, tracer.input("state", len(plant.state_names)), strict=True))
        self._observe = tracer.graph(seen=list(plant.observe(state, {}).values()))
        after, _ = plant.step(state, dict(zip(plant.agents, tracer.input("actions", count), strict=True)), {})
        self._move = tracer.graph(state=[after[name] for name in plant.state_names])
        super().__init__(count * worlds, plant.observation_spaces["agent_0"], plant.action_spaces["agent_0"])

    def reset(self) -> Any:
        agents = self._rng.uniform(-1, 1, (self._worlds, self._count, 4)) * [1, 1, 0, 0]
        landmarks = np.tile(np.ravel(LANDMARKS[self._count]), (self._worlds, 1))
        self._state, self._age = np.hstack([agents.reshape(self._worlds, -1), landmarks]), 0
        return self._seen()

    def step_async(self, actions: Any) -> None:
        self._state = evaluate(self._move, state=self._state, actions=actions.reshape(self._worlds, -1))[
            "state"
        ]
        self._age += 1

    def step_wait(self) -> Any:
        rewards, done = self._rewards(), self._age == EPISODE
        seen = self.reset() if done else self._seen()
        return seen, rewards.ravel(), np.full(self.num_envs, done), [{} for _ in range(self.num_envs)]

    def _seen(self) -> Any:
        return (
            evaluate(self._observe, state=self._state)["seen"].reshape(self.num_envs, -1).astype(np.float32)
        )

    def _rewards(self) -> Floats:
        """mpe2's terms, and each agent's own distance to its nearest landmark, which speeds up learning."""
        places = self._state[:, : 4 * self._count].reshape(self._worlds, self._count, 1, 4)[..., :2]
        to_landmarks = np.linalg.norm(places - np.array(LANDMARKS[self._count]), axis=-1)
        collisions = (np.linalg.norm(places - places.swapaxes(1, 2), axis=-1) < 0.3).sum(axis=2) - 1
        uncovered = to_landmarks.min(axis=1).mean(axis=1, keepdims=True)
        return -uncovered - 0.5 * collisions - to_landmarks.min(axis=2)

    def get_attr(self, attr_name: str, indices: Any = None) -> list[Any]:
        return [None] * self.num_envs  # SB3 asks only for `render_mode`

    def env_is_wrapped(self, wrapper_class: Any, indices: Any = None) -> list[bool]:
        return [False] * self.num_envs

    def _unsupported(self, *args: Any, **kwargs: Any) -> Any:
        raise NotImplementedError("these worlds are rows of one array")

    set_attr = env_method = close = _unsupported


def train(count: int, timesteps: int, seed: int = 0) -> RecurrentPPO:
    torch.set_num_threads(1)
    env = VecNormalize(VecMonitor(BatchedSpread(count, 240 // count, seed)), norm_obs=False, gamma=0.9)
    shape = {"lstm_hidden_size": 8, "n_lstm_layers": 2, "net_arch": {"pi": [], "vf": [32]}}
    return RecurrentPPO(
        MlpRnnPolicy,
        env,
        learning_rate=lambda remaining: 1e-2 * remaining,
        n_steps=EPISODE,
        batch_size=750,
        n_epochs=3,
        gamma=0.9,
        gae_lambda=0.8,
        ent_coef=0.003,
        policy_kwargs=shape,
        seed=seed,
        device="cpu",
        verbose=1,
    ).learn(timesteps, log_interval=20)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("count", type=int, choices=list(LANDMARKS))
    parser.add_argument("--timesteps", type=int, default=None, help="by default, 400,000 for each agent")
    options = parser.parse_args()
    trained = train(options.count, options.timesteps or 400_000 * options.count)
    moving, still = (mean_return(model, options.count) for model in (trained, None))
    print(f"return {moving:.1f}, standing still {still:.1f}")
    trained.learning_rate = 1e-2  # a schedule would be stored as code, with the path of this file
    save_small(trained, checkpoint(options.count))
