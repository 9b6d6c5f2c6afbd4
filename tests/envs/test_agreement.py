"""Only the first environment of a vector is verified, so the others must make the same loop."""

from contextlib import closing
from functools import partial

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.vector import AsyncVectorEnv, SyncVectorEnv
from gymnasium.wrappers import (
    FrameStackObservation,
    NormalizeObservation,
    RescaleAction,
    TransformObservation,
)
from stable_baselines3.common.vec_env import DummyVecEnv, SubprocVecEnv
from verified_rl.envs import Verifiable, agreement

from tests.envs.test_global_aliases import ReadsTheGlobal
from tests.envs.test_hidden_effects import KeepsAView, Walk, policy
from verified_rl.api import prepare
from verified_rl.errors import UnsupportedError, VerifiedRLError
from verified_rl.plants import plant_of

pytestmark = pytest.mark.filterwarnings("ignore:.*fork")
REMOTE = [partial(SubprocVecEnv, start_method="fork"), partial(AsyncVectorEnv, context="fork")]


class Spread(Walk):
    def __init__(self, width=1.0, rank=0):
        self.width, self.rank, self.episodes = width, rank, 0

    def begin(self):
        self.episodes += 1
        print(f"environment {self.rank} starts")
        self.x = self.np_random.uniform(0, self.width)


class Geared(Walk):
    def __init__(self, gear):
        self.gears = {"top": gear, "now": 0.0}

    def begin(self):
        self.gears["now"] = self.gears["top"]

    def extra(self):
        return self.gears["now"]


class Scaled(gym.ObservationWrapper):
    def __init__(self, env, scale):
        super().__init__(env)
        self.scale = scale

    def observation(self, seen):
        return seen * self.scale


def local_class(k):
    class Local(Walk):
        def extra(self):
            return k

    return Local()


DIFFERENCES = {
    "width": Spread,
    "gears": Geared,
    "scale": lambda k: Scaled(Walk(), k),
    "func": lambda k: TransformObservation(Walk(), lambda seen: seen * k, Walk.observation_space),
    "their classes": local_class,
    "Verifiable's initial": lambda k: Verifiable(Walk(), {"x": (0, k)}),
    "Verifiable's action_noise": lambda k: Verifiable(Walk(), action_noise=k),
    "gravity": lambda k: gym.make("LunarLander-v3", gravity=-k),
}


def two(make, *values):
    return [partial(make, value) for value in values]


@pytest.mark.parametrize("cause", DIFFERENCES)
def test_a_difference_is_named(cause):
    make = DIFFERENCES[cause]
    with pytest.raises(UnsupportedError, match=f"differ in {cause}"):
        plant_of(DummyVecEnv(two(make, 1.0, 1.0, 2.0)))
    assert plant_of(DummyVecEnv(two(make, 1.0, 1.0))).assumptions == tuple(plant_of(make(1.0)).assumptions)


def test_differences_that_miss_the_loop_are_accepted():
    assert plant_of(DummyVecEnv(two(partial(Spread, 1.0), 0, 1))).initial["x"].high == 1
    system = prepare(policy, DummyVecEnv(two(Spread, 1.0, 2.0)), initial={"x": (0, 2)})
    assert system.initial["x"].high == 2


def stacked():
    return FrameStackObservation(RescaleAction(Verifiable(gym.make("Pendulum-v1")), -1, 1), 2)


@pytest.mark.filterwarnings("ignore:.*precision")
@pytest.mark.parametrize("make", [Spread, stacked, lambda: NormalizeObservation(Spread())])
def test_twins_in_training_are_traced_once(make, monkeypatch):
    env = DummyVecEnv([make] * 3)
    env.reset()
    env.envs[1].reset()
    env.step(np.array([[0.1], [0.2], [0.3]], np.float32))
    monkeypatch.delattr(agreement, "_behaviour")
    unchecked = "stands for all" in " ".join(plant_of(env).assumptions)
    assert unchecked == isinstance(env.envs[0], NormalizeObservation)


@pytest.mark.parametrize("vector", REMOTE)
@pytest.mark.parametrize(
    ("makers", "cause"),
    [
        ([KeepsAView], "both and first are one"),
        ([ReadsTheGlobal], "the global WEAR are one"),
        (two(Spread, 1.0, 2.0), "differ in width"),
    ],
)
def test_other_processes_hide_nothing(vector, makers, cause):
    with closing(vector(makers)) as env:
        with pytest.raises(UnsupportedError, match=cause):
            prepare(policy, env)
        env.reset()


def test_an_asynchronous_vector_is_verified():
    options = {"vectorization_mode": "async", "vector_kwargs": {"context": "fork"}, "g": 3.0}
    with closing(gym.make_vec("Pendulum-v1", 2, **options)) as env:
        env.reset(seed=0)
        env.set_attr("g", 4.0)
        system = prepare(policy, env)
        real = system.plant.real()
        real.reset({"theta": np.pi / 2, "theta_dot": 0}, {})
        real.step({"": np.zeros(1)}, {}, {})
        assert real.state()["theta_dot"] == pytest.approx(1.5 * 4.0 * 0.05)
        assert "stands for all" in " ".join(system.assumptions)
        env.step_async(np.zeros((2, 1)))
        with pytest.raises(VerifiedRLError, match="waits for a step"):
            plant_of(env)
        assert env.step_wait()[0].shape == (2, 3)


def test_other_vectors_are_told_the_mend():
    for env in (gym.make_vec("CartPole-v1", 2), gym.vector.VectorWrapper(SyncVectorEnv([Walk]))):
        with pytest.raises(UnsupportedError, match='vectorization_mode="sync"'):
            plant_of(env)
