from pathlib import Path

import numpy as np
import pytest
from torch import nn

import verified_rl as vrl
from tests.policies.checks import Sensors, box
from verified_rl.policies import WithMemory
from verified_rl.policies.agents import agents_for

TEAM = Sensors(box(3), box(1, bound=2), agents=("red", "blue"))
LSTM = "tests/checkpoints/pendulum16.zip"


def test_one_policy_is_shared():
    agents = agents_for(vrl.load(LSTM), TEAM)
    assert {name: len(agent.initial_memory) for name, agent in agents.items()} == {"red": 32, "blue": 32}


def test_kinds_of_policy_mix_and_none_leaves_an_agent_out():
    agents = agents_for({"blue": nn.Linear(3, 1), "red": vrl.load(LSTM)}, TEAM)
    assert [(name, len(agent.initial_memory)) for name, agent in agents.items()] == [("red", 32), ("blue", 0)]
    assert list(agents_for({"red": None, "blue": nn.Linear(3, 1)}, TEAM)) == ["blue"]


class Pair(vrl.Dynamics):
    initial = {"a.x": 1.0, "b.x": -1.0}
    action_space = {"a": box(1), "b": box(1)}

    def observe(self, s):
        return {"a": [s.a.x], "b": [s.b.x]}

    def step(self, s, action, w):
        return {"a.x": action["a"][0], "b.x": action["b"][0]}


def test_agents_that_share_a_policy_keep_their_own_memories():
    delay = WithMemory(lambda seen, memory: (memory, seen), np.zeros(1))
    spec = "X[2] (a.x >= 0.9 & b.x <= -0.9)"
    assert vrl.verify(delay, Pair(), spec).verdict.value == "holds"
    assert vrl.verify({"a": delay, "b": None}, Pair(), spec).verdict.value == "violated"


@pytest.mark.parametrize(
    ("policy", "cause"),
    [
        ({"red": None}, "no policy for blue"),
        ({"red": None, "blue": None, "green": None}, "no agent 'green': use red, blue"),
        ({"red": None, "blue": nn.Linear(2, 1)}, "blue: the policy does not fit"),
        (LSTM, r"verified_rl.load\(path\)"),
        (Path(LSTM), r"verified_rl.load\(path\)"),
        (nn.Linear(3, 1).forward, "the module itself"),
        (nn.LazyLinear(1), "lazy layer"),
        (3, "give an SB3 model"),
        (nn.Linear, "give an SB3 model"),
    ],
)
def test_bad_policies(policy, cause):
    with pytest.raises(vrl.VerifiedRLError, match=cause):
        agents_for(policy, TEAM)


def test_a_dict_for_a_sole_agent():
    with pytest.raises(vrl.VerifiedRLError, match="one agent"):
        agents_for({"red": nn.Linear(3, 1)}, Sensors(box(3), box(1)))
