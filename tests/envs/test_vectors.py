import gymnasium as gym
import numpy as np
import pytest
from stable_baselines3.common.vec_env import (
    DummyVecEnv,
    SubprocVecEnv,
    VecEnvWrapper,
    VecExtractDictObs,
    VecFrameStack,
    VecMonitor,
    VecNormalize,
)
from verified_rl.envs import Verifiable

from tests.envs.matching import OpenLoop, assert_inside, flat
from tests.envs.test_wrappers import as_dict
from verified_rl.api import prepare
from verified_rl.errors import UnsupportedError
from verified_rl.loop.conformance import check_conformance
from verified_rl.loop.normalization import Normalization
from verified_rl.loop.parts import SOLE_AGENT
from verified_rl.plants import plant_of


def pendulums(wrap=lambda env: env):
    return DummyVecEnv([lambda: wrap(gym.make("Pendulum-v1"))] * 2)


def trained(env, steps=20):
    env = VecNormalize(env, clip_obs=1.5)
    env.seed(0)
    env.reset()
    for _ in range(steps):
        env.step(np.ones((2, 1)))
    env.training = False
    return env


VECTORS = {
    "normalized": lambda: trained(VecMonitor(pendulums())),
    "frames of normalized": lambda: VecFrameStack(trained(pendulums()), 3),
    "normalized frames": lambda: trained(VecFrameStack(pendulums(), 4)),
    "frames of dicts": lambda: trained(VecFrameStack(pendulums(as_dict), 2)),
    "frames of frames": lambda: VecFrameStack(
        pendulums(lambda env: gym.wrappers.FrameStackObservation(env, 2)), 2, "first"
    ),
    "one key": lambda: VecExtractDictObs(pendulums(as_dict), "tip"),
}


@pytest.mark.parametrize("name", VECTORS)
def test_the_graph_matches_the_vector(name):
    env, rng = VECTORS[name](), np.random.default_rng(0)
    model, pendulum = OpenLoop(env), env.unwrapped.envs[0].unwrapped
    for _ in range(10):
        seen = env.reset()
        low, high = model.start(dict(zip(model.names, pendulum.state, strict=False)))
        for _ in range(50):
            low[:2] = high[:2] = pendulum.state
            actions = rng.uniform(-2, 2, (2, 1)).astype(np.float32)
            bounds = model.bounds((low, high), actions[0])
            first = {key: part[0] for key, part in seen.items()} if isinstance(seen, dict) else seen[0]
            assert_inside(flat(model.space, first), bounds["seen"], 1e-4)
            seen, (low, high) = env.step(actions)[0], bounds["next"]

    assert (
        check_conformance(
            prepare(
                lambda seen: np.tanh((seen["tip"] if isinstance(seen, dict) else seen).flatten()[:1]), env
            ),
            steps=6,
        )
        == 18
    )


def first_seen(plant):
    return plant.real().reset({"theta": 0.3, "theta_dot": 0.5}, {})[SOLE_AGENT]


def test_statistics_are_frozen_and_a_checkpoints_win():
    env, other = trained(pendulums()), trained(pendulums(), steps=3)
    raw, plant = first_seen(plant_of(pendulums())), plant_of(env)
    expected = env.normalize_obs(raw)
    env.obs_rms.mean += 1
    np.testing.assert_array_equal(first_seen(plant), expected)
    for given in (env, pendulums(), gym.make("Pendulum-v1")):
        np.testing.assert_array_equal(
            first_seen(plant_of(given, normalization=Normalization.of(other))), other.normalize_obs(raw)
        )


def test_environments_that_differ_are_refused():
    with pytest.raises(UnsupportedError, match="differ in g"):
        plant_of(DummyVecEnv([lambda: gym.make("Pendulum-v1"), lambda: gym.make("Pendulum-v1", g=9.0)]))


def test_an_unknown_vector_wrapper_is_named():
    class Halved(VecEnvWrapper):
        def reset(self):
            return self.venv.reset() / 2

        def step_wait(self):
            raise NotImplementedError

    class Clipped(VecNormalize):
        def normalize_obs(self, obs):
            return np.sign(obs)

    for wrapper in (Halved, Clipped):
        with pytest.raises(UnsupportedError, match=wrapper.__name__):
            plant_of(wrapper(pendulums()))


@pytest.mark.filterwarnings("ignore:.*fork")
def test_workers_survive_lambdas_and_refusals():
    def blind():
        env = Verifiable(gym.make("Pendulum-v1", g=3.0), initial={"theta": (0, 1)})
        return gym.wrappers.TransformObservation(env, lambda o: o[:2], gym.spaces.Box(-1, 1, (2,)))

    env = SubprocVecEnv([blind] * 2, "fork")
    walkers = SubprocVecEnv([lambda: gym.make("BipedalWalker-v3")], "fork")
    try:
        system = prepare(lambda seen: seen[1:], env)
        assert system.initial["theta"].high == 1
        real = system.plant.real()
        assert real.reset({"theta": np.pi / 2, "theta_dot": 0}, {})[SOLE_AGENT].shape == (2,)
        real.step({SOLE_AGENT: np.zeros(1)}, {}, {})
        assert real.state()["theta_dot"] == pytest.approx(1.5 * 3.0 * 0.05)
        with pytest.raises(UnsupportedError, match="Box2D"):
            plant_of(walkers)
        assert env.reset().shape == (2, 2)
        assert len(walkers.reset()) == 1
    finally:
        env.close()
        walkers.close()
