"""Environments are traced as copies, and a copy no longer shares an array with a global."""

from types import SimpleNamespace

import gymnasium as gym
import numpy as np
import pytest

from tests.envs.test_hidden_effects import LATE, Walk, modelled, policy, real
from verified_rl.api import prepare
from verified_rl.errors import UnsupportedError

WEAR, START, LOG = np.zeros(2), np.zeros(1), []
LIMITS = {"late": LATE}
MOTOR = SimpleNamespace(heat=0.0)


class Wears(Walk):
    def __init__(self):
        self.wear = WEAR[:1]

    def begin(self):
        self.wear[:] = 0

    def extra(self):
        self.wear += 1
        return 5.0 * (self.worn() > LATE)

    def worn(self):
        return self.wear[0]


class ReadsTheGlobal(Wears):
    def worn(self):
        return WEAR[0]


class ReadsADefault(Wears):
    def worn(self, wear=WEAR):
        return wear[0]


class ReadsTheClass(Wears):
    shared = WEAR

    def worn(self):
        return self.shared[0]


class SeesTheGlobal(gym.ObservationWrapper):
    def observation(self, seen):
        return seen + (WEAR[0] > LATE)


class DrawsIntoAGlobal(Walk):
    def __init__(self):
        self.motor = MOTOR

    def begin(self):
        self.motor.heat = self.np_random.uniform(0, 1)

    def extra(self):
        return MOTOR.heat if self.x > LATE else 0.0


class LogsIntoAGlobal(Walk):
    def __init__(self):
        self.log = LOG

    def extra(self):
        self.log.append(1)
        return 5.0 * (len(LOG) > 1000)


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (ReadsTheGlobal, "wear and the global WEAR are one"),
        (ReadsADefault, "wear and a default argument of worn are one"),
        (ReadsTheClass, "wear and the class's shared are one"),
        (lambda: SeesTheGlobal(Wears()), "wear and the global WEAR are one"),
        (DrawsIntoAGlobal, "motor and the global MOTOR are one"),
        (LogsIntoAGlobal, "log and the global LOG are one"),
    ],
)
def test_a_second_name_outside_is_refused(make, cause):
    with pytest.raises(UnsupportedError, match=cause):
        prepare(policy, make())


class SharesConstants(Walk):
    def __init__(self):
        self.motor, self.place = SimpleNamespace(heat=0.0, limits=LIMITS), START

    def begin(self):
        self.motor.heat, self.place = 0.0, START.copy()

    def extra(self):
        self.motor.heat += 1
        self.place += 1
        return self.place[0] - START[0] if self.motor.heat > LIMITS["late"] else 0.0


@pytest.mark.parametrize("make", [Wears, SharesConstants])
def test_harmless_sharing_is_traced(make):
    assert modelled(make()) == pytest.approx([real(make())] * 2, abs=1e-3)
