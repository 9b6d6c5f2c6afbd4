import numpy as np
import pytest
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.vec_env import VecNormalize

from verified_rl import VerifiedRLError
from verified_rl.bounds.interval import enclose
from verified_rl.graph.tracer import Tracer
from verified_rl.loop.normalization import Normalization


@pytest.fixture
def env():
    env = VecNormalize(make_vec_env("Pendulum-v1", 8, seed=0), clip_obs=1.5)
    env.reset()
    return env


def test_real_and_traced_observations_are_scaled_as_sb3_does(env):
    normalization, tracer = Normalization.of(env), Tracer()
    graph = tracer.graph(scaled=normalization(tracer.input("seen", 3).astype(np.float32)))
    for seen in np.random.default_rng(0).normal(size=(200, 3)).astype(np.float32):
        real = env.normalize_obs(seen)
        np.testing.assert_array_equal(normalization(seen), real, strict=True)
        low, high = enclose(graph, seen=(seen, seen))["scaled"]
        assert np.all((low <= real) & (real <= high) & (high - low < 1e-5))


def test_it_is_a_copy(env):
    normalization, seen = Normalization.of(env), np.float32([0.1, 0.2, 0.3])
    before = normalization(seen)
    env.obs_rms.mean += 1
    np.testing.assert_array_equal(normalization(seen), before)


def test_rewards_alone_change_nothing():
    assert Normalization.of(VecNormalize(make_vec_env("Pendulum-v1"), norm_obs=False)) is None


def test_statistics_that_do_not_fit_or_have_diverged(env):
    for seen in (np.zeros(4), {"speed": np.zeros(3)}):
        with pytest.raises(VerifiedRLError, match="saved with this policy"):
            Normalization.of(env)(seen)
    env.obs_rms.var[0] = np.nan
    with pytest.raises(VerifiedRLError, match="NaN"):
        Normalization.of(env)
