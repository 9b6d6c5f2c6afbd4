import gymnasium as gym
import numpy as np
import pytest
from gymnasium import spaces, wrappers
from stable_baselines3.common.monitor import Monitor
from verified_rl.envs import Verifiable

from tests.envs import own_envs as own
from tests.envs.matching import follow
from verified_rl import Verdict, verify
from verified_rl.api import prepare
from verified_rl.errors import UnsupportedError, VerifiedRLError
from verified_rl.loop.conformance import check_conformance
from verified_rl.loop.parts import SOLE_AGENT


class Angle(gym.ObservationWrapper):
    def __init__(self, env):
        super().__init__(env)
        self.observation_space = own.box(2)

    def observation(self, seen):
        return np.array([np.arctan2(seen[1], seen[0]), seen[2] if seen[2] > 0 else 0], np.float32)


class Peeking(Angle):
    def observation(self, seen):
        return self.unwrapped.state.astype(np.float32)


class Noisy(gym.ObservationWrapper):
    def observation(self, seen):
        return seen + self.np_random.uniform(-0.1, 0.1, seen.shape).astype(np.float32)


class Switch(gym.ActionWrapper):
    def __init__(self, env):
        super().__init__(env)
        self.action_space, self.torques = spaces.Discrete(3), np.linspace(-2, 2, 3)

    def action(self, action):
        return [self.torques[action]]


class Smoothed(gym.ActionWrapper):
    def reset(self, **options):
        self.last = np.zeros(1, np.float32)
        return super().reset(**options)

    def action(self, action):
        self.last = 0.5 * self.last + 0.5 * action
        return self.last


class Repeat(gym.Wrapper):
    def step(self, action):
        total = 0.0
        for _ in range(3):
            seen, reward, terminated, truncated, info = self.env.step(action)
            total += reward
            if terminated or truncated:
                break
        return seen, total, terminated or seen[0] < -0.99, truncated, info


class Doubled(gym.RewardWrapper):
    def reward(self, reward):
        return 2 * reward


def normalized(env):
    env = wrappers.NormalizeObservation(env)
    for seed in range(5):
        env.reset(seed=seed)
    env.update_running_mean = False
    return env


def as_dict(env):
    space = spaces.Dict(tip=own.box(2), speed=own.box(1))
    return wrappers.TransformObservation(env, lambda o: {"tip": o[:2], "speed": o[2:]}, space)


STACKS = {
    "picked": lambda env: wrappers.TransformObservation(env, lambda o: o[[0, 1]], own.box(2)),
    "rescaled": lambda env: wrappers.RescaleObservation(wrappers.RescaleAction(env, -1, 1), 0, 1),
    "clipped": lambda env: wrappers.ClipAction(
        wrappers.TransformAction(env, lambda a: a**3, env.action_space)
    ),
    "frames": lambda env: wrappers.FlattenObservation(wrappers.FrameStackObservation(env, 3)),
    "zero frames": lambda env: wrappers.FrameStackObservation(as_dict(env), 2, padding_type="zero"),
    "frames of frames": lambda env: wrappers.FrameStackObservation(
        wrappers.FrameStackObservation(Repeat(env), 2), 2
    ),
    "flat dict": lambda env: wrappers.FlattenObservation(wrappers.FilterObservation(as_dict(env), ["tip"])),
    "normalized": lambda env: normalized(wrappers.DtypeObservation(env, np.float64)),
    "bystanders": lambda env: Monitor(
        wrappers.NormalizeReward(Doubled(wrappers.RecordEpisodeStatistics(env)))
    ),
    "own": lambda env: Switch(Angle(env)),
    "peeking": Peeking,
    "timed": lambda env: wrappers.TimeAwareObservation(wrappers.DelayObservation(env, 1)),
    "sticky": lambda env: wrappers.StickyAction(env, 0.3),
    "noisy": Noisy,
    "smoothed": lambda env: Angle(Smoothed(Monitor(env))),
    "repeat": lambda env: Repeat(Doubled(env)),
}


@pytest.mark.parametrize("name", STACKS)
def test_the_graph_matches_the_wrappers(name):
    env = Verifiable(STACKS[name](gym.make("Pendulum-v1")))
    assert len(follow(env, episodes=40, steps=30, width=1e-3)[0]) > 200


@pytest.mark.parametrize("name", STACKS)
def test_wrappers_outside_count_as_those_inside(name):
    def policy(seen):
        parts = seen.values() if isinstance(seen, dict) else [seen]
        total = sum(np.sum(part) for part in parts)
        return int(total > 0) if name == "own" else np.array([np.tanh(total)])

    outside = prepare(policy, STACKS[name](Verifiable(gym.make("Pendulum-v1"))))
    inside = prepare(policy, Verifiable(STACKS[name](gym.make("Pendulum-v1"))))
    assert [node.op for node in outside.step.nodes] == [node.op for node in inside.step.nodes]
    assert check_conformance(outside, runs=6, steps=6) > 6


def test_flattening_a_discrete_observation():
    follow(Verifiable(wrappers.FlattenObservation(own.Chain())), episodes=10, steps=10)


def test_a_lambda_cannot_read_the_moving_state_behind_the_trace():
    base = gym.make("Pendulum-v1")
    base.reset()
    scope = {"base": base, "np": np}
    env = wrappers.TransformObservation(base, eval("lambda o: base.unwrapped.state", scope), own.box(2))
    with pytest.raises(UnsupportedError, match="state is read from another"):
        prepare(None, env)


def test_an_untraceable_wrapper_is_named():
    class Sorted(gym.ObservationWrapper):
        def observation(self, seen):
            return np.sort(seen)

    with pytest.raises(UnsupportedError, match=r"Sorted.*np\.sort"):
        prepare(None, Sorted(gym.make("Pendulum-v1")))
    with pytest.raises(UnsupportedError, match="Repeat"):
        prepare(None, Repeat(wrappers.FrameStackObservation(gym.make("Pendulum-v1"), 2)))


def test_an_image_is_refused():
    image = spaces.Box(0, 255, (8, 8, 3), np.uint8)
    with pytest.raises(UnsupportedError, match="image"):
        Verifiable(wrappers.TransformObservation(gym.make("CartPole-v1"), lambda o: o, image))


def test_another_simulator_is_refused():
    with pytest.raises(UnsupportedError, match="BipedalWalker runs on Box2D.*dynamics="):
        Verifiable(gym.make("BipedalWalker-v3"))


@pytest.mark.parametrize("noise", [{"observation_noise": 0.1}, {"action_noise": [0.1]}])
def test_noise_of_sensors_and_actuators(noise):
    def ask(bound):
        return verify(lambda seen: seen, own.Line(), f"X x <= {bound}", initial={"x": 0}, **noise)

    assert ask(0.0101).verdict is Verdict.HOLDS
    assert ask(0.0099).counterexample.replayed


@pytest.mark.parametrize(
    ("noise", "words"),
    [
        ({"observation_noise": [0.1, 0.1]}, r"shape \(4,\)"),
        ({"observation_noise": -1}, "not negative"),
        ({"observation_noise": np.inf}, "finite"),
        ({"action_noise": 0.1}, "Box"),
    ],
)
def test_bad_noise(noise, words):
    with pytest.raises(VerifiedRLError, match=words):
        Verifiable(gym.make("CartPole-v1"), **noise)


def test_an_ordinary_episode_has_the_real_return():
    env = wrappers.FrameStackObservation(wrappers.RescaleAction(gym.make("Pendulum-v1"), -1, 1), 2)
    seen, total = env.reset(seed=3)[0], 0.0
    for _ in range(200):
        seen, reward, *_ = env.step(seen[0, :1])
        total += reward
    real = prepare(lambda seen: seen[0, :1], env).plant.real()
    assert real.play(lambda seen: {SOLE_AGENT: seen[SOLE_AGENT][0, :1]}, 3, 1000) == pytest.approx(total)
