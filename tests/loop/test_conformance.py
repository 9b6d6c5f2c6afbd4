import gymnasium as gym
import numpy as np
import pytest
from verified_rl.envs import Verifiable

from verified_rl import Dynamics
from verified_rl.errors import MismatchError
from verified_rl.loop.conformance import check_conformance
from verified_rl.loop.parts import SOLE_AGENT, Agent
from verified_rl.loop.ranges import Range
from verified_rl.loop.system import close_loop
from verified_rl.plants import plant_of


class Filter(Agent):
    """Its real side may be given a fault."""

    initial_memory = (Range(0, 0),)

    def __init__(self, action_error=0.0, memory_error=0.0):
        self.errors = action_error, memory_error

    def act(self, observation, memory):
        return memory - observation[1:2], 0.5 * memory + observation[2:]

    def predict(self, observation, memory):
        action, memory = self.act(observation, memory)
        return action + self.errors[0], memory + self.errors[1]


def loop(agent, env=None):
    return close_loop(plant_of(env or gym.make("Pendulum-v1")), {SOLE_AGENT: agent})


def test_a_faithful_loop_passes():
    assert check_conformance(loop(Filter()), runs=30, steps=10) == 300


@pytest.mark.parametrize(
    ("errors", "name"), [((1e-6, 0), "'action'"), ((0, 1e-6), r"'memory\[0\]'"), ((np.nan, 0), "'action'")]
)
def test_a_fault_of_the_policy_is_named(errors, name):
    with pytest.raises(MismatchError, match=name):
        check_conformance(loop(Filter(*errors)))


class Unclipped(Dynamics):
    initial = {"theta": (-0.1, 0.1), "theta_dot": (7.9, 8)}

    def observe(self, s):
        return [np.cos(s.theta), np.sin(s.theta), s.theta_dot]

    def step(self, s, action, w):
        speed = s.theta_dot + (15 * np.sin(s.theta) + 3 * np.clip(action[0], -2, 2)) * 0.05
        return {"theta": s.theta + 0.05 * np.clip(speed, -8, 8), "theta_dot": speed}


def test_a_forgotten_clip_is_named():
    with pytest.raises(MismatchError, match="'theta_dot'"):
        check_conformance(loop(Filter(), Verifiable(gym.make("Pendulum-v1"), dynamics=Unclipped())))


def test_runs_start_at_the_edges_too():
    system = close_loop(plant_of(gym.make("Pendulum-v1")), {SOLE_AGENT: Filter()}, {"theta_dot": (0, 0.1)})
    system.plant.inner.inner.handles.owners[0].max_speed = 7.5
    with pytest.raises(MismatchError, match="theta"):
        check_conformance(system, runs=30, steps=1)
