import itertools

import numpy as np
import pytest

pytest.importorskip("mpe2")

from mpe2 import simple_push_v3, simple_spread_v4  # noqa: E402
from verified_rl.envs.simple_push import SimplePushPlant  # noqa: E402
from verified_rl.envs.simple_spread import SimpleSpreadPlant  # noqa: E402

import verified_rl as vrl  # noqa: E402
from verified_rl.bounds.interval import enclose  # noqa: E402
from verified_rl.errors import UnsupportedError, VerifiedRLError  # noqa: E402
from verified_rl.graph.concrete import evaluate  # noqa: E402
from verified_rl.graph.tracer import Tracer  # noqa: E402
from verified_rl.loop.ranges import parse_ranges  # noqa: E402


def spread(**options):
    env = simple_spread_v4.raw_env(**options)
    return env, SimpleSpreadPlant(env)


def push(**options):
    env = simple_push_v3.raw_env(**options)
    return env, SimplePushPlant(env)


def edited():
    env = simple_spread_v4.raw_env(N=2)
    world = env.world
    world.dt, world.damping, world.contact_force, world.contact_margin = 0.05, 0.1, 60.0, 0.01
    world.agents[0].max_speed, world.agents[0].accel, world.agents[1].initial_mass = 0.6, 3.0, 2.5
    world.landmarks[0].collide, world.landmarks[0].size = True, 0.2
    return env, SimpleSpreadPlant(env)


WORLDS = {
    "spread 1": lambda: spread(N=1, terminate_on_success=True),
    "spread 2": lambda: spread(N=2),
    "spread 4, continuous": lambda: spread(N=4, continuous_actions=True),
    "push": push,
    "push, continuous": lambda: push(continuous_actions=True),
    "edited constants": edited,
}


def step_graph(plant):
    tracer = Tracer()
    state = dict(zip(plant.state_names, tracer.input("state", len(plant.state_names)), strict=True))
    space = plant.action_spaces["agent_0"]
    given = tracer.input("actions", len(plant.agents) * int(np.prod(space.shape)))
    actions = dict(zip(plant.agents, given.reshape(-1, *space.shape).astype(space.dtype), strict=True))
    after, ends = plant.step(state, actions, {})
    seen = np.concatenate(list(plant.observe(state, {}).values()))
    return tracer.graph(next=[after[name] for name in plant.state_names], ends=ends, seen=seen)


def crowded_steps(env, plant, episodes):
    """mpe2's own steps, with every particle started near the middle, so that they collide."""
    for agent in env.possible_agents:
        env.action_space(agent).seed(len(agent) + int(agent[-1]))
    for seed in range(episodes):
        env.reset(seed=seed)
        for entity in env.world.entities:
            entity.state.p_pos *= 1.3 * env.world.agents[0].size
        for _ in range(10):
            state, seen = list(plant.read(env).values()), env.state()
            actions = [env.action_space(agent).sample() for agent in env.possible_agents]
            flat = np.ravel(actions)
            for action in actions:
                env.step(action)
            ends = all(env.terminations.values())
            yield state, flat, seen, list(plant.read(env).values()), [ends]
            if ends:
                break


@pytest.mark.parametrize("world", WORLDS)
def test_the_graph_matches_mpe2_through_collisions(world):
    env, plant = WORLDS[world]()
    graph = step_graph(plant)
    state, actions, seen, after, ends = map(np.array, zip(*crowded_steps(env, plant, 150), strict=True))
    model = evaluate(graph, state=state, actions=actions)
    np.testing.assert_allclose(model["next"], after, rtol=0, atol=1e-13)
    np.testing.assert_array_equal(model["seen"], seen)
    np.testing.assert_array_equal(model["ends"], ends)
    for row in range(0, len(state), 3):
        low, high = enclose(graph, state=(state[row],) * 2, actions=(actions[row],) * 2)["next"]
        assert ((low <= after[row]) & (after[row] <= high)).all()
    if len(plant.agents) == 1:
        assert 10 < ends.sum() < len(ends)
    else:
        touching = np.hypot(*(state[:, :2] - state[:, 4:6]).T) < 2 * env.world.agents[0].size
        assert len(state) == 1500 and touching.sum() > 50


@pytest.mark.parametrize("width", [1e-12, 1e-4, 0.05, 0.5])
def test_boxes_in_which_agents_may_coincide_have_finite_bounds_that_hold(width):
    _, plant = spread(N=2)
    graph, real, rng = step_graph(plant), plant.real(), np.random.default_rng(0)
    for gap in (0.0, 0.15, 0.3, 0.34):
        centre = np.zeros(12)
        centre[0] = gap
        low, high = enclose(graph, state=(centre - width, centre + width), actions=([1, 4],) * 2)["next"]
        assert (high - low).max() < 6.1 + 3 * width  # a force of at most 30, for a tenth of a second
        for point in centre + rng.uniform(-width, width, (40, 12)):
            real.reset(dict(zip(plant.state_names, point, strict=True)), {})
            real.step({"agent_0": 1, "agent_1": 4}, {}, {})
            after = np.array(list(real.state().values()))
            assert ((low <= after) & (after <= high)).all()


def test_agents_that_are_apart_cost_no_precision():
    _, plant = spread(N=2)
    centre, radius = np.eye(12)[0], np.array([0.2, 0.2, 0, 0] * 2 + [0] * 4)
    low, high = enclose(step_graph(plant), state=(centre - radius, centre + radius), actions=([0, 0],) * 2)[
        "next"
    ]
    assert (high - low)[[2, 3, 6, 7]].max() < 1e-15


@pytest.mark.parametrize("goal", [0, 1])
def test_the_real_push_starts_with_the_goal_that_is_asked_for(goal):
    _, plant = push()
    start = {name: 0.05 * index for index, name in enumerate(plant.initial)} | {"goal": goal}
    real = plant.real()
    seen = real.reset(start, {})["agent_0"]
    assert real.state()["goal.x"] == start[f"landmark_{goal}.x"]
    assert seen[2] == np.float32(start[f"landmark_{goal}.x"] - start["agent_0.x"])
    assert seen[5 + goal] == 0.75


def test_the_real_copy_keeps_edited_constants_and_has_no_time_limit():
    env, plant = edited()
    env.world.dt = 7.0
    real = plant.real()
    real.reset({name: float(index) for index, name in enumerate(plant.initial)} | {"agent_1.vx": 1.0}, {})
    for _ in range(60):
        real.step({"agent_0": 0, "agent_1": 0}, {}, {})
    assert real.state()["agent_1.x"] == pytest.approx(4 + 0.05 * (1 - 0.9**60) / 0.1)


def test_an_episode_s_return_is_the_mean_over_the_agents():
    env = simple_spread_v4.parallel_env(N=2, max_cycles=7)
    real, actions = SimpleSpreadPlant(env.unwrapped).real(), {"agent_0": 1, "agent_1": 3}
    env.reset(seed=5)
    expected = sum(np.mean(list(env.step(actions)[1].values())) for _ in range(7))
    assert real.play(lambda seen: actions, 5, 100) == pytest.approx(expected)


def test_what_the_model_does_not_cover_is_named():
    with pytest.raises(UnsupportedError, match="num_agent_neighbors=1"):
        spread(num_agent_neighbors=1)
    env, _ = push()
    env.world.agents[1].u_noise = 0.1
    with pytest.raises(UnsupportedError, match=r"agent_0\.u_noise=0\.1"):
        SimplePushPlant(env)
    env, _ = spread()
    env.scenario.observation = lambda agent, world: np.zeros(18)
    with pytest.raises(UnsupportedError, match=r"replaced Scenario\.observation"):
        SimpleSpreadPlant(env)


def test_starts_that_mpe2_cannot_run_are_refused():
    same_point = parse_ranges({f"agent_{index}.{key}": 0.5 for index in (0, 1) for key in "xy"})
    with pytest.raises(VerifiedRLError, match="agent_0 and agent_1 on one point"):
        spread(N=2)[1].starting_ranges(same_point)
    with pytest.raises(VerifiedRLError, match="'goal' is a landmark's index, not 2"):
        push()[1].starting_ranges(parse_ranges({"goal": 2}))


@pytest.mark.parametrize("miss", [0.0, 0.1, 0.25])
def test_a_proof_through_a_collision_is_tight_around_the_real_runs(miss):
    env, plant = spread(N=2)
    initial = dict.fromkeys(plant.initial, 0.0) | {"agent_0.vx": 1.0, "agent_1.vx": -1.0, "agent_1.x": 0.6}
    boxes = {"agent_0.x": (-0.02, 0.02), "agent_1.y": (miss - 0.02, miss + 0.02)}
    real, ends = plant.real(), []
    for x, y in itertools.product(*(np.linspace(*box, 7) for box in boxes.values())):
        real.reset({**initial, "agent_0.x": x, "agent_1.y": y}, {})
        for _ in range(6):
            real.step({"agent_0": 0, "agent_1": 0}, {}, {})
        ends.append(real.state()["agent_1.y"])
    assert max(ends) > miss + 0.025  # only the contact can have moved it sideways

    def verdict(limit, method):
        spec = f"X[6] agent_1.y <= {limit}"
        return vrl.verify(lambda seen: 0, env, spec, initial=initial | boxes, method=method).verdict

    assert verdict(max(ends) + 0.01, "auto") == "holds"
    assert all(verdict(max(ends) - 1e-6, method) != "holds" for method in ("interval", "affine", "auto"))
