"""Compares a traced plant with the very environment that a user would run."""

import numpy as np
from verified_rl.envs.interface import arrays_in

from verified_rl.bounds.interval import enclose
from verified_rl.graph.tracer import Tracer
from verified_rl.loop.parts import SOLE_AGENT
from verified_rl.loop.ranges import hull
from verified_rl.plants import plant_of


def flat(space, observation):
    return np.concatenate(
        [part.flatten() if hasattr(part, "flatten") else [part] for _, part in arrays_in(space, observation)]
    )


def assert_inside(values, bounds, width=None):
    low, high = bounds
    assert np.all((low <= values) & (values <= high)), (values, low, high)
    assert np.all(high - low <= (np.inf if width is None else width * (1 + np.abs(values)))), (low, high)


class OpenLoop:
    """A plant's graphs, with the action as an input."""

    def __init__(self, env, **options):
        plant = self.plant = plant_of(env, **options)
        self.names = [*plant.state_names, *plant.hidden_names]
        self.space, action_space = plant.observation_spaces[SOLE_AGENT], plant.action_spaces[SOLE_AGENT]
        tracer = Tracer()
        state = dict(zip(self.names, tracer.input("state", len(self.names)), strict=True))
        noise = dict(zip(plant.noise, tracer.input("noise", len(plant.noise)), strict=True))
        slots = tracer.input("action", int(np.prod(action_space.shape))).slots.reshape(action_space.shape)
        after, ends = plant.step(state, {SOLE_AGENT: tracer.values(slots, action_space.dtype)}, noise)
        seen = flat(self.space, plant.observe(state, noise)[SOLE_AGENT])
        self.graph = tracer.graph(seen=seen, next=[after[name] for name in self.names], ends=ends)

    def start(self, initial):
        tracer = Tracer()
        first = self.plant.start(dict(zip(initial, tracer.input("initial", len(initial)), strict=True)))
        point = list(initial.values())
        return enclose(tracer.graph(state=[first[name] for name in self.names]), initial=(point, point))[
            "state"
        ]

    def bounds(self, state, action):
        action = np.ravel(action).astype(float)
        return enclose(
            self.graph, state=state, noise=hull(self.plant.noise.values()), action=(action, action)
        )


def follow(env, episodes, steps, width=1e-4, start=None):
    """Run `env` itself, and check each step's state, observation and end against the graph's bounds.

    Gives the named states that were met, and how many episodes terminated.
    """
    model, verifiable = OpenLoop(env), env
    while not hasattr(verifiable, "settings"):
        verifiable = verifiable.env
    handles, owners = verifiable._core.handles, verifiable._owners
    width, met, ended = None if model.plant.noise else width, [], 0
    env.action_space.seed(0)
    rng = np.random.default_rng(0)
    for episode in range(episodes):
        if start is None:
            observation, _ = env.reset(seed=episode)
        else:
            with verifiable.starting_at(start(rng)):
                observation, _ = env.reset(seed=episode)
        real = handles.read(owners)
        low, high = model.start({**dict.fromkeys(handles.kept_observations, 0.0), **real})
        for step in range(steps):
            real = handles.read(owners) | {
                n: flat(model.space, observation)[i] for n, i in handles.kept_observations.items()
            }
            places = [model.names.index(name) for name in real]
            if step:
                assert_inside(np.array(list(real.values())), (low[places], high[places]), width)
            low[places] = high[places] = list(real.values())
            met.append(real)
            action = env.action_space.sample()
            bounds = model.bounds((low, high), action)
            assert_inside(flat(model.space, observation), bounds["seen"], width)
            observation, _, terminated, truncated, _ = env.step(action)
            assert_inside(float(terminated), bounds["ends"])
            low, high = bounds["next"]
            if terminated or truncated:
                ended += bool(terminated)
                break
    return met, ended
