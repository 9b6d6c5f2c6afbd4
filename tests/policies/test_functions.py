import numpy as np
import pytest
from gymnasium import spaces

import verified_rl as vrl
from tests.policies.checks import assert_encloses, box, traced
from verified_rl.policies import WithMemory


def integral_control(observation, memory):
    memory[0] = 0.5 * memory[0] + observation[0]
    return [-0.5 * observation[0] - 0.1 * memory[0]], memory


def test_a_function_without_memory():
    gains = np.array([[1.0, -2.0]])
    assert_encloses(
        lambda seen: np.tanh(gains @ seen), box(2), box(1), real=lambda seen: np.tanh(gains @ seen)
    )


def test_a_function_that_branches():
    def bang(observation):
        if observation[0] + observation[1] > 0:
            return 1
        return 0

    assert set(assert_encloses(bang, box(2), spaces.Discrete(2), real=bang)) == {0, 1}


def test_a_function_that_writes_into_its_memory():
    assert_encloses(WithMemory(integral_control, [0.3]), box(1), box(1))


@pytest.mark.parametrize("first", [0.0, {1, 2}])
def test_a_memory_of_one_number(first):
    policy = WithMemory(lambda seen, last: (seen[0] - last, seen[0]), first)
    assert_encloses(policy, box(1), box(1))
    assert len(traced(policy, box(1), box(1))[0].initial_memory) == 1


class Line(vrl.Dynamics):
    initial = {"x": (-0.1, 0.1)}

    def step(self, s, action, w):
        return {"x": s.x + action[0]}


@pytest.mark.parametrize(
    ("first", "verdict"), [(0, "holds"), ((-1, 1), "holds"), ((0, 9), "violated"), ({0, 9}, "violated")]
)
def test_a_proof_covers_every_initial_memory(first, verdict):
    result = vrl.verify(WithMemory(integral_control, [first]), Line(), "G[0,10] abs(x) <= 0.2")
    assert result.verdict.value == verdict


class Counting:
    calls = 0

    def __call__(self, observation):
        self.calls += 1
        return observation * (self.calls < 1000)


def with_history():
    history = []
    return lambda seen: history.append(seen) or seen * (len(history) < 1000)


GENERATOR = np.random.default_rng(0)


@pytest.mark.parametrize(
    ("policy", "cause"),
    [
        (integral_control, "WithMemory"),
        (WithMemory(lambda seen, memory: seen, [0.0]), "must return a pair"),
        (WithMemory(lambda seen, memory: (seen, [0.0, 0.0]), [0.0]), "shape"),
        (WithMemory(integral_control, [(1, 0)]), "initial_memory.0.*empty"),
        (WithMemory(integral_control, [np.nan]), "not finite"),
        (WithMemory(integral_control, (0.0, 1.0)), "two things"),
        (lambda seen: None, "must return numbers"),
        (lambda seen: [1.0, 2.0], "does not fit"),
        (Counting(), "no part of the state"),
        (with_history(), "history"),
        (lambda seen: seen + GENERATOR.uniform(), "GENERATOR|random"),
    ],
)
def test_bad_functions(policy, cause):
    with pytest.raises(vrl.VerifiedRLError, match=cause):
        traced(policy, box(1), box(1))
