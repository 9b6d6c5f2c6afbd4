"""The method "auto": gives every search that can decide the spec a turn, in ever longer rounds."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable

from verified_rl.bounds.flow import Status
from verified_rl.loop.ranges import hull
from verified_rl.result import Counterexample, Verdict
from verified_rl.search import exact
from verified_rl.search.boxes import explore_boxes
from verified_rl.search.budget import WORK_PER_SECOND, Budget
from verified_rl.search.cells import CellSearch
from verified_rl.search.chatter import through_chatter
from verified_rl.search.crews import Crew
from verified_rl.search.falsify import Falsifier
from verified_rl.search.findings import Finding
from verified_rl.search.lasso import lasso
from verified_rl.search.options import Options
from verified_rl.search.paper_invariants import paper_invariants
from verified_rl.search.problem import Problem
from verified_rl.search.replay import may_fail_endlessly

_FIRST_ROUND = 0.04 * WORK_PER_SECOND
_LONGEST_TURN = 4 * WORK_PER_SECOND  # of the cells, between two of the falsifier
_SIDE_SHARE = 0.04  # of a round, for each other search, while the cells make headway
_FEW_BINARIES, _MOST_BINARIES = 80, 400
_WORTHWHILE_SHARE = 0.03
_GROUP_DEPTHS = (0, 2, 4)


class Portfolio:
    def __init__(self, problem: Problem, options: Options, budget: Budget, crew: Crew) -> None:
        self._problem, self._options, self._budget, self._crew = problem, options, budget, crew
        self._falsifier = Falsifier(problem, options.seeds)
        self.cells = CellSearch(problem, crew)
        self._horizon = -1
        self._ahead: CellSearch | None = None
        self._exact_assumptions: tuple[str, ...] = ()
        self._exact_parts = 0
        self._doubt = ""
        # Where every violation is finite, the falsifier finds all that a lasso would.
        self._given_up: set[object] = set() if may_fail_endlessly(problem.spec.formula) else {"lasso"}

    def run(self) -> Finding:
        found = self._falsify(1)
        work = _FIRST_ROUND
        while not (found or self._budget.exhausted):
            spent, found = self._budget.spent, self._round(work)
            if self._budget.spent - spent < 0.01 * work or self._is_hopeless(work):
                break
            work *= 2
        if found and found.verdict == Verdict.VIOLATED:
            self._measure_share()
        found = found or Finding(Verdict.UNKNOWN, "auto", self._reason(), assumptions=self._exact_assumptions)
        horizon = max(found.proven_horizon, self._horizon, self.cells.proven_horizon)
        return dataclasses.replace(found, proven_horizon=horizon)

    def _round(self, work: float) -> Finding | None:
        cells, problem, solver = self.cells, self._problem, self._options.solver
        share, stuck, before = cells.tally.share, cells.stuck, cells.work
        turns = max(1, int(work // _LONGEST_TURN))
        for _ in range(turns):
            cells.run(self._budget, work / turns, self._options.progress)
            if found := self._proof() or self._falsify(max(_SIDE_SHARE * work / turns, min(work, 5000) / 3)):
                return found
        work = max(work, cells.work - before)  # one long attempt must not starve the others
        gained = (cells.tally.share - share) / (1 - share)
        is_stalled = cells.is_over or (cells.stuck > stuck and gained < 0.25)
        side = work * (1 if is_stalled else _SIDE_SHARE if gained > 0.02 else 4 * _SIDE_SHARE)
        if (is_stalled or gained <= 0.02) and (found := self._falsify(side / 2 if is_stalled else side)):
            return found
        if problem.spec.horizon is not None:
            if "whole" not in self._given_up and self._is_small:
                found = self._solve_whole(2 * work)
            else:
                found = self._solve_exactly(4 * side if is_stalled else side)
        else:
            found = (
                self._try("boxes", side / 2, lambda budget: explore_boxes(problem, budget))
                or self._try("lasso", side / 4, lambda budget: lasso(problem, budget, solver))
                or self._try("invariant", side / 4, lambda budget: paper_invariants(problem, budget, solver))
                or self._try("bpmc", side / 4, lambda budget: exact.deepen(problem, budget, "affine", solver))
            )
        is_late = work >= 4 * _FIRST_ROUND
        if not found and (cells.forks or (is_late and problem.spec.horizon is None)):
            turn = max(work, _LONGEST_TURN) if is_late else 2 * work
            found = self._try("chatter", turn, functools.partial(through_chatter, problem))
        if not found and is_late:
            self._push_horizon(work / 2 if cells.tally.share == 0 else min(side, work / 4))
        return found

    def _measure_share(self) -> None:
        """Unless told how long, go on in ever longer rounds for as long as each adds much to the share."""
        cells, given = self.cells, self._options.measure_share
        cells.refutes = True
        work = max(cells.work, _FIRST_ROUND / 4) if given is None else given
        while work > 0 and not self._budget.exhausted:
            share, portion = cells.tally.share, self._budget.portion(work)
            cells.run(portion, work, self._options.progress)
            work = 2 * work if given is None and cells.tally.share - share >= _WORTHWHILE_SHARE else 0

    def _is_hopeless(self, work: float) -> bool:
        """Whether only the falsifier is left, and has had its chance."""
        return self.cells.is_over and "whole" in self._given_up and work >= WORK_PER_SECOND

    def _proof(self) -> Finding | None:
        if not self.cells.is_proven:
            return None
        invariants = self.cells.invariants
        method = "affine" + "+invariant" * bool(invariants) + "+rmilp" * bool(self._exact_parts)
        return Finding(Verdict.HOLDS, method, assumptions=self._exact_assumptions, invariants=invariants)

    def _falsify(self, work: float) -> Finding | None:
        run: Counterexample | None = self._falsifier.run(
            self._budget.portion(work), list(self.cells.suspects)
        )
        return Finding(Verdict.VIOLATED, "falsifier", counterexample=run) if run else None

    def _try(
        self, name: object, work: float, search: Callable[[Budget], Finding], within: Budget | None = None
    ) -> Finding | None:
        """A search starts afresh each time, until it gives up with work to spare."""
        if name in self._given_up or self._budget.exhausted or work < _FIRST_ROUND / 4:
            return None
        portion = (within or self._budget).portion(work)
        finding = search(portion)
        if not isinstance(name, tuple):
            self._horizon = max(self._horizon, finding.proven_horizon)
        if finding.verdict != Verdict.UNKNOWN:
            return finding
        if portion.is_mostly_unspent and portion.seconds_left > 0:
            self._given_up.add(name)
            self._doubt = finding.reason if name == "whole" else self._doubt
        return None

    def _solve_exactly(self, work: float) -> Finding | None:
        """Hand the MILP what is open: in one box if that leaves few binaries, else in several."""
        problem, cells, solver = self._problem, self.cells, self._options.solver
        if work < _FIRST_ROUND / 4 or self._budget.exhausted:
            return None
        most = int(_MOST_BINARIES * (work / WORK_PER_SECOND) ** 0.5)
        for depth in _GROUP_DEPTHS if not (cells.is_over or cells.tally.failures) else ():
            groups = cells.groups(depth)
            portion = self._budget.portion(work)
            if exact.binaries(problem, next(iter(groups.values())), portion, most) > most:
                continue
            for path, box in groups.items():
                decide = functools.partial(exact.decide, problem, bounds="affine", solver=solver, box=box)
                found = self._try((box[0].tobytes(), box[1].tobytes()), portion.work_left, decide, portion)
                if found and found.verdict == Verdict.VIOLATED:
                    return dataclasses.replace(found, proven_horizon=-1)  # its own is that of one box
                if found:
                    cells.take_as_proven(path, depth)
                    self._exact_assumptions = tuple(
                        dict.fromkeys(self._exact_assumptions + found.assumptions)
                    )
                    self._exact_parts += 1
            return self._proof()
        if cells.tally.failures or (cells.stuck and self._has_binaries_up_to(2 * most)):
            return self._solve_whole(work)
        return None

    @functools.cached_property
    def _is_small(self) -> bool:
        return self._has_binaries_up_to(_FEW_BINARIES)

    def _has_binaries_up_to(self, most: int) -> bool:
        whole, portion = hull(self._problem.system.initial.values()), self._budget.portion(25 * most)
        return exact.binaries(self._problem, whole, portion, most) <= most

    def _solve_whole(self, work: float) -> Finding | None:
        problem, solver = self._problem, self._options.solver
        return self._try("whole", work, lambda budget: exact.decide(problem, budget, "affine", solver))

    def _push_horizon(self, work: float) -> None:
        """Prove that nothing goes wrong for a while, so that unknown has something to say."""
        portion, end = self._budget.portion(work), self._problem.spec.horizon
        while not portion.exhausted:
            known = max(self._horizon, self.cells.proven_horizon)
            if self._ahead is None or self._ahead.end <= known:
                target = known + 2 + known // 3
                if (end is not None and target >= end) or target > 10_000:
                    return
                self._ahead = CellSearch(self._problem, self._crew, horizon=target)
            self._ahead.run(portion, portion.work_left)
            self._horizon = max(self._horizon, self._ahead.proven_horizon)
            if not self._ahead.is_proven:
                return

    def _reason(self) -> str:
        cells, plant = self.cells, self._problem.system.plant
        limit = "time-out" if self._options.budget is None else "budget"
        status, step = cells.failure or (Status.PAUSED, 0)
        if cells.lost:
            return "a worker died, and its part of the initial set is unproven; run it again"
        if status == Status.UNDEFINED:
            cause = plant.undefined_when or "a value may overflow or be NaN"
            return f"by step {max(step, 0)} {cause}; shorten the horizon or narrow the initial set"
        if self._doubt:
            return self._doubt
        if status == Status.TOO_DEEP and self._problem.spec.horizon is None:
            return (
                f"runs were followed for {step:,} steps, but no invariant was found that holds them; "
                "give the spec a horizon, as in G[0,100]"
            )
        if cells.stuck or cells.is_over:
            return (
                f"even from single points the bounds are too loose by step {max(step, 0)}, and no "
                "counterexample was found; shorten the horizon, narrow the noise or move the bound a little"
            )
        return f"the {limit} ended first; raise it, shorten the horizon or narrow the initial set"
