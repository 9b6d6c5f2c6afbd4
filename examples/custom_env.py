"""Verify an ordinary Gymnasium environment from its own code, with no model written by hand."""

import math

import gymnasium as gym
import numpy as np
from verified_rl.envs import Verifiable

import verified_rl as vrl


class WaterTank(gym.Env):
    """A pump fills a tank that drains through a hole, while rain adds a little."""

    observation_space = gym.spaces.Box(0, 2, (1,))
    action_space = gym.spaces.Box(0, 1, (1,))

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.level, self.flow = self.np_random.uniform(0.8, 1.2), 0.0
        return self._observe(), {}

    def step(self, action):
        self.flow += 0.5 * (min(max(float(action[0]), 0.0), 1.0) - self.flow)
        rain = self.np_random.uniform(0, 0.01)
        self.level += 0.2 * self.flow - 0.1 * math.sqrt(self.level) + rain
        if self.level < 0:
            self.level = 0.0
        overflows = self.level > 2
        return self._observe(), -abs(self.level - 1), overflows, False, {}

    def _observe(self):
        return np.array([self.level], dtype=np.float32)


def pump(observation):
    """Any policy will do here: a Stable-Baselines3 model, a torch module, or plain NumPy."""
    return np.clip(0.5 + 1.5 * (1 - observation), 0, 1)


def main():
    env = Verifiable(WaterTank(), state=["level", "flow"])
    for spec in ("G[0,50] 0.7 <= level <= 1.3", "G[20,50] level <= 1.02"):
        print(vrl.verify(pump, env, spec), end="\n\n")


if __name__ == "__main__":
    main()
