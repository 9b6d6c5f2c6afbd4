"""Code whose effect shows only late or rarely, so that the check before each proof cannot see it."""

import enum
import random
from random import Random
from types import SimpleNamespace
from typing import NamedTuple

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.spaces import Box
from gymnasium.wrappers import FrameStackObservation
from verified_rl.envs import Verifiable

from verified_rl.api import prepare
from verified_rl.bounds.interval import enclose
from verified_rl.errors import VerifiedRLError

STEPS, LATE = 12, 6
GOAL = 0.0


class Walk(gym.Env):
    """Goes one unit a step, plus the action and whatever a subclass adds."""

    observation_space, action_space = Box(-99, 99, (1,), np.float64), Box(-9, 9, (1,), np.float64)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.x = 0.0
        self.begin()
        return self.seen(), {}

    def step(self, action):
        self.x = self.x + 1 + float(action[0]) + self.extra()
        return self.seen(), 0.0, False, False, {}

    def seen(self):
        return np.array([self.x])

    def begin(self):
        pass

    def extra(self):
        return 0.0


def policy(seen):
    return 0.01 * seen.ravel()[:1]


def modelled(env):
    system = prepare(policy, Verifiable(env, state=["x"]))
    start = [each.low for each in system.initial.values()]
    state, quiet = enclose(system.start, initial=(start, start))["state"], np.zeros(0)
    for _ in range(STEPS):
        state = enclose(system.step, state=state, noise=(quiet, quiet))["next"]
    return [bound[system.state_names.index("x")] for bound in state]


def real(env):
    seen, _ = env.reset(seed=0)
    for _ in range(STEPS):
        seen = env.step(policy(seen))[0]
    return env.unwrapped.x


class FlagIsTrue(Walk):
    def begin(self):
        self.broken = False

    def extra(self):
        if self.x > LATE:
            self.broken = True
        return 0.0

    def step(self, action):
        if self.broken is True:
            self.x += 5
        return super().step(action)


class ComparisonIsNotFalse(Walk):
    def extra(self):
        early = self.x < LATE
        return sum(0.0 if each is not False else 5.0 for each in [early])


class NumpyIsNotTrue(Walk):
    def extra(self):
        return 5.0 if (np.float64(self.x) > LATE) is True else 0.0


class MatchesTrue(Walk):
    def extra(self):
        match self.x > LATE:
            case True:
                return 5.0
        return 0.0


class WritesThroughARow(Walk):
    def begin(self):
        self.visits, self.lane = np.zeros((2, 2)), 0

    def extra(self):
        self.lane = 1 - self.lane
        self.visits[self.lane][0] += 1
        return 5.0 if self.visits[0, 0] > 3 else 0.0


class KeepsARow(WritesThroughARow):
    def extra(self):
        self.lane = 1 - self.lane
        row = self.visits[self.lane]
        self.visits[self.lane] += 1
        return 5.0 if row[0] > 3 else 0.0


class NoneUntilHit(Walk):
    def begin(self):
        self.hit_at = None

    def extra(self):
        if self.x > LATE and self.hit_at is None:
            self.hit_at = self.x
        return self.penalty()

    def penalty(self):
        return 5.0 if self.hit_at is None and self.x > 3 else 0.0

    def step(self, action):
        self.x += self.penalty()
        return super().step(action)


class AsksItsSpace(Walk):
    def extra(self):
        return 5.0 if self.x > LATE and Box(-99, 99, (1,), np.float32).contains(self.seen()) else 0.0


class WritesToAThirdArgument(Walk):
    def extra(self):
        late = np.zeros(1)
        np.multiply(self.seen() > LATE, 2.0, late)
        return late[0]


class Tables(Walk):
    def __init__(self):
        self.moves = [{"faster": lambda: self.push(2.0)}]

    def push(self, amount):
        self.x += amount

    def step(self, action):
        self.moves[0]["faster"]()
        return super().step(action)


class Reuses(Walk):
    def begin(self):
        self.sensor = np.zeros(1)

    def extra(self):
        self.sensor += 1
        return float(self.sensor[0])

    def seen(self):
        return self.sensor


class ClipsInPlace(gym.ObservationWrapper):
    def observation(self, seen):
        seen[seen > LATE] = LATE
        return seen


@pytest.mark.parametrize(
    "make",
    [
        *(FlagIsTrue, ComparisonIsNotFalse, NumpyIsNotTrue, MatchesTrue),
        *(WritesThroughARow, KeepsARow, NoneUntilHit, AsksItsSpace, WritesToAThirdArgument, Tables, Reuses),
        lambda: ClipsInPlace(Reuses()),
        lambda: ClipsInPlace(FrameStackObservation(Walk(), 2)),
        lambda: FrameStackObservation(ClipsInPlace(Walk()), 2),
    ],
)
def test_the_model_follows_the_real_run(make):
    assert modelled(make()) == pytest.approx([real(make())] * 2, abs=1e-3)


@pytest.mark.parametrize(
    "draw",
    [
        lambda: Box(np.zeros(1), np.ones(1), dtype=float).sample()[0],
        lambda: Box(0, 1, (1,)).sample()[0],
        lambda: Random().random(),
    ],
)
def test_a_source_made_on_the_spot_is_a_draw(draw):
    class Starts(Walk):
        def begin(self):
            self.x = draw()

    start = prepare(policy, Starts()).initial["x"]
    assert (start.low, start.high) == pytest.approx((0, 1))


class AddsFlags(Walk):
    """NumPy's booleans add as `or`, Python's as numbers."""

    def extra(self):
        far = max(np.float64(self.x), 0.5)
        return float((far > LATE) + (far > LATE + 1))


def test_a_sum_of_booleans_of_unknown_type_is_not_guessed():
    low, high = modelled(AddsFlags())
    assert not (low > real(AddsFlags()) or high < real(AddsFlags()))


class CountsOnTheClass(Walk):
    steps = 0

    def extra(self):
        self.__class__.steps += 1
        return 5.0 * (self.__class__.steps > 1000)


class SharesAnArray(Walk):
    wear = np.zeros(1)

    def begin(self):
        self.wear[:] = 0

    def extra(self):
        self.wear[0] += 1
        return 5.0 * (self.wear[0] > LATE)


class KeepsAView(Walk):
    def __init__(self):
        self.both = np.zeros(2)
        self.first = self.both[:1]

    def begin(self):
        self.both[:] = 0

    def extra(self):
        self.both += 1
        return 5.0 if self.first[0] > LATE else 0.0


class ResetWritesThroughAnAlias(Walk):
    def __init__(self):
        self.goal = np.zeros(1)
        self.task = {"goal": self.goal}

    def begin(self):
        self.goal[0] = self.np_random.uniform(0, 1)

    def extra(self):
        return self.task["goal"][0] if self.x > LATE else 0.0


class StartsAsARow(Walk):
    def __init__(self):
        self.starts = np.zeros((2, 1))

    def begin(self):
        self.place = self.starts[self.np_random.integers(2)]

    def extra(self):
        self.place += 1
        return self.place[0]


class Motor:
    heat = 0.0

    def loss(self):
        return -1.0 if self.heat > 0.9999 else 0.0


class KeepsAMethod(Walk):
    def __init__(self):
        self.motor = Motor()
        self.motor.heat, self.loss = 0.0, self.motor.loss

    def begin(self):
        self.motor.heat = self.np_random.uniform(0, 1)

    def extra(self):
        return self.loss()


class Heats(Walk):
    def __init__(self):
        self.motor = SimpleNamespace(heat=0.0)

    def begin(self):
        self.motor.heat = 0.0

    def extra(self):
        self.motor.heat += 1
        return 0.0


class SeesTheMotor(gym.ObservationWrapper):
    def __init__(self, env):
        super().__init__(env)
        self.motor = env.unwrapped.motor

    def observation(self, seen):
        return seen + self.motor.heat


class KeysByText(Walk):
    traps = {"7,0": 5.0}

    def extra(self):
        return self.traps.get(f"{int(self.x)},0", 0.0)


class Wind(NamedTuple):
    chance: float

    def gust(self):
        return float(random.random() < self.chance)


class DrawsOutOfSight(Walk):
    wind = Wind(1e-6)

    def extra(self):
        return self.wind.gust()


class Weather(enum.Enum):
    CALM, STORM = "calm", "storm"


class DrawsAMode(Walk):
    modes = ("calm", "storm")

    def begin(self):
        self.mode = self.modes[self.np_random.integers(2)]

    def extra(self):
        return 5.0 if self.mode == self.modes[1] and self.x > LATE else 0.0


class DrawsAnEnum(DrawsAMode):
    modes = tuple(Weather)


class DrawsNone(DrawsAMode):
    modes = (None, 1.0)


class DrawsAGlobal(Walk):
    def begin(self):
        global GOAL
        GOAL = self.np_random.uniform(0, 1)

    def extra(self):
        return GOAL if self.x > LATE else 0.0


class WearsOut(Walk):
    """Its reset cannot be traced, and leaves `wear` alone."""

    def __init__(self):
        self.wear = 0.0

    def begin(self):
        while self.x < 0.5:
            self.x = self.np_random.uniform(0, 1)

    def extra(self):
        self.wear += 0.01 * (self.x > LATE)
        return -self.wear


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (CountsOnTheClass, "CountsOnTheClass.steps is changed"),
        (SharesAnArray, "wear belongs to the class"),
        (KeepsAView, "both and first are one"),
        (ResetWritesThroughAnAlias, "goal and task are one"),
        (StartsAsARow, "place and a row of a table are one"),
        (KeepsAMethod, "motor and .*loss.* are one"),
        (lambda: SeesTheMotor(Heats()), "motor and motor are one"),
        (lambda: FrameStackObservation(Reuses(), 2), "return a copy"),
        (KeysByText, "text made from the state"),
        (DrawsOutOfSight, "draws random numbers"),
        (DrawsAMode, "self.mode"),
        (DrawsAnEnum, "self.mode"),
        (DrawsNone, "self.mode"),
        (DrawsAGlobal, "GOAL"),
        (WearsOut, "range of 'wear'"),
    ],
)
def test_what_the_model_cannot_follow_is_named(make, cause):
    with pytest.raises(VerifiedRLError, match=cause) as caught:
        prepare(policy, make(), initial={"x": 0.0})
    assert "\n" not in str(caught.value)
    assert CountsOnTheClass.steps == 0
