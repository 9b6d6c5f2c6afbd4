"""The paper's bound propagation through time: one pass over the whole initial set."""

from __future__ import annotations

import dataclasses

import numpy as np

from verified_rl.bounds import interval
from verified_rl.bounds.affine import Effort, Flow, loop_of, primary_count, usual_symbols, widest_dimensions
from verified_rl.bounds.flow import Status
from verified_rl.bounds.watch import Watcher
from verified_rl.logic.letters import labels_between
from verified_rl.logic.monitor import Monitor, monitor_of
from verified_rl.loop.ranges import hull
from verified_rl.result import Verdict
from verified_rl.search.budget import Budget
from verified_rl.search.findings import Finding
from verified_rl.search.problem import Problem
from verified_rl.search.tasks import TUBE_STEPS

_UNBOUNDED_STEPS = 1000


def by_intervals(problem: Problem, budget: Budget) -> Finding:
    monitor, margins = monitor_of(problem.spec), problem.step.outputs["margins"]
    state, followed, tube = monitor.start, 0, []
    named = problem.step.inputs["state"][: len(problem.system.plant.state_names)]
    for low, high in interval.unroll(
        problem, *hull(problem.system.initial.values()), _last_step(problem) + 1
    ):
        state = monitor.advance(
            state, tuple(labels_between(low[margins], high[margins], problem.strict).tolist())
        )
        budget.spend(1 + len(low) / 300)
        if followed < TUBE_STEPS:
            tube.append((low[named], high[named]))
        if state <= Monitor.PROVEN or budget.exhausted:
            break
        followed += 1
    finding = _finding("interval", state == Monitor.PROVEN, state == Monitor.FAILED, followed)
    return dataclasses.replace(finding, tube=np.array(tube)) if state == Monitor.PROVEN else finding


def by_affine_forms(problem: Problem, budget: Budget) -> Finding:
    loop, (low, high) = loop_of(problem), hull(problem.system.initial.values())
    effort = Effort(primary_count(low, high), 4 * usual_symbols(loop))
    watcher = Watcher(monitor_of(problem.spec), loop.strict, len(loop.step.state))
    flow = Flow(loop, effort, watcher, np.zeros(0, np.int64))
    primary = widest_dimensions(high - low, effort.primary)
    flow.begin(low, high, primary, step=-1, last_step=_last_step(problem), recorded_steps=0)
    flow.job["terminated"], flow.job["stops_at_last_step"] = loop.terminated, True
    status = flow.run(budget.work_left / flow.work_per_step, lambda: budget.exhausted)
    budget.spend(flow.job["work"] * flow.work_per_step)
    failed = status not in (Status.PAUSED, Status.TOO_DEEP)
    return _finding("affine", status == Status.DONE, failed, flow.first_open_step)


def _last_step(problem: Problem) -> int:
    return _UNBOUNDED_STEPS if problem.spec.horizon is None else problem.spec.horizon


def _finding(method: str, proven: bool, failed: bool, followed: int) -> Finding:
    if proven:
        return Finding(Verdict.HOLDS, method)
    cause = "is too loose" if failed else "has not decided the spec"
    reason = f'one pass of {method} bounds {cause} after {followed:,} steps; use method="auto"'
    return Finding(Verdict.UNKNOWN, method, reason, proven_horizon=followed - 1)
