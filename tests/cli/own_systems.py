"""What a user might keep beside their checkpoints."""

import os

import gymnasium as gym
import numpy as np

import verified_rl as vrl


class Decay(vrl.Dynamics):
    initial = {"x": (0.0, 1.0)}
    noise = {"w": (-0.1, 0.1)}

    def __init__(self, rate=0.5):
        print("chatter from Python")
        os.write(1, b"chatter from C\n")
        self.rate = rate

    def step(self, s, action, w):
        return {"x": self.rate * s.x + w.w}


class Tank(gym.Env):
    observation_space = gym.spaces.Box(-10, 10, (1,))
    action_space = gym.spaces.Box(-1, 1, (1,))

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.level = self.np_random.uniform(0, 1)
        return np.array([self.level], np.float32), {}

    def step(self, action):
        self.level = self.level + 0.5 * float(action[0])
        return np.array([self.level], np.float32), 0.0, False, False, {}


def drain(observation):
    return -observation


def blind_pendulum():
    space = gym.spaces.Box(-1, 1, (2,))
    return gym.wrappers.TransformObservation(gym.make("Pendulum-v1"), lambda seen: seen[:2], space)


def gives_up():
    raise SystemExit(0)
