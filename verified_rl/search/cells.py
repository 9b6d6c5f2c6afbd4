"""Branch and bound over the initial set, largest piece first.

Reports are read in the order in which their tasks were given out. So the search goes the same way
however fast each worker is.
"""

from __future__ import annotations

import heapq
import uuid
from collections import deque
from collections.abc import Callable

import numpy as np

from verified_rl.arrays import Floats
from verified_rl.bounds.affine import loop_of
from verified_rl.bounds.interval import Bounds
from verified_rl.result import Invariant, Verdict
from verified_rl.search.budget import Budget
from verified_rl.search.crews import Crew
from verified_rl.search.havens import Havens
from verified_rl.search.piece import Piece
from verified_rl.search.problem import Problem
from verified_rl.search.tally import Tally
from verified_rl.search.tasks import TUBE_STEPS, Failure, Goal, Report, Task, joined_tubes

_FIRST_LOOK = 256  # steps that are followed of a longer spec, before an invariant is sought
_WORTH_AN_INVARIANT = 64  # steps
_LARGEST_ALLOWANCE = 2_000
_MOST_WAITING = 50_000
_MOST_SUSPECTS = 32


class CellSearch:
    def __init__(self, problem: Problem, crew: Crew, horizon: int | None = None) -> None:
        """With a `horizon`, it proves only that no run breaks the spec by that step."""
        self._problem, self._crew = problem, crew
        ranges = list(problem.system.initial.values())
        self._goal = Goal(loop_of(problem), ranges, problem.spec, horizon, uuid.uuid4().hex)
        self.end = self._goal.end
        is_near = horizon is not None or self.end <= 4 * _FIRST_LOOK
        self._waiting = [Piece.whole(ranges, self.end if is_near else _FIRST_LOOK)]
        self._running: deque[tuple[Piece, Callable[[], Report]]] = deque()
        self._longest_blind = 0
        self._havens = Havens(problem)
        self._seeks_haven_first = horizon is None and self.end >= _WORTH_AN_INVARIANT
        self._entered, self._first_entry = 0, TUBE_STEPS
        self._tube: Floats | None = None
        self._has_unfollowed_proofs = False
        self.tally = Tally(problem.system)
        self.suspects: deque[Bounds] = deque(maxlen=_MOST_SUSPECTS)
        """The latest boxes that were left unproven."""
        self.refutes = False
        self.failure: Failure | None = None
        self.lost = False
        self.stuck = self.attempts = self.steps = self.forks = 0
        self.work = 0.0

    @property
    def open(self) -> list[Piece]:
        return [*self._waiting, *(piece for piece, _ in self._running)]

    @property
    def is_over(self) -> bool:
        return not self._waiting and not self._running

    @property
    def is_proven(self) -> bool:
        return self.is_over and self.tally.failures == 0

    @property
    def proven_horizon(self) -> int:
        return int(min([self.tally.horizon, self.end, *(piece.horizon for piece in self.open)]))

    @property
    def invariants(self) -> tuple[Invariant, ...]:
        return self._havens.described(self._entered)

    @property
    def tube(self) -> Floats | None:
        """Around the runs from every proven piece, so there is none once another method has proven some."""
        if self._tube is None or self._has_unfollowed_proofs:
            return None
        return self._havens.extended(self._tube, self._entered, self._first_entry)

    def run(self, budget: Budget, work: float, progress: Callable[[float], None] | None = None) -> None:
        """Give out tasks until about so much `work` is done. Some may be left running."""
        if self._seeks_haven_first and not budget.exhausted:
            self._seeks_haven_first = False
            self._havens.seek(self._waiting[0], budget, up_front=True)
        enough, running = self.work + work, self._running
        while budget.work_left > 0 and (self.work < enough or budget.exhausted):
            while self._waiting and len(running) < self._crew.window and not budget.exhausted:
                allowance = min(self.work / (4 * self._crew.window), _LARGEST_ALLOWANCE)
                limits = allowance, budget.work_left, self.refutes, self._longest_blind
                task = Task(self._next(), self._havens.tails, *limits)
                running.append((task.piece, self._crew.submit(self._goal, task)))
            if not running:
                break
            self._read(running.popleft()[1](), budget)
            if progress:
                progress(self.tally.share)

    def groups(self, depth: int) -> dict[int, Bounds]:
        """The open pieces' hulls, by their ancestor at `depth`."""
        members: dict[int, list[Piece]] = {}
        for piece in self.open:
            members.setdefault(piece.ancestor(depth), []).append(piece)
        return {
            path: (
                np.min([each.low for each in group], axis=0),
                np.max([each.high for each in group], axis=0),
            )
            for path, group in sorted(members.items())
        }

    def take_as_proven(self, path: int, depth: int) -> None:
        """Another method has proven one of `groups(depth)`."""
        self._has_unfollowed_proofs = True
        for piece in self.open:
            if piece.ancestor(depth) == path:
                self.tally.add(piece, Verdict.HOLDS)
        self._running = deque(each for each in self._running if each[0].ancestor(depth) != path)
        self._waiting = [piece for piece in self._waiting if piece.ancestor(depth) != path]
        heapq.heapify(self._waiting)

    def _next(self) -> Piece:
        """A heap's last entry is small, so taking it goes depth first, which keeps memory flat."""
        return self._waiting.pop() if len(self._waiting) > _MOST_WAITING else heapq.heappop(self._waiting)

    def _read(self, report: Report, budget: Budget) -> None:
        budget.spend(report.work)
        self.work += report.work
        self.steps += report.steps
        self.attempts += report.attempts
        self.forks += report.forks
        self.stuck += report.stuck
        self._longest_blind = max(self._longest_blind, report.longest_blind)
        self.lost |= report.lost
        self.failure = report.failure or self.failure
        self._entered |= report.entered
        self._first_entry = min(self._first_entry, report.first_entry)
        if report.tube is not None:
            self._tube = joined_tubes(self._tube, report.tube)
        for piece, verdict in report.settled:
            self.tally.add(piece, verdict)
            if verdict == Verdict.UNKNOWN:
                self.suspects.append((piece.low, piece.high))
        pieces = report.open
        if report.deep:
            before, (piece, instead) = budget.spent, report.deep
            pieces += [piece] if self._havens.seek(piece, budget) else instead
            self.work += budget.spent - before
        for piece in pieces:
            heapq.heappush(self._waiting, piece)
        self.suspects.extend((piece.low, piece.high) for piece in pieces[-2:])
