import copy
import math
import pickle
import random
import re
import runpy
import time
from collections import deque
from pathlib import Path

import cloudpickle
import numpy as np
import pytest
from gymnasium.envs.classic_control import PendulumEnv
from verified_rl.envs import Verifiable

from tests.envs import own_envs as own
from tests.envs.matching import follow
from tests.envs.own_envs import Line
from verified_rl import Dynamics, Verdict, verify
from verified_rl.api import prepare
from verified_rl.errors import MismatchError, UnsupportedError, VerifiedRLError
from verified_rl.loop.conformance import check_conformance
from verified_rl.loop.ranges import Range

COUNTS = []


@pytest.mark.parametrize("kind", own.TRACEABLE)
def test_the_graph_matches_the_environment(kind):
    env = Verifiable(kind())
    met, _ = follow(env, episodes=25, steps=20)
    assert len(met) > 50
    system = cloudpickle.loads(cloudpickle.dumps(prepare(None, env)))
    assert check_conformance(system, runs=15, steps=6) > 20


@pytest.mark.parametrize("kind", own.TRACEABLE)
def test_tracing_changes_nothing(kind):
    env = kind()
    env.reset(seed=1)
    before = pickle.dumps((vars(env), np.random.get_state(), random.getstate())), dict(vars(own))  # noqa: NPY002
    prepare(None, env)
    assert (pickle.dumps((vars(env), np.random.get_state(), random.getstate())), dict(vars(own))) == before  # noqa: NPY002


def test_state_that_matters_is_found_and_counters_are_not():
    system = prepare(None, own.Thermostat())
    assert system.plant.state_names == ("temperature", "power")
    assert not system.plant.hidden_names
    assert system.initial["temperature"].low == 18
    assert system.initial["temperature"].high == pytest.approx(22)
    assert system.noise["draw[0]"] == Range(-0.1, 0.1)
    delayed = prepare(None, Verifiable(own.Delayed(), state=["x"])).plant
    assert set(delayed.hidden_names) == {"pending[0]", "pending[1]", "steps"}


def test_names_go_to_the_entries_of_state():
    env = Verifiable(own.Linear(), state=["p", "v"], initial={"p": (0, 0.1), "v": 0})
    assert verify(None, env, "G[0,2] abs(p) <= 0.2").verdict is Verdict.HOLDS
    result = verify(None, env, "G[0,9] p <= 0.3")
    assert result.verdict is Verdict.VIOLATED
    assert result.counterexample.replayed


def test_draws_are_forced_in_a_replay():
    result = verify(lambda seen: 1, own.Thermostat(), "X temperature >= 19.42", initial={"temperature": 20})
    assert result.verdict is Verdict.VIOLATED
    assert result.counterexample.replayed
    assert (
        verify(
            lambda seen: 1, own.Thermostat(), "X temperature >= 19.39", initial={"temperature": 20}
        ).verdict
        is Verdict.HOLDS
    )


def test_what_reset_ties_together_stays_tied():
    spec = "state[0] * state[0] + state[1] * state[1] >= 0.9"
    assert verify(None, own.InPlace(), spec).verdict is Verdict.HOLDS
    assert verify(None, own.InPlace(), spec, initial={"state[0]": 0}).verdict is Verdict.VIOLATED


def test_a_kept_observation_follows_the_chosen_start():
    class Sighted(Line):
        observation_space = own.box(2)

        def reset(self, *, seed=None, options=None):
            self.x = 0.0
            return np.array([self.x + self.np_random.uniform(-0.1, 0.1), 0.0]), {}

        def step(self, action):
            self.x = float(action[0])
            return np.array([self.x + self.np_random.uniform(-0.1, 0.1), action[0]]), 0, False, False, {}

    def policy(seen):
        return seen[:1] / 10

    assert verify(policy, Sighted(), "X x >= 0.48", initial={"x": 5}).verdict is Verdict.HOLDS
    assert verify(policy, Sighted(), "X abs(x) <= 0.011").verdict is Verdict.HOLDS


def test_code_without_source_is_traced():
    names = {"Line": Line, "math": math}
    exec("class Typed(Line):\n def move(self, push):\n  return math.sin(self.x) if push > 0 else 0", names)
    follow(Verifiable(names["Typed"]()), episodes=3, steps=10)


def test_a_subclass_is_not_verified_as_its_parent():
    class Windy(PendulumEnv):
        def step(self, action):
            super().step(action)
            self.state = self.state + [0.0, 1.0]
            return self._get_obs(), 0.0, False, False, {}

    initial = {"theta": 0, "theta_dot": 0}
    assert verify(None, Windy(), "X theta_dot >= 0.6", initial=initial).verdict is Verdict.HOLDS


def test_a_method_set_on_the_instance_is_traced():
    env = Line()
    env.move = lambda push: env.x + 3
    assert verify(None, env, "X x >= 1.9").verdict is Verdict.HOLDS


def moving(move, prepare=lambda self: None, **attributes):
    return type("Odd", (Line,), {"move": move, "prepare": prepare, **attributes})()


def _counts(self, push):
    COUNTS.append(1)
    return self.x + len(COUNTS)


def _hides_the_failure(self, push):
    try:
        return float(np.linalg.det(np.diag([self.x, 1.0])))
    except Exception:
        return 0.0


def _changes_mode(self, push):
    self.mode = "fast" if self.mode == "slow" and push > 0.9 else self.mode
    return self.x + (self.mode == "fast")


def _remembers(self, push):
    self.past.append(push)
    return sum(self.past)


def _writes_through(self, push):
    self.now += push
    return self.before[0]


def _alias(self):
    self.now = self.before = np.zeros(1)


def _from_template(self):
    self.now, self.before = self.template, [0.0]


def _on_class(self, push):
    type(self).calls += 1
    return self.x


@pytest.mark.parametrize(
    ("env", "words"),
    [
        (moving(lambda self, push: self.x + time.time()), r"line \d+.*time\.time.*dynamics="),
        (moving(lambda self, push: math.gamma(self.x)), r"math\.gamma.*dynamics="),
        (moving(lambda self, push: self.x + self.np_random.normal()), r"Gaussian.*gaussian_bound"),
        (moving(lambda self, push: self.x + self.np_random.exponential()), "exponential"),
        (moving(_counts), "global COUNTS"),
        (moving(_hides_the_failure), "det"),
        (moving(_changes_mode, mode="slow"), "self.mode"),
        (moving(_remembers, lambda self: setattr(self, "past", [])), "self.past"),
        (moving(_writes_through, _alias), "one array"),
        (moving(_writes_through, _from_template, before=None, template=np.zeros(1)), "now and template"),
        (moving(_on_class, calls=0), "Odd.calls"),
        (moving(lambda self, push: self.missing), "missing"),
    ],
)
def test_what_cannot_be_traced_is_named(env, words):
    with pytest.raises(UnsupportedError, match=words) as caught:
        Verifiable(env)
    assert "\n" not in str(caught.value)
    assert not COUNTS


def test_state_that_reset_leaves_alone_needs_a_range():
    def wears(self, push):
        self.wear += 0.1
        return self.x + self.wear

    env = moving(wears, wear=0.0)
    with pytest.raises(VerifiedRLError, match="range of 'wear'.*afresh"):
        prepare(None, env)
    assert verify(None, env, "X x <= 2.2", initial={"wear": (0, 1)}).verdict is Verdict.HOLDS


def test_a_curriculum_is_not_taken_for_a_constant():
    def harder(self):
        self.level += 1

    with pytest.raises(VerifiedRLError, match="level"):
        prepare(None, moving(lambda self, push: self.x * self.level, harder, level=0))


def test_a_buffer_that_reset_refills_is_state_and_one_that_grows_is_refused():
    def refills(self):
        self.past.extend([self.x] * 2)

    def averages(self, push):
        self.past.append(push)
        return sum(self.past) / 2

    env = moving(averages, refills)
    env.past = deque(maxlen=2)
    follow(Verifiable(env), episodes=3, steps=5)
    env = moving(lambda self, push: len(self.past), refills)
    env.past = [0.0]
    with pytest.raises(UnsupportedError, match="self.past"):
        prepare(None, env)


def test_a_mere_copy_of_the_state_is_not_taken_for_it():
    def copies(self, push):
        self.state = [self.x + push]
        return self.x + push

    env = moving(copies, lambda self: setattr(self, "state", [self.x]))
    assert Verifiable(env).state_names == ("x",)
    with pytest.raises(VerifiedRLError, match="never reads env.state.*among x"):
        Verifiable(env, state=["position"])


def test_gaussian_noise_takes_a_stated_bound():
    env = Verifiable(moving(lambda self, push: self.np_random.normal(1, 0.1)), gaussian_bound=3)
    result = verify(None, env, "X x <= 1.31")
    assert result.verdict is Verdict.HOLDS
    assert any("3 standard deviations" in line for line in result.assumptions)
    assert verify(None, env, "X x <= 1.29").verdict is Verdict.VIOLATED


@pytest.mark.parametrize(
    ("draw", "low", "high"),
    [
        (lambda self: self.np_random.binomial(2, 0.1), 0, 2),
        (lambda self: self.np_random.binomial(2, 1.0), 2, 2),
        (lambda self: self.np_random.binomial(1, 0.5 * (self.x > 5)), 0, 0),
        (lambda self: self.np_random.triangular(-1, 0, 2), -1, 2),
        (lambda self: self.np_random.beta(2, 5), 0, 1),
        (lambda self: random.triangular(-1, 2, 0), -1, 2),
        (lambda self: random.randrange(1, 7, 2), 1, 5),
    ],
)
def test_a_bounded_draw_has_its_whole_range(draw, low, high):
    env = moving(lambda self, push: draw(self))
    follow(Verifiable(env), episodes=2, steps=10)
    assert verify(None, env, f"X {low - 1e-6} <= x <= {high + 1e-6}").verdict is Verdict.HOLDS
    for spec in (f"X x >= {low + 0.01}", f"X x <= {high - 0.01}"):
        assert verify(None, env, spec).verdict is Verdict.VIOLATED


def test_an_infinite_start_is_named():
    env = moving(lambda self, push: min(self.x, push), lambda self: setattr(self, "x", math.inf))
    with pytest.raises(VerifiedRLError, match="'x' to inf"):
        prepare(None, env)
    assert verify(None, env, "X x <= 1.01", initial={"x": 9}).verdict is Verdict.HOLDS


def test_an_untraceable_reset_needs_the_initial_set():
    def rejects(self):
        while abs(self.x) < 0.5:
            self.x = self.np_random.uniform(-1, 1)

    env = moving(Line.move, rejects)
    with pytest.raises(VerifiedRLError, match="range of 'x'.*loop"):
        prepare(None, env)
    assert verify(None, env, "X x >= 0.3", initial={"x": (0.5, 1)}).verdict is Verdict.HOLDS


def test_no_proof_passes_through_an_exception():
    def strict(self, push):
        if self.x > 2:
            raise RuntimeError("out of range")
        return self.x + 1

    env = moving(strict)
    assert verify(None, env, "G[0,1] x <= 9").verdict is Verdict.HOLDS
    assert verify(None, env, "G[0,5] x <= 9", budget=2000).verdict is Verdict.UNKNOWN


def test_whole_variables_start_at_whole_numbers():
    assert prepare(None, own.Chain(), initial={"state": (0.5, 3)}).initial["state"].choices == (1, 2, 3)
    with pytest.raises(VerifiedRLError, match="whole"):
        prepare(None, own.Chain(), initial={"state": 0.5})


class Decay(Dynamics):
    initial = {"x": (-1, 1)}
    rate = 0.9

    def step(self, s, action, w):
        return {"x": self.rate * s.x + 0.1 * action[0]}


def test_a_written_model_is_checked_and_replayed():
    env = moving(lambda self, push: 0.9 * self.x + 0.1 * push + 0 * time.time())
    assert verify(None, Verifiable(env, dynamics=Decay()), "G[0,9] abs(x) <= 1.01").verdict is Verdict.HOLDS
    assert verify(None, Verifiable(env, dynamics=Decay()), "X x <= 0.5").counterexample.replayed
    wrong = copy.copy(Decay())
    wrong.rate = 0.89
    with pytest.raises(MismatchError, match="'x'"):
        prepare(None, Verifiable(env, dynamics=wrong))


def test_the_example_proves_one_spec_and_refutes_another(capsys):
    runpy.run_path(str(Path(__file__).parents[2] / "examples" / "custom_env.py"), run_name="__main__")
    assert re.findall(r"^([A-Z]+):", capsys.readouterr().out, re.MULTILINE) == ["HOLDS", "VIOLATED"]
