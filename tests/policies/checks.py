"""Compares an agent's trace with its real `predict`."""

import gymnasium as gym
import numpy as np
from gymnasium import spaces

from verified_rl.bounds.interval import enclose
from verified_rl.graph.tracer import Tracer
from verified_rl.loop.parts import SOLE_AGENT, Plant
from verified_rl.policies.agents import agents_for


def box(*shape, bound=1.0):
    return spaces.Box(-bound, bound, shape)


class Sensors(Plant):
    """A plant whose state is the observation."""

    def __init__(self, observation_space, action_space, agents=(SOLE_AGENT,)):
        self.parts = (
            dict(observation_space) if isinstance(observation_space, spaces.Dict) else {"": observation_space}
        )
        self.state_names = [f"s{index}" for index in range(sum(map(_size, self.parts.values())))]
        self.initial, self.noise = {}, {}
        self.observation_spaces = dict.fromkeys(agents, observation_space)
        self.action_spaces = dict.fromkeys(agents, action_space)

    def observe(self, state, noise):
        vector, seen = np.stack(list(state.values())), {}
        for key, space in self.parts.items():
            seen[key] = vector.tracer.values(vector.slots[: _size(space)].reshape(space.shape), space.dtype)
            vector = vector[_size(space) :]
        return dict.fromkeys(self.action_spaces, seen.get("", seen))

    def step(self, state, actions, noise):
        return state, False

    def flat(self, observation):
        parts = observation if isinstance(observation, dict) else {"": observation}
        return np.concatenate([np.ravel(parts[key]) for key in self.parts]).astype(float)


def _size(space):
    return int(np.prod(space.shape))


class Spaces(gym.Env):
    """Random observations and rewards: enough for an algorithm to take a few updates."""

    def __init__(self, observation_space, action_space):
        self.observation_space, self.action_space = observation_space, action_space

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.observation_space.seed(int(self.np_random.integers(1000)))
        return self.observation_space.sample(), {}

    def step(self, action):
        return (
            self.observation_space.sample(),
            self.np_random.normal(),
            self.np_random.random() < 0.1,
            False,
            {},
        )


def traced(policy, observation_space, action_space):
    """The agent, and a function from an observation and a memory to the bounds on what it does."""
    plant = Sensors(observation_space, action_space)
    agent, tracer = agents_for(policy, plant)[SOLE_AGENT], Tracer()
    state = dict(zip(plant.state_names, tracer.input("state", len(plant.state_names)), strict=True))
    seen = plant.observe(state, {})[SOLE_AGENT]
    action, memory = agent.act(seen, tracer.input("memory", len(agent.initial_memory)))
    graph = tracer.graph(action=action, memory=memory)

    def bounds(observation, memory):
        return enclose(graph, state=(plant.flat(observation),) * 2, memory=(memory, memory))

    return agent, bounds


def assert_encloses(policy, observation_space, action_space, *, steps=60, width=1e-3, real=None):
    """Along a run, each real action and memory lies inside bounds at most `width` (relative) apart.

    `real(observation)` is the policy as its owner would run it. Gives the actions.
    """
    agent, bounds = traced(policy, observation_space, action_space)
    observation_space.seed(0)
    memory, actions, loose = np.array([each.low for each in agent.initial_memory]), [], 0
    for _ in range(steps):
        observation = observation_space.sample()
        enclosure = bounds(observation, memory)
        action, memory = agent.predict(observation, memory)
        if real is not None:
            np.testing.assert_array_equal(action, real(observation))
        for name, value in (("action", np.ravel(action)), ("memory", memory)):
            low, high = enclosure[name]
            assert low.shape == value.shape
            assert np.all((low <= value) & (value <= high)), (name, low, value, high)
            loose += np.any(high - low > width * (1 + abs(value)))
        actions.append(action)
    assert loose <= steps // 50  # near a tie, both actions are allowed
    return np.array(actions)


def running(model):
    """`predict` of an SB3 model, with its state carried along."""
    state = None

    def act(observation):
        nonlocal state
        action, state = model.predict(observation, state, deterministic=True)
        return action

    return act
