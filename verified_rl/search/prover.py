"""One worker's part of branch and bound: proves a piece of the initial set, or cuts it up."""

from __future__ import annotations

import heapq
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from verified_rl.bounds.affine import Effort, Flow, Loop, primary_count, usual_symbols, widest_dimensions
from verified_rl.bounds.flow import Forking, Status
from verified_rl.bounds.watch import Watcher
from verified_rl.logic.monitor import monitor_of
from verified_rl.loop.ranges import hull
from verified_rl.result import Verdict
from verified_rl.search.piece import Cutter, Piece
from verified_rl.search.tasks import TUBE_STEPS, Attempt, Failure, Goal, Report, Task

_WORK_PER_ATTEMPT = 5  # that of the Python around the kernel
_MOST_PATIENCE = 1e7


class Prover:
    def __init__(self, goal: Goal, should_stop: Callable[[], bool]) -> None:
        self.goal, self.should_stop = goal, should_stop
        self._cutter = Cutter(goal.ranges)
        self._efforts = efforts_for(goal.loop, primary_count(*hull(goal.ranges)))
        self._flows: dict[tuple[int, bool], Flow] = {}
        self._watchers: dict[bool, Watcher] = {}
        self._has_noise = bool((goal.loop.noise[0] < goal.loop.noise[1]).any())

    def work(self, task: Task) -> Report:
        report = Report(open=[task.piece])
        while report.open and not report.deep and not self.should_stop():
            for piece in self._take_on(heapq.heappop(report.open), task, report):
                heapq.heappush(report.open, piece)
            if report.work >= task.allowance:
                break
        return report

    def _take_on(self, piece: Piece, task: Task, report: Report) -> Sequence[Piece]:
        """File the piece in the report, or give what takes its place."""
        attempt = self._attempt(piece, task, report)
        piece = piece._replace(horizon=max(piece.horizon, attempt.horizon))
        if attempt.status in (Status.PAUSED, Status.CROWDED) and report.work < task.limit:
            joined = self._attempt(piece, task, report, forks=False)  # one loose path in place of many
            piece = piece._replace(horizon=max(piece.horizon, joined.horizon))
            attempt = joined if joined.status == Status.DONE else attempt
        job = attempt.job
        if attempt.status == Status.DONE:
            report.add_proof(piece, attempt)
            return ()
        if report.work >= task.limit or self.should_stop():
            return (piece,)
        report.failure = Failure(attempt.status, int(job["step"]))
        halves = self._cutter.halves(piece, attempt.influence)
        if attempt.status == Status.TOO_DEEP:
            is_loose = bool(task.tails) or job["longest_blind"] > 8 or piece.last_step >= 4096
            self._look_further(piece, halves if is_loose else (), report)
            return ()
        if attempt.status == Status.PAUSED and piece.patience < _MOST_PATIENCE:
            patience = piece.patience * (4 if not halves else 1.2 if self._forks_idly(job) else 2)
            return [each._replace(patience=patience) for each in halves or [piece]]
        may_be_broken = task.refutes and attempt.status == Status.UNPROVEN
        if may_be_broken and self._attempt(piece, task, report, negated=True).status == Status.DONE:
            report.settled.append((piece, Verdict.VIOLATED))
            return ()
        if not halves or (self._is_due_for_probe(piece) and not self._centre_holds(piece, task, report)):
            if piece.level + 1 < len(self._efforts) and not (task.refutes and halves and piece.depth):
                return (piece._replace(level=piece.level + 1),)
            report.stuck += 1
        if not halves:
            report.settled.append((piece, Verdict.UNKNOWN))
        return halves

    def _look_further(self, piece: Piece, halves: Sequence[Piece], report: Report) -> None:
        last_step = min(int(piece.last_step * (1.5 if halves else 4)), self.goal.end)
        if halves or last_step > piece.last_step:
            report.deep = piece, [each._replace(last_step=last_step) for each in halves or [piece]]
        else:
            report.settled.append((piece, Verdict.UNKNOWN))

    def _forks_idly(self, job: Any) -> bool:
        """Whether paths multiply because the bounds are loose, which cutting mends."""
        return not self._has_noise and bool(job["idle"] > 0.3 * job["forks"])

    def _is_due_for_probe(self, piece: Piece) -> bool:
        period = 2 * self._efforts[0].primary + 2
        return piece.depth % period == 0 and (self._has_noise or piece.depth > 0)

    def _centre_holds(self, piece: Piece, task: Task, report: Report) -> bool:
        """If it does not, no cutting will do without more effort."""
        centre = self._cutter.centre(piece)
        status = self._attempt(piece._replace(low=centre, high=centre), task, report).status
        return status in (Status.DONE, Status.TOO_DEEP)

    def _attempt(
        self, piece: Piece, task: Task, report: Report, *, negated: bool = False, forks: bool = True
    ) -> Attempt:
        flow = self._flow(piece.level, negated)
        flow.watcher.use(task.tails)
        primary = widest_dimensions(self._cutter.relative_widths(piece), self._efforts[0].primary)
        recorded = min(piece.last_step + 1, TUBE_STEPS)
        tube = flow.begin(
            piece.low, piece.high, primary, step=-1, last_step=piece.last_step, recorded_steps=recorded
        )
        flow.job["terminated"] = self.goal.loop.terminated
        flow.job["stops_at_last_step"] = self.goal.horizon is None
        # Some pieces go on however swamped they are, and so teach the others how long to wait.
        if piece.depth > 2 and piece.path % 23 and (piece.low < piece.high).any():
            flow.job["most_blind"] = 3 + 1.5 * max(task.longest_blind, report.longest_blind)
        flow.job["horizon"] = self.goal.end
        if not forks:
            flow.job["forking"] = Forking.NEVER
        status = self._run(flow, piece, (task.limit - report.work) / flow.work_per_step)
        report.attempts += 1
        report.forks += int(flow.job["forks"])
        report.steps += int(flow.job["work"])
        report.work += _WORK_PER_ATTEMPT + flow.job["work"] * flow.work_per_step
        influence = np.zeros(len(piece.low))
        influence[primary] = flow.influence[: len(primary)]
        return Attempt(status, flow.job.copy(), flow.first_open_step - 1, influence, tube)

    def _run(self, flow: Flow, piece: Piece, most: float) -> Status:
        steps = piece.patience * (piece.last_step + 2)
        for stage in (steps / 32, steps / 8, steps / 2, steps, 16 * steps):
            status = flow.run(min(max(stage, 64), most), self.should_stop)
            is_loose = self._forks_idly(flow.job) and flow.job["idle"] > 8 * piece.patience
            if status != Status.PAUSED or is_loose or (stage == steps and flow.progress < 1 / 8):
                break
        return status

    def _flow(self, level: int, negated: bool) -> Flow:
        loop, spec = self.goal.loop, self.goal.spec
        if negated not in self._watchers:
            monitor = monitor_of(spec.negated() if negated else spec)
            self._watchers[negated] = Watcher(monitor, loop.strict, len(loop.step.state))
        if (level, negated) not in self._flows:
            named = loop.step.state[: loop.named].copy()
            self._flows[level, negated] = Flow(loop, self._efforts[level], self._watchers[negated], named)
        return self._flows[level, negated]


def efforts_for(loop: Loop, primary: int) -> list[Effort]:
    """From the cheapest up."""
    symbols = usual_symbols(loop)
    efforts = [Effort(primary, symbols), Effort(primary, 4 * symbols)]
    if len(loop.step.choices):
        efforts.append(Effort(primary, symbols, Forking.ALWAYS))
    return efforts
