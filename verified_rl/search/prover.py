"""One worker's part of branch and bound: proves a piece of the initial set, or cuts it up."""

from __future__ import annotations

import heapq
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from verified_rl.arrays import Floats
from verified_rl.bounds.affine import Effort, Flow, Loop, primary_count, usual_symbols, widest_dimensions
from verified_rl.bounds.flow import Forking, Status
from verified_rl.bounds.watch import Tail, Watcher
from verified_rl.logic.monitor import monitor_of
from verified_rl.logic.spec import Spec
from verified_rl.loop.ranges import Range, hull
from verified_rl.result import Verdict
from verified_rl.search.piece import Cutter, Piece

TUBE_STEPS = 501
_WORK_PER_ATTEMPT = 5  # that of the Python around the kernel
_MOST_PATIENCE = 1e7
_LONGEST_LOOK = 1 << 24


class Goal(NamedTuple):
    """What is the same for all pieces. It can be sent to another machine."""

    loop: Loop
    ranges: Sequence[Range]
    spec: Spec
    horizon: int | None
    """If given, it is enough that no run breaks the spec by this step."""
    search: str
    """Tells searches apart, so that no worker mistakes one's invariants for another's."""

    @property
    def end(self) -> int:
        """The last step that is ever looked at."""
        return next(each for each in (self.horizon, self.spec.horizon, _LONGEST_LOOK) if each is not None)


class Task(NamedTuple):
    piece: Piece
    tails: Sequence[Tail]
    allowance: float
    """The work after which no further attempt is begun."""
    limit: float
    """The work at which an attempt is given up."""
    refutes: bool
    """Whether to set aside the pieces from which every run breaks the spec."""
    longest_blind: int
    """The longest spell of swamped atoms that any proof has come through."""


class Failure(NamedTuple):
    status: Status
    step: int


@dataclass
class Report:
    """Every part of the task's piece is in exactly one of the first three fields."""

    settled: list[tuple[Piece, Verdict]] = field(default_factory=list)
    """Unknown for those that more work would not help."""
    open: list[Piece] = field(default_factory=list)
    deep: tuple[Piece, list[Piece]] | None = None
    """One whose runs went on undecided, and what takes its place unless an invariant is found for it."""
    tube: Floats | None = None
    longest_blind: int = 0
    entered: int = 0
    first_entry: int = TUBE_STEPS
    failure: Failure | None = None
    stuck: int = 0
    """How often not even a single point could be proven."""
    lost: bool = False
    """Whether the worker died."""
    work: float = 0.0
    steps: int = 0
    attempts: int = 0
    forks: int = 0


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
        flow, tube, status = self._attempt(piece, task, report)
        if status == Status.DONE:
            report.settled.append((piece, Verdict.HOLDS))
            report.longest_blind = max(report.longest_blind, int(flow.job["longest_blind"]))
            report.tube = joined_tubes(report.tube, tube)
            if flow.job["entered"]:
                report.entered |= int(flow.job["entered"])
                report.first_entry = min(report.first_entry, int(flow.job["first_entry"]))
            return ()
        piece = piece._replace(horizon=max(piece.horizon, flow.first_open_step - 1))
        if report.work >= task.limit or self.should_stop():
            return (piece,)
        report.failure = Failure(status, int(flow.job["step"]))
        influence = np.zeros(len(piece.low))
        influence[flow.primary] = flow.influence[: len(flow.primary)]
        halves = self._cutter.halves(piece, influence)
        if status == Status.TOO_DEEP:
            is_loose = bool(task.tails) or flow.job["longest_blind"] > 8 or piece.last_step >= 4096
            parts = halves if is_loose else ()
            last_step = min(int(piece.last_step * (1.5 if parts else 4)), self.goal.end)
            if parts or last_step > piece.last_step:
                report.deep = piece, [each._replace(last_step=last_step) for each in parts or [piece]]
            else:
                report.settled.append((piece, Verdict.UNKNOWN))
            return ()
        if status == Status.PAUSED and piece.patience < _MOST_PATIENCE:
            patience = piece.patience * (4 if not halves else 1.1 if _forks_idly(flow) else 2)
            return [each._replace(patience=patience) for each in halves or [piece]]
        if task.refutes and self._attempt(piece, task, report, negated=True)[2] == Status.DONE:
            report.settled.append((piece, Verdict.VIOLATED))
            return ()
        if not halves or (self._is_due_for_probe(piece) and not self._centre_holds(piece, task, report)):
            if piece.level + 1 < len(self._efforts) and not (task.refutes and halves and piece.depth):
                return (piece._replace(level=piece.level + 1),)
            report.stuck += 1
        if not halves:
            report.settled.append((piece, Verdict.UNKNOWN))
        return halves

    def _is_due_for_probe(self, piece: Piece) -> bool:
        period = 2 * self._efforts[0].primary + 2
        return piece.depth % period == 0 and (self._has_noise or piece.depth > 0)

    def _centre_holds(self, piece: Piece, task: Task, report: Report) -> bool:
        """If it does not, no cutting will do without more effort."""
        centre = self._cutter.centre(piece)
        status = self._attempt(piece._replace(low=centre, high=centre), task, report)[2]
        return status in (Status.DONE, Status.TOO_DEEP)

    def _attempt(
        self, piece: Piece, task: Task, report: Report, *, negated: bool = False
    ) -> tuple[Flow, Floats, Status]:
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
        steps, most = piece.patience * (piece.last_step + 2), (task.limit - report.work) / flow.work_per_step
        status = flow.run(min(steps, most), self.should_stop)
        if status == Status.PAUSED and flow.progress > 1 / 8 and not _forks_idly(flow):  # cheaper to finish
            status = flow.run(min(16 * steps, most), self.should_stop)
        report.attempts += 1
        report.forks += int(flow.job["forks"])
        report.steps += int(flow.job["work"])
        report.work += _WORK_PER_ATTEMPT + flow.job["work"] * flow.work_per_step
        return flow, tube, status

    def _flow(self, level: int, negated: bool) -> Flow:
        loop, spec = self.goal.loop, self.goal.spec
        if negated not in self._watchers:
            monitor = monitor_of(spec.negated() if negated else spec)
            self._watchers[negated] = Watcher(monitor, loop.strict, len(loop.step.state))
        if (level, negated) not in self._flows:
            named = loop.step.state[: loop.named].copy()
            self._flows[level, negated] = Flow(loop, self._efforts[level], self._watchers[negated], named)
        return self._flows[level, negated]


def _forks_idly(flow: Flow) -> bool:
    """Whether its paths multiply because its bounds are loose, which cutting mends."""
    return bool(flow.job["idle"] > 0.3 * flow.job["forks"])


def efforts_for(loop: Loop, primary: int) -> list[Effort]:
    """From the cheapest up."""
    symbols = usual_symbols(loop)
    efforts = [Effort(primary, symbols), Effort(primary, 4 * symbols)]
    if len(loop.step.choices):
        efforts.append(Effort(primary, symbols, Forking.ALWAYS))
    return efforts


def joined_tubes(one: Floats | None, other: Floats) -> Floats:
    """It may reuse the memory of either."""
    if one is None:
        return other
    longer, shorter = (one, other) if len(one) >= len(other) else (other, one)
    common = longer[: len(shorter)]
    np.minimum(common[:, 0], shorter[:, 0], out=common[:, 0])
    np.maximum(common[:, 1], shorter[:, 1], out=common[:, 1])
    return longer
