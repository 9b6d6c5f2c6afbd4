"""The kernel can be stopped soon, however long a step or a move of the monitor takes."""

import itertools
import math

import numpy as np
import pytest

from tests.search.toys import drift, pose, toy
from verified_rl.bounds import affine, watch
from verified_rl.bounds.flow import Status
from verified_rl.logic.monitor import Monitor
from verified_rl.loop.ranges import hull


def begun(problem, steps):
    loop, (low, high) = affine.loop_of(problem), hull(problem.system.initial.values())
    watcher = watch.Watcher(Monitor(problem.spec), loop.strict, len(loop.step.state))
    flow = affine.Flow(loop, affine.Effort(len(low), 32), watcher, loop.step.state.copy())
    return flow, flow.begin(
        low, high, np.arange(len(low)), step=-1, last_step=steps, recorded_steps=steps + 1
    )


def folds(count, spec):
    def step(s, w):
        xs = list(s)
        return {f"x{i}": np.where(x + xs[i - 1] / 4 > 0, x - 0.5, x + 0.4) for i, x in enumerate(xs)}

    return pose(toy(step, {f"x{i}": (-1, 1) for i in range(count)}), spec)


def test_a_step_of_many_forks_can_be_stopped():
    flow, _ = begun(folds(24, "G[0,2] x0 <= 9"), 2)
    assert flow.run(math.inf, lambda: flow.job["work"] > 1) == Status.PAUSED
    assert flow.job["work"] < 20
    assert flow.first_open_step == 0


@pytest.mark.parametrize("spec", ["G[0,3] x0 <= 9", "G[0,2] (x0 > 0 -> X x1 < 9)", "X[3] x0 <= 0"])
def test_pauses_within_a_step_change_nothing(spec, monkeypatch):
    def outcome():
        flow, tube = begun(folds(3, spec), 3)
        status = flow.run(math.inf)
        assert flow.job["forks"] > 3
        return status, flow.job["work"], flow.first_open_step, tube.tolist(), flow.influence.tolist()

    unpaused = outcome()
    monkeypatch.setattr(affine, "_SECONDS_BETWEEN_PAUSES", 0)
    assert outcome() == unpaused


def test_a_slow_monitor_is_not_read_ahead(monkeypatch):
    flow, _ = begun(pose(drift(0.0), "G[0,100] x <= 1"), 100)
    monkeypatch.setattr(watch, "monotonic", itertools.count().__next__)
    flow.run(3)
    assert np.count_nonzero(flow.watcher.watch.moves >= 0) == 2
    assert flow.run(math.inf) == Status.DONE
