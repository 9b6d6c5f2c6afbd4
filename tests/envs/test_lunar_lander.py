import gymnasium as gym
import numpy as np
import pytest

pytest.importorskip("Box2D")

from gymnasium.envs.box2d import lunar_lander as box2d  # noqa: E402
from verified_rl.envs import Verifiable  # noqa: E402
from verified_rl.envs.lunar_lander import PHASES, STATE_NAMES, LunarLanderPlant, clearance  # noqa: E402

import verified_rl as vrl  # noqa: E402
from benchmarks.lunar_lander_residual import flight  # noqa: E402
from verified_rl.bounds.interval import enclose  # noqa: E402
from verified_rl.errors import UnsupportedError  # noqa: E402
from verified_rl.graph.tracer import Tracer  # noqa: E402
from verified_rl.loop.parts import SOLE_AGENT  # noqa: E402

WORLDS = [
    {},
    {"continuous": True},
    {"enable_wind": True},
    {"continuous": True, "enable_wind": True, "gravity": -4},
]


def step_bounds(plant, rows):
    """Bounds on the next state for rows of state, age, action and noise."""
    tracer = Tracer()
    given = tracer.input("row", rows.shape[1])
    split = rows.shape[1] - len(plant.noise)
    state = dict(zip([*STATE_NAMES, "age"], given, strict=False))
    after, _ = plant.step(
        state, {SOLE_AGENT: given[7:split]}, dict(zip(plant.noise, given[split:], strict=True))
    )
    return at_points(tracer.graph(out=[after[name] for name in STATE_NAMES]), rows)


def start_bounds(plant, **initial):
    tracer = Tracer()
    first = plant.start(dict(zip(initial, tracer.input("initial", len(initial)), strict=True)))
    points = np.column_stack(list(initial.values()))
    return at_points(tracer.graph(out=[first[name] for name in STATE_NAMES]), points)


def at_points(graph, points):
    (name,) = graph.inputs
    return np.stack([enclose(graph, **{name: (point, point)})["out"] for point in points], axis=1)


class Recorder:
    """The environment's own generator, with its uniform draws noted."""

    def __init__(self, seed):
        self.generator, self.draws = np.random.default_rng(seed), []
        self.integers = self.generator.integers

    def uniform(self, *args, **kwargs):
        self.draws.append(self.generator.uniform(*args, **kwargs))
        return self.draws[-1]


def gust(phase, power):
    return power * np.tanh(np.sin(0.02 * phase) + np.sin(np.pi * 0.01 * phase))


@pytest.mark.parametrize("options", WORLDS, ids=str)
def test_whole_episodes_lie_inside_the_model_which_ends_before_any_contact(options):
    env = box2d.LunarLander(**options)
    plant, rows, outcomes = LunarLanderPlant(env), [], []
    for seed in range(14):
        env.np_random = recorder = Recorder(seed)
        env.action_space.seed(seed)
        seen, _ = env.reset()
        for age in range(400):
            action = box2d.heuristic(env, seen) if seed % 2 else env.action_space.sample()
            weather = [gust(env.wind_idx, 15), gust(env.torque_idx, 1.5)] if env.enable_wind else []
            following, _, terminated, _, _ = env.step(action)
            rows.append([*seen[:6], min(age, PHASES[-1]), *np.ravel(action), *recorder.draws[-2:], *weather])
            seen, touches = following, env.game_over or following[6:].any()
            outcomes.append([*following[:6], touches])
            if terminated or touches:
                break
    low, high = step_bounds(plant, np.array(rows))
    real, touches = np.array(outcomes)[:, :6], np.array(outcomes)[:, 6] > 0
    defined = np.isfinite(low).all(axis=1)
    assert defined.sum() > 1000 and touches.sum() >= 5
    assert not (defined & touches).any()
    assert ((low <= real) & (real <= high)).all()
    assert np.median((high - low)[defined]) < 1e-3


@pytest.mark.parametrize("options", WORLDS, ids=str)
def test_flights_from_anywhere_under_extreme_noise_lie_inside_the_model(options):
    plant, rng = LunarLanderPlant(box2d.LunarLander(**options)), np.random.default_rng(7)
    rows = np.array([row for _ in range(20) for row in flight(plant, rng)])
    low, high = step_bounds(plant, rows[:, :-6])
    assert np.isfinite(low).all(axis=1).sum() > 700
    assert ((low <= rows[:, -6:]) & (rows[:, -6:] <= high)).all()


@pytest.mark.parametrize("options", WORLDS, ids=str)
def test_every_reset_lies_on_the_initial_sheet(options):
    env = box2d.LunarLander(**options)
    plant = LunarLanderPlant(env)
    real = np.array([env.reset(seed=seed)[0][:6] for seed in range(300)], dtype=float)
    for name, column in (("vx", real[:, 2]), ("vy", real[:, 3])):
        given = plant.initial[name]
        assert given.low <= column.min() < given.low + 0.05 and given.high - 0.05 < column.max() <= given.high
    low, high = start_bounds(plant, vx=real[:, 2], vy=real[:, 3])
    assert ((low <= real) & (real <= high)).all()
    assert (high - low).max() < (0.03 if env.enable_wind else 1e-5)


def test_the_highest_terrain_is_never_touched_where_the_model_sees_clearance():
    env, rng = box2d.LunarLander(), np.random.default_rng(0)
    real = LunarLanderPlant(env).real()
    gaps = []
    for _ in range(150):
        pose = {"x": rng.uniform(-0.95, 0.95), "y": rng.uniform(0, 0.8), "angle": rng.uniform(-3.2, 3.2)}
        real.reset({"vx": 0.0, "vy": 0.0, **pose}, {})
        bodies = (real.env.lander, *real.env.legs)
        corners = np.array([body.transform * v for body in bodies for v in body.fixtures[0].shape.vertices])
        highest = np.interp(
            corners[:, 0], np.arange(0, 21, 2), 1.1 * np.array([6, 6, 5, 4, 3, 3, 3, 4, 5, 6, 6])
        )
        gaps.append((corners[:, 1] - highest).min() - clearance(**pose))
    assert 0.1 < min(gaps) < 0.3


def test_a_replay_is_the_episode_that_gymnasium_itself_runs():
    env = box2d.LunarLander(enable_wind=True)
    env.np_random = recorder = Recorder(3)
    first, _ = env.reset()
    phases, actions = (env.wind_idx, env.torque_idx), [2, 1, 2, 0, 3] * 8
    episode = [env.step(action)[0] for action in actions]
    plant, draws = LunarLanderPlant(env), np.reshape(recorder.draws[5:], (-1, 2))
    noise = [
        dict(zip(plant.noise, [*pair, gust(phases[0] + t, 15), gust(phases[1] + t, 1.5)], strict=True))
        for t, pair in enumerate(draws)
    ]
    real = plant.real()
    real.reset({"vx": first[2], "vy": first[3]}, noise[0])
    replay = [
        real.step({SOLE_AGENT: a}, row, row)[0][SOLE_AGENT] for a, row in zip(actions, noise, strict=True)
    ]
    np.testing.assert_allclose(replay, episode, atol=1e-4)


def test_realisable_wind_is_a_stretch_of_the_real_pattern():
    plant = LunarLanderPlant(box2d.LunarLander(enable_wind=True))
    wanted = [{"dispersion_along": 0.5, "wind": 14.4, "turbulence": (-1.0) ** t} for t in range(10)]
    rows = plant.realisable(wanted)
    pattern = np.lib.stride_tricks.sliding_window_view(gust(np.arange(-9998, 10010), 1.0), 10)
    for name, power in (("wind", 15), ("turbulence", 1.5)):
        assert abs(pattern * power - [row[name] for row in rows]).max(axis=1).min() < 1e-12
    assert all(row["wind"] > 14.2 and row["dispersion_along"] == 0.5 for row in rows)


def test_what_the_residual_was_not_measured_for_is_refused(monkeypatch):
    with pytest.warns(UserWarning), pytest.raises(UnsupportedError, match="wind_power=50"):
        LunarLanderPlant(gym.make("LunarLander-v3", enable_wind=True, wind_power=50).unwrapped)
    monkeypatch.setattr(box2d, "MAIN_ENGINE_POWER", 20.0)
    with pytest.raises(UnsupportedError, match="MAIN_ENGINE_POWER"):
        LunarLanderPlant(box2d.LunarLander())


def test_proofs_name_the_model_and_counterexamples_run_in_box2d():
    env = Verifiable(gym.make("LunarLander-v3", enable_wind=True))
    proof = vrl.verify(lambda seen: 0, env, "G[0,20] y >= 1")
    assert proof.verdict == "holds" and any("rigid body" in line for line in proof.assumptions)
    found = vrl.verify(lambda seen: 2, env, "G[0,20] y <= 1.75").counterexample
    assert found.replayed and found.states[-1]["y"] > 1.75


def test_nothing_is_proven_once_a_leg_may_touch_the_ground():
    result = vrl.verify(lambda seen: 0, gym.make("LunarLander-v3"), "G[0,90] abs(x) <= 2", budget=5_000)
    assert result.verdict == "unknown" and "a leg may touch the ground" in result.reason


def test_the_state_that_is_read_is_the_state_that_is_observed():
    env = box2d.LunarLander()
    env.reset(seed=0)
    seen = [env.step(action)[0] for action in (1, 2, 2, 1)][-1]
    np.testing.assert_allclose(list(LunarLanderPlant(env).read(env).values()), seen[:6], rtol=1e-6)
