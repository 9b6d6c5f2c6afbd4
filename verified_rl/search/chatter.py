"""Proves bang-bang loops over long horizons, where the sequences of actions are too many to follow.

Each switch is relaxed, so all runs stay in one zonotope. After every stretch of steps that is enclosed in
one of fewer generators. A zonotope that comes back into itself is an invariant.
"""

from __future__ import annotations

import numpy as np

from verified_rl.arrays import Floats
from verified_rl.bounds.affine import Effort, Flow, loop_of, primary_count, widest_dimensions
from verified_rl.bounds.flow import Forking, Status
from verified_rl.bounds.watch import Watcher
from verified_rl.bounds.zonotopes import Enclosure
from verified_rl.logic.letters import labels_between
from verified_rl.logic.monitor import monitor_of
from verified_rl.loop.ranges import hull
from verified_rl.result import Invariant, Verdict
from verified_rl.search.budget import Budget
from verified_rl.search.findings import Finding
from verified_rl.search.problem import Problem

_METHOD = "zonotope"
_STRETCH = 128
_SLICES = 4  # of each zonotope: the narrower, the nearer to linear the policy is on it
_MOST_VARIABLES = 12
_MOST_STRETCHES = 48
_WORK_PER_GENERATOR = 2


def through_chatter(problem: Problem, budget: Budget) -> Finding:
    if len(problem.system.state_names) > _MOST_VARIABLES:
        return Finding(Verdict.UNKNOWN, _METHOD)
    return _Search(problem, budget).run()


class _Search:
    def __init__(self, problem: Problem, budget: Budget) -> None:
        self._problem, self._budget, self._monitor = problem, budget, monitor_of(problem.spec)
        loop, size = loop_of(problem), len(problem.system.state_names)
        low, high = hull(problem.system.initial.values())
        effort = Effort(primary_count(low, high), (_STRETCH + 20) * (size + 2), Forking.RELAXED, negligible=0)
        self._flow = Flow(loop, effort, Watcher(self._monitor, loop.strict, size), loop.step.checks.copy())
        primary = widest_dimensions(high - low, effort.primary)
        self._flow.begin(low, high, primary, step=-1, last_step=_STRETCH + 1, recorded_steps=0)

    def run(self) -> Finding:
        status = self._follow(_STRETCH + 1)
        if status != Status.PAUSED:
            return self._finding(status == Status.DONE, self._flow.first_open_step)
        first, state = self._flow.zonotope()
        images, around = [first], None
        for stretch in range(1, _MOST_STRETCHES):
            if not any(image.generators.any() for image in images):
                break
            around = Enclosure(images, around)
            self._budget.spend(_WORK_PER_GENERATOR * sum(image.generators.shape[1] for image in images))
            images, states, tubes = [], set(), []
            for part in around.slices(_SLICES):
                tubes.append(self._flow.begin_in_zonotope(part, state, steps=_STRETCH))
                status = self._follow(_STRETCH)
                if status == Status.PAUSED:
                    image, after = self._flow.zonotope()
                    images.append(image)
                    states.add(after)
                elif status != Status.DONE:
                    return self._finding(False, stretch * _STRETCH)
            if len(states) != 1:
                return self._finding(not states, (stretch + 1) * _STRETCH)
            if len(images) == len(tubes) and around.holds(images):
                if self._holds_for_ever(state, np.array(tubes)):
                    box = dict(zip(self._problem.system.state_names, around.ranges(), strict=True))
                    return Finding(Verdict.HOLDS, _METHOD, invariants=(Invariant(box, _STRETCH, _METHOD),))
                if self._problem.spec.horizon is None:
                    break
            state = states.pop()
        return self._finding(False, stretch * _STRETCH)

    def _follow(self, steps: int) -> Status:
        """PAUSED only after all the steps."""
        flow = self._flow
        status = flow.run(steps, lambda: self._budget.exhausted)
        self._budget.spend(flow.job["work"] * flow.work_per_step)
        return Status.CROWDED if status == Status.PAUSED and flow.job["work"] < steps else status

    def _holds_for_ever(self, state: int, tubes: Floats) -> bool:
        labels = labels_between(tubes[:, :, 0].min(axis=0), tubes[:, :, 1].max(axis=0), self._problem.strict)
        return self._monitor.holds_on_loop(state, labels)

    def _finding(self, proven: bool, steps: int) -> Finding:
        return Finding(Verdict.HOLDS if proven else Verdict.UNKNOWN, _METHOD, proven_horizon=steps - 1)
