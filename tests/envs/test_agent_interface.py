"""Users' own PettingZoo environments, traced from their code."""

import functools

import numpy as np
import pytest
from gymnasium import spaces

pytest.importorskip("pettingzoo")
pytest.importorskip("supersuit")

import supersuit as ss  # noqa: E402
from pettingzoo import AECEnv, ParallelEnv  # noqa: E402
from pettingzoo.utils import AgentSelector, BaseParallelWrapper, parallel_to_aec  # noqa: E402
from verified_rl.envs import Verifiable  # noqa: E402

import verified_rl as vrl  # noqa: E402
from verified_rl.api import prepare  # noqa: E402
from verified_rl.loop.conformance import check_conformance  # noqa: E402


class Spaces:
    metadata = {"name": "meeting", "is_parallelizable": True}
    possible_agents = ["left", "right"]
    render_mode = None

    @functools.cache  # noqa: B019
    def observation_space(self, agent):
        return spaces.Box(-np.inf, np.inf, (1,))

    @functools.cache  # noqa: B019
    def action_space(self, agent):
        return spaces.Box(-1.0, 1.0, (1,))


class Meeting(Spaces, ParallelEnv):
    """Two walkers on a line, each of which sees the way to the other."""

    gust, near = 0.01, 0.0

    def reset(self, seed=None, options=None):
        self.np_random = np.random.default_rng(seed)
        self.agents, self.steps = self.possible_agents[:], 0
        self.x = {"left": self.np_random.uniform(-1, -0.8), "right": self.np_random.uniform(0.8, 1)}
        return self._observations(), {agent: {} for agent in self.agents}

    def step(self, actions):
        for agent, action in actions.items():
            self.x[agent] += 0.1 * float(np.clip(action[0], -1, 1)) + self.np_random.uniform(
                -self.gust, self.gust
            )
        self.steps += 1
        terminations = {agent: self._done(agent) for agent in self.agents}
        truncations = dict.fromkeys(self.agents, self.steps >= 5)
        rewards, infos = dict.fromkeys(self.agents, -1.0), {agent: {} for agent in self.agents}
        observations = self._observations()
        self.agents = [agent for agent in self.agents if not (terminations[agent] or truncations[agent])]
        return observations, rewards, terminations, truncations, infos

    def _done(self, agent):
        return self.x["right"] - self.x["left"] < self.near

    def _observations(self):
        gap = self.x["right"] - self.x["left"]
        return {"left": np.array([gap], np.float32), "right": np.array([-gap], np.float32)}


class Rounds(Spaces, AECEnv):
    def reset(self, seed=None, options=None):
        self.agents, self.x, self.moves = self.possible_agents[:], {"left": -1.0, "right": 1.0}, {}
        self.rewards = dict.fromkeys(self.agents, 0.0)
        self.terminations, self.truncations = (dict.fromkeys(self.agents, False) for _ in range(2))
        self.moves = dict.fromkeys(self.agents, 0.0)
        self.selector = AgentSelector(self.agents)
        self.agent_selection = self.selector.reset()

    def observe(self, agent):
        return np.array([sum(self.x.values()) - 2 * self.x[agent]], np.float32)

    def step(self, action):
        self.moves[self.agent_selection] = float(action[0])
        if self.selector.is_last():
            self.x = {agent: x + 0.1 * self.moves[agent] for agent, x in self.x.items()}
        self.agent_selection = self.selector.next()


class Late(BaseParallelWrapper):
    """Each action takes effect a step later."""

    def reset(self, seed=None, options=None):
        self.pending = {agent: np.zeros(1) for agent in self.possible_agents}
        return self.env.reset(seed=seed, options=options)

    def step(self, actions):
        due, self.pending = self.pending, actions
        return self.env.step(due)


def approach(seen):
    return np.clip(seen[-1:], -1, 1)


FORMS = {
    "parallel": Meeting,
    "as AEC": lambda: parallel_to_aec(Meeting()),
    "under SuperSuit": lambda: ss.pettingzoo_env_to_vec_env_v1(ss.frame_stack_v1(Verifiable(Meeting()), 2)),
    "AEC": Rounds,
    "under a wrapper with state": lambda: Late(Meeting()),
}


@pytest.mark.parametrize("form", FORMS)
def test_the_trace_follows_the_real_code_past_its_time_limit(form):
    env = FORMS[form]()
    assert check_conformance(prepare(approach, env), runs=6, steps=12) >= 36
    assert vrl.verify(approach, env, "X[15] abs(x.right - x.left) <= 0.3").verdict == "holds"
    result = vrl.verify(approach, env, "G[0,15] x.right - x.left >= 0.5")
    assert result.verdict == "violated" and result.counterexample.replayed


def test_an_episode_that_terminates_for_all_stands_still():
    env = Meeting()
    env.near, env.gust = 1.0, 0.0
    assert (
        vrl.verify(
            approach, env, "F[0,6] terminated & G[0,30] x.right - x.left >= 0.77", budget=50_000
        ).verdict
        == "holds"
    )


def test_nothing_is_proven_past_the_death_of_one_agent():
    class OneLeaves(Meeting):
        def _done(self, agent):
            return agent == "left" and self.x["left"] > -0.5

    assert vrl.verify(approach, OneLeaves(), "G[0,2] x.right <= 2").verdict == "holds"
    result = vrl.verify(approach, OneLeaves(), "G[0,9] x.right <= 2", budget=2_000)
    assert result.verdict == "unknown" and "one agent terminates" in result.reason


def test_an_environment_that_goes_silent_at_its_time_limit_is_proven_up_to_it():
    class Silent(Meeting):
        def _observations(self):
            return super()._observations() if self.steps < 5 else {}

    assert vrl.verify(approach, Silent(), "G[0,4] x.right <= 2").verdict == "holds"
    assert vrl.verify(approach, Silent(), "G[0,9] x.right <= 2", budget=5_000).verdict == "unknown"


def test_a_free_agent_may_run_away():
    policies = {"left": approach, "right": None}
    assert vrl.verify(policies, Meeting(), "G[0,5] x.right <= 1.56").verdict == "holds"
    result = vrl.verify(policies, Meeting(), "G[0,5] x.right <= 1.5")
    assert result.verdict == "violated" and result.counterexample.replayed


class Walkers(vrl.Dynamics):
    initial = {"left.x": (-1, -0.8), "left.y": 0, "right.x": (0.8, 1), "right.y": 0}
    action_space = dict.fromkeys(["left", "right"], spaces.Box(-1.0, 1.0, (1,)))

    def observe(self, s):
        return {"left": [s.right.x - s.left.x], "right": [s.left.x - s.right.x]}

    def step(self, s, action, w):
        moved = {f"{agent}.x": s[agent].x + 0.1 * action[agent][0] for agent in action}
        return {**moved, "left.y": 0, "right.y": 0}


def test_a_dynamics_has_agents_too():
    assert vrl.verify(approach, Walkers(), "X[15] dist(left, right) <= 0.2").verdict == "holds"
    assert (
        vrl.verify({"left": approach, "right": None}, Walkers(), "X[15] dist1(left, right) <= 1").verdict
        == "violated"
    )


def test_a_model_is_checked_against_its_environment():
    class Model(vrl.Dynamics):
        initial, pace = {"a": (-1, -0.8), "b": (0.8, 1)}, 0.1

        def observe(self, s):
            return {"left": [s.b - s.a], "right": [s.a - s.b]}

        def step(self, s, action, w):
            return {"a": s.a + self.pace * action["left"][0], "b": s.b + self.pace * action["right"][0]}

    class Calm(Meeting):
        gust = 0.0
        a = property(lambda self: self.x["left"], lambda self, x: self.x.update(left=x))
        b = property(lambda self: self.x["right"], lambda self, x: self.x.update(right=x))

    model = Model()
    assert vrl.verify(approach, Verifiable(Calm(), dynamics=model), "X[15] b - a <= 0.2").verdict == "holds"
    model.pace = 0.2
    with pytest.raises(vrl.VerifiedRLError, match="disagree"):
        vrl.verify(approach, Verifiable(Calm(), dynamics=model), "X[15] b - a <= 0.2")


def test_a_game_of_turns_is_refused():
    env = Rounds()
    env.metadata = {}
    with pytest.raises(vrl.VerifiedRLError, match="Rounds take turns"):
        Verifiable(env)
