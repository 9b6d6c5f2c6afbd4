import numpy as np
import pytest

pytest.importorskip("mpe2")
pytest.importorskip("supersuit")

import supersuit as ss  # noqa: E402
from mpe2 import simple_push_v3, simple_spread_v4  # noqa: E402
from pettingzoo import AECEnv, ParallelEnv  # noqa: E402
from pettingzoo import test as conformance  # noqa: E402
from pettingzoo.utils import aec_to_parallel  # noqa: E402
from sb3_contrib import RecurrentPPO  # noqa: E402
from stable_baselines3 import PPO  # noqa: E402
from stable_baselines3.common.vec_env import VecMonitor, VecNormalize  # noqa: E402
from verified_rl.callbacks import VerificationCallback  # noqa: E402
from verified_rl.envs import Verifiable  # noqa: E402

import verified_rl as vrl  # noqa: E402
from benchmarks.agents import boxes_above_landmarks, specs  # noqa: E402
from benchmarks.paper import spread  # noqa: E402
from benchmarks.paper.spread_agents import fixed_landmarks, stored_agents  # noqa: E402
from verified_rl.api import prepare  # noqa: E402
from verified_rl.loop.conformance import check_conformance  # noqa: E402

LEFT = {"left": "G[0,5] agent_0.x >= -1.2"}


def vector(env):
    return ss.concat_vec_envs_v1(ss.pettingzoo_env_to_vec_env_v1(env), 2, base_class="stable_baselines3")


@pytest.fixture(scope="module")
def trained():
    return stored_agents(2)


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize(("scenario", "options"), [(simple_spread_v4, {}), (simple_push_v3, {"specs": LEFT})])
def test_both_kinds_pass_pettingzoo_s_own_tests(scenario, options):
    parallel, aec = (
        lambda make=make: Verifiable(make(), **options) for make in (scenario.parallel_env, scenario.env)
    )
    assert isinstance(parallel(), ParallelEnv) and isinstance(aec(), AECEnv)
    conformance.parallel_api_test(parallel(), 30)
    conformance.parallel_seed_test(parallel, 30)
    conformance.api_test(aec(), 30)
    conformance.seed_test(aec, 30)


@pytest.mark.parametrize("aec", [False, True])
def test_episodes_are_unchanged_and_followed_by_the_specs(aec):
    plain = simple_spread_v4.parallel_env(N=2)
    if aec:
        env = aec_to_parallel(Verifiable(simple_spread_v4.env(N=2), specs=LEFT))
    else:
        env = Verifiable(simple_spread_v4.parallel_env(N=2), specs=LEFT)
    outcomes = set()
    for seed in range(8):
        env.reset(seed=seed), plain.reset(seed=seed)
        for _ in range(5):
            *step, infos = env.step({"agent_0": 1, "agent_1": 0})
            np.testing.assert_equal(step, plain.step({"agent_0": 1, "agent_1": 0})[:4])
        expected = "holds" if plain.unwrapped.world.agents[0].state.p_pos[0] >= -1.2 else "violated"
        assert infos["agent_1"]["specs"] == {"left": expected}
        outcomes.add(expected)
    assert len(outcomes) == 2


def test_trained_agents_are_proven_to_keep_apart_and_arrive(trained):
    env = Verifiable(simple_spread_v4.env(N=2), initial=boxes_above_landmarks(2))
    assert vrl.verify(trained, env, " & ".join(specs(2).values())).verdict == "holds"


def test_a_counterexample_to_the_paper_s_formula_runs_in_plain_mpe2(trained):
    env = simple_spread_v4.parallel_env(N=2)
    found = vrl.verify(
        trained, env, spread.spec(spread.FORMULAS[0], 2, 9), initial=fixed_landmarks(2)
    ).counterexample
    assert found.replayed
    env.reset()
    for name, entity in zip(
        ["agent_0", "agent_1", "landmark_0", "landmark_1"], env.unwrapped.world.entities, strict=True
    ):
        entity.state.p_pos = np.array([found.initial[f"{name}.{key}"] for key in "xy"])
    memory = None
    for state in found.states:
        assert env.unwrapped.world.agents[0].state.p_pos.tolist() == [state["agent_0.x"], state["agent_0.y"]]
        seen = np.array([env.unwrapped.observe(agent) for agent in env.agents])
        actions, memory = trained.predict(seen, memory, deterministic=True)
        env.step(dict(zip(env.agents, actions, strict=True)))
    assert len(found.states) >= 10


@pytest.mark.parametrize("continuous", [False, True])
def test_recurrent_and_feed_forward_agents_mix(continuous):
    env = ss.pad_observations_v0(simple_push_v3.parallel_env(continuous_actions=continuous))
    recurrent = RecurrentPPO(
        "MlpLstmPolicy", vector(env), policy_kwargs={"lstm_hidden_size": 4, "net_arch": []}
    )
    plain = PPO("MlpPolicy", vector(env), policy_kwargs={"net_arch": [4]})
    system = prepare({"adversary_0": plain, "agent_0": recurrent}, env)
    assert len(system.state_names) - system.memory_start == 8
    assert check_conformance(system, runs=3, steps=10) == 30


@pytest.mark.parametrize("continuous", [False, True])
def test_a_free_adversary_is_proven_harmless_only_while_it_is_out_of_reach(continuous):
    def rest(seen):
        return np.zeros(5, np.float32) if continuous else 0

    env, policies = (
        simple_push_v3.parallel_env(continuous_actions=continuous),
        {"agent_0": rest, "adversary_0": None},
    )
    initial = {"agent_0.x": 0, "agent_0.y": 0, "adversary_0.x": (0.5, 0.55), "adversary_0.y": (-0.05, 0.05)}
    assert vrl.verify(policies, env, "G[0,5] abs(agent_0.x) <= 0.01", initial=initial).verdict == "holds"
    result = vrl.verify(policies, env, "G[0,12] abs(agent_0.x) <= 0.01", initial=initial)
    assert result.verdict == "violated" and result.counterexample.replayed


def test_the_callback_runs_on_the_usual_stack():
    env = Verifiable(simple_push_v3.parallel_env(), initial={"agent_0.x": (0, 0.1)})
    envs = VecNormalize(VecMonitor(vector(ss.pad_observations_v0(env))))
    shape = {"lstm_hidden_size": 4, "net_arch": []}
    model = RecurrentPPO("MlpLstmPolicy", envs, n_steps=8, batch_size=32, n_epochs=1, policy_kwargs=shape)
    callback = VerificationCallback(
        {"near": "X agent_0.x <= 0.1", "far": "X agent_0.x >= 0.05"}, 32, n_eval_episodes=1, verbose=0
    )
    model.learn(32, callback=callback)
    assert {name: result.verdict for name, result in callback.last.results.items()} == {
        "near": "holds",
        "far": "violated",
    }
    assert callback.last.results["far"].counterexample.replayed


def test_bad_input_is_named(trained):
    env = simple_spread_v4.parallel_env(N=2)
    both = dict.fromkeys(env.possible_agents, trained)
    for policies, spec, named in [
        ({"agent_0": trained}, "G agent_0.x < 9", "no policy for agent_1"),
        ({**both, "agent_2": trained}, "G agent_0.x < 9", "no agent 'agent_2'"),
        (both, "G dist(agent_0, agent_7) > 0", "agent_7"),
        (both, "G agent_7.x > 0", "agent_7"),
    ]:
        with pytest.raises(vrl.VerifiedRLError, match=named):
            vrl.verify(policies, env, spec)
    with pytest.raises(vrl.VerifiedRLError, match=r"landmark_2\.x"):
        Verifiable(env, initial={"landmark_2.x": 0})
    with pytest.raises(vrl.VerifiedRLError, match="then make the vector"):
        Verifiable(vector(env))
