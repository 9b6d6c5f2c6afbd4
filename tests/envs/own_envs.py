"""Environments in the styles in which people write them."""

import dataclasses
import math
import random
from collections import deque
from enum import IntEnum
from math import cos

import gymnasium as gym
import numpy as np
from gymnasium import spaces

GRAVITY = 9.81


def box(size, bound=np.inf, dtype=np.float32):
    return spaces.Box(-bound, bound, (size,), dtype)


class Line(gym.Env):
    """x follows the action. Subclasses change one thing."""

    observation_space, action_space = box(1), box(1, 1.0)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.x = self.np_random.uniform(-1, 1)
        self.prepare()
        return self.observe(), {}

    def step(self, action):
        self.x = self.move(float(action[0]))
        return self.observe(), 0.0, False, False, {}

    def prepare(self):
        pass

    def move(self, push):
        return 0.9 * self.x + 0.1 * push

    def observe(self):
        return np.array([self.x], dtype=np.float32)


class Thermostat(gym.Env):
    def __init__(self):
        self.observation_space, self.action_space = box(2), spaces.Discrete(3)
        self.history, self.episodes = [], 0

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.temperature, self.power = 18 + 4 * self.np_random.random(), 0
        self.steps, self.total, self.episodes = 0, 0.0, self.episodes + 1
        return self._observe(), {}

    def step(self, action):
        assert self.action_space.contains(action)
        if action == 0:
            self.power = max(self.power - 0.25, 0)
        elif action == 1:
            pass
        elif action == 2:
            self.power = min(self.power + 0.25, 1)
        else:
            raise ValueError(f"bad action {action}")
        self.temperature += self.power - 0.05 * (self.temperature - 10) + self.np_random.uniform(-0.1, 0.1)
        self.steps += 1
        self.history.append(self.temperature)
        reward = 1.0 if 19 <= self.temperature <= 21 else -abs(self.temperature - 20)
        self.total += reward
        done = self.temperature < 17 or self.temperature > 23
        return self._observe(), reward, done, self.steps >= 100, {"note": f"{self.temperature:.1f}"}

    def _observe(self):
        return np.array([(self.temperature - 20) / 5, self.power], dtype=np.float32)


class Linear(gym.Env):
    def __init__(self):
        self.observation_space, self.action_space = box(2), box(1, 2.0)
        self.A, self.B = np.array([[0, 1.0], [-1, -0.2]]), np.array([[0.0], [1.0]])

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.state = self.np_random.uniform([-1, 0], [1, 0.5]).astype(np.float32)
        return self.state.copy(), {}

    def step(self, action):
        u = np.clip(action, self.action_space.low, self.action_space.high)
        self.state = ((np.eye(2) + 0.1 * self.A) @ self.state + 0.1 * self.B.dot(u)).astype(np.float32)
        cost = float(self.state @ np.diag([1.0, 0.1]) @ self.state)
        return self.state.copy(), -cost, bool(np.linalg.norm(self.state) > 1.2), False, {}


class Move(IntEnum):
    RIGHT, UP, LEFT, DOWN = range(4)


class Grid(gym.Env):
    def __init__(self):
        cell = spaces.Box(0, 4, (2,), int)
        self.observation_space, self.action_space = spaces.Dict(agent=cell, target=cell), spaces.Discrete(4)
        self.moves = {Move.RIGHT: np.array([1, 0]), 1: np.array([0, 1]), 2: [-1, 0], 3: (0, -1)}
        self.walls = {(2, 2), (2, 3)}

    def reset(self, seed=None, options=None):
        super().reset(seed=seed)
        self.agent, self.target = np.array([0, 0]), self.np_random.integers(3, 5, size=2, dtype=int)
        return {"agent": self.agent, "target": self.target}, {}

    def step(self, action):
        wanted = np.clip(self.agent + self.moves[int(action)], 0, 4)
        if tuple(wanted) not in self.walls:
            self.agent = wanted
        done = np.array_equal(self.agent, self.target)
        return {"agent": self.agent, "target": self.target}, 1 if done else 0, done, False, {}


class Chain(gym.Env):
    observation_space, action_space = spaces.Discrete(5), spaces.MultiDiscrete([2, 3])
    TABLE = [[0, 1], [0, 2], [1, 3], [2, 4], [4, 4]]

    def reset(self, seed=None, options=None):
        super().reset(seed=seed)
        self.state = int(self.np_random.choice([0, 1]))
        return self.state, {}

    def step(self, action):
        if self.np_random.random() > 0.2:
            self.state = self.TABLE[self.state][action[0]]
        self.state = (self.state + (action[1] == 2)) % 5
        return self.state, 0.0, self.state == 4, False, {}


@dataclasses.dataclass
class Body:
    x: float
    v: float
    mass: float = 2.0

    def push(self, force, dt):
        self.v += force / self.mass * dt
        self.x += self.v * dt
        if self.x < 0:
            self.x, self.v = -self.x, -0.8 * self.v


class Bouncing(Line):
    observation_space = box(2)

    def reset(self, *, seed=None, options=None):
        gym.Env.reset(self, seed=seed)
        self.ball = Body(self.np_random.uniform(0.1, 1), 0.0)
        return self.observe(), {}

    def step(self, action):
        for _ in range(3):
            self.ball.push(action[0] - GRAVITY * self.ball.mass * cos(0.1), 0.05)
        return self.observe(), 0.0, False, False, {}

    def observe(self):
        return np.float32([self.ball.x, self.ball.v])


class InPlace(Line):
    observation_space = box(3)

    def __init__(self):
        self.state = np.zeros(3)

    def reset(self, *, seed=None, options=None):
        gym.Env.reset(self, seed=seed)
        self.state[:] = 0
        angle = self.np_random.uniform(0, 1)
        self.state[:2] = math.cos(angle), math.sin(angle)
        return self.state.astype(np.float32), {}

    def step(self, action):
        import math as maths

        heading = self.state[2] + 0.7 * action.item()
        self.state[2] = maths.atan2(maths.sin(heading), maths.cos(heading))
        self.state[:2] += 0.1 * np.array([np.cos(heading), np.sin(heading)])
        return self.state.astype(np.float32), 0.0, False, False, {}


class Delayed(Line):
    def prepare(self):
        self.pending, self.steps = deque([0.0, 0.0], maxlen=2), 0

    def step(self, action):
        push = self.pending[0]
        self.pending.append(float(action[0]))
        self.steps += 1
        self.x = self.move(push)
        return self.observe(), 0.0, self.steps >= 7, False, {}


class NoisySensor(Line):
    def observe(self):
        return super().observe() + self.np_random.uniform(-0.1, 0.1, 1).astype(np.float32)


class OwnGenerator(Line):
    def __init__(self):
        self.rng = np.random.default_rng(0)

    def move(self, push):
        gust = np.clip(self.rng.normal(0, 0.1), -0.2, 0.2)
        return super().move(push) + gust + self.rng.uniform(0, 0.1 * abs(self.x))


class GlobalGenerator(Line):
    def prepare(self):
        self.goal = random.choice([-1.0, 1.0])

    def move(self, push):
        return super().move(push) + 0.1 * self.goal + np.random.uniform(-0.01, 0.01)  # noqa: NPY002


class InDict(Line):
    def reset(self, *, seed=None, options=None):
        gym.Env.reset(self, seed=seed)
        self.state = {"level": self.np_random.uniform(1, 2), "open": False}
        return np.array([self.state["level"]]), {}

    def step(self, action):
        self.state["open"] = action[0] > 0 or (self.state["open"] and action[0] > -0.5)
        level = max(
            0.0, self.state["level"] + 0.1 - 0.2 * self.state["open"] * math.sqrt(self.state["level"])
        )
        self.state["level"] = level
        return np.array([level]), 0.0, False, False, {}


class Substeps(Line):
    """It has 3 ** 10 ways through its branches."""

    def prepare(self):
        self.v = 0

    def step(self, action):
        for _ in range(10):
            self.v += 0.1 * float(action[0])
            self.x += 0.3 * self.v
            if self.x > 1:
                rebound = -0.5 * self.v
                self.x, self.v = 1, rebound
            elif self.x < -1:
                self.x = -1
        return self.observe(), 0.0, False, False, {}


class Remembering(Line):
    @property
    def state(self):
        return np.array([self.x])

    def prepare(self):
        self.last = None

    def move(self, push):
        change = 0 if self.last is None else push - self.last
        self.last = push if push > -0.5 else None
        return self.state[0] + change


TRACEABLE = [Line, Thermostat, Linear, Grid, Chain, Bouncing, InPlace, Delayed, NoisySensor, OwnGenerator]
TRACEABLE += [GlobalGenerator, InDict, Substeps, Remembering]
