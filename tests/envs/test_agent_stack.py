import cloudpickle
import numpy as np
import pytest

pytest.importorskip("mpe2")
pytest.importorskip("supersuit")

import supersuit as ss  # noqa: E402
from mpe2 import simple_push_v3, simple_spread_v4, simple_tag_v4  # noqa: E402
from pettingzoo.utils import BaseParallelWrapper, aec_to_parallel  # noqa: E402
from pettingzoo.utils import wrappers as own  # noqa: E402
from verified_rl.envs.agent_stack import AgentStack  # noqa: E402

from verified_rl.errors import UnsupportedError  # noqa: E402
from verified_rl.graph.concrete import evaluate  # noqa: E402
from verified_rl.graph.tracer import Tracer  # noqa: E402
from verified_rl.plants import plant_of  # noqa: E402


def spread(**options):
    return simple_spread_v4.parallel_env(N=2, **options)


def push(**options):
    return simple_push_v3.parallel_env(**options)


def vector(env, **options):
    return ss.concat_vec_envs_v1(
        ss.pettingzoo_env_to_vec_env_v1(env), 2, base_class="stable_baselines3", **options
    )


def bounded(env):
    return ss.observation_lambda_v0(env, lambda seen, space: np.clip(seen, -1, 1))


STACKS = {
    "pad, indicate": lambda: ss.agent_indicator_v0(ss.pad_observations_v0(push())),
    "pad actions": lambda: ss.pad_action_space_v0(push()),
    "scale and clip": lambda: ss.clip_actions_v0(ss.scale_actions_v0(spread(continuous_actions=True), 1.5)),
    "frames v1": lambda: ss.pad_observations_v0(ss.frame_stack_v1(push(), 3)),
    "frames v2": lambda: ss.frame_stack_v2(ss.black_death_v3(spread()), 2),
    "reshape": lambda: ss.flatten_v0(ss.dtype_v0(ss.reshape_v0(spread(), (3, 4)), np.float64)),
    "normalize": lambda: ss.clip_reward_v0(ss.normalize_obs_v0(bounded(spread()), -2, 3)),
    "branching lambda": lambda: ss.action_lambda_v1(spread(), lambda a, _: 0 if a == 3 else a, lambda s: s),
    "own, parallel": lambda: own.AgentIndicatorParallelV1(own.PadObservationsParallelV1(push())),
    "own, AEC": lambda: aec_to_parallel(own.AgentIndicatorV1(own.PadObservationsV1(simple_push_v3.env()))),
    "own frames": lambda: own.FrameStackV3(own.PadActionSpaceParallelV1(spread()), 3),
    "own zero frames": lambda: own.FrameStackV3(own.ClipRewardParallelV1(spread()), 2, initial="zeros"),
    "own scale": lambda: own.ScaleActionParallelV1(spread(continuous_actions=True), -2.0),
    "own rescale": lambda: own.RescaleObservationParallelV1(
        own.DtypeObservationParallelV1(bounded(spread()), np.float64)
    ),
    "own reshape": lambda: own.FlattenObservationParallelV1(
        own.ReshapeObservationParallelV1(spread(), (2, 6))
    ),
}


def graphs(plant):
    names = [*plant.state_names, *plant.hidden_names]
    tracer = Tracer()
    first = plant.start(dict(zip(plant.initial, tracer.input("initial", len(plant.initial)), strict=True)))
    start = tracer.graph(state=[first[name] for name in names])
    tracer = Tracer()
    state = dict(zip(names, tracer.input("state", len(names)), strict=True))
    actions = {
        agent: tracer.input(agent, int(np.prod(space.shape))).reshape(space.shape).astype(space.dtype)
        for agent, space in plant.action_spaces.items()
    }
    after, _ = plant.step(state, actions, {})
    return start, tracer.graph(next=[after[name] for name in names], **plant.observe(state, {}))


@pytest.mark.parametrize("stack", STACKS)
def test_the_model_and_the_replay_follow_the_real_wrappers(stack):
    env = STACKS[stack]()
    plant = cloudpickle.loads(cloudpickle.dumps(plant_of(env)))
    (start, step), real = graphs(plant), plant.real()
    for seed in range(2):
        seen, _ = env.reset(seed=seed)
        world = AgentStack(env).core().read(env.unwrapped)
        initial = {name: world[name] for name in plant.initial}
        state, replayed = evaluate(start, initial=[list(initial.values())])["state"], real.reset(initial, {})
        for index, agent in enumerate(env.agents):
            env.action_space(agent).seed(10 * seed + index)
        while env.agents and env.unwrapped.steps < 20:
            actions = {agent: env.action_space(agent).sample() for agent in env.agents}
            model = evaluate(step, state=state, **{agent: [np.ravel(a)] for agent, a in actions.items()})
            for agent in env.agents:
                np.testing.assert_allclose(model[agent][0], seen[agent].ravel(), rtol=0, atol=1e-9)
                np.testing.assert_array_equal(replayed[agent], seen[agent], strict=True)
            state, (replayed, _), seen = model["next"], real.step(actions, {}, {}), env.step(actions)[0]


def test_a_vector_is_read_from_the_environment_that_trains():
    envs = vector(ss.pad_observations_v0(push()))
    for each in envs.unwrapped.vec_envs:
        each.par_env.unwrapped.world.damping = 0.5
    plant = plant_of(envs)
    real = plant.real()
    start = {name: 0.1 * index for index, name in enumerate(plant.initial)} | {"goal": 0, "agent_0.vx": 1.0}
    assert real.reset(start, {})["adversary_0"].shape == (19,)
    real.step({"adversary_0": 0, "agent_0": 0}, {}, {})
    assert real.state()["agent_0.vx"] == 0.5


class Doubling(BaseParallelWrapper):
    def step(self, actions):
        self.env.step(actions)
        return self.env.step(actions)


class OtherPadding(own.PadObservationsParallelV1):
    def _pad(self, observations):
        return observations


@pytest.mark.parametrize(
    ("make", "named"),
    [
        (lambda: Doubling(spread()), "wrapper Doubling"),
        (lambda: OtherPadding(spread()), "wrapper OtherPadding"),
        (lambda: ss.sticky_actions_v0(spread(), 0.2), "wrapper sticky_actions_v0"),
        (lambda: ss.frame_skip_v0(spread(), 2), "wrapper frame_skip"),
        (lambda: aec_to_parallel(ss.frame_stack_v1(simple_spread_v4.env())), "frame_stack_v1 .* stale"),
        (simple_tag_v4.parallel_env, "simple_tag has no model"),
        (lambda: vector(spread(radius=1.0)), "radius=1.0"),
    ],
)
def test_what_is_not_understood_is_named(make, named):
    with pytest.raises(UnsupportedError, match=named):
        plant_of(make())
