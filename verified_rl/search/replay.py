"""Turns a candidate into a counterexample, by running it on the real program."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np

from verified_rl.arrays import Floats, Truths
from verified_rl.bounds.interval import enclose
from verified_rl.bounds.watch import Tail
from verified_rl.graph.concrete import evaluate
from verified_rl.logic.formula import Formula, Until, subformulas
from verified_rl.loop.parts import RealPlant
from verified_rl.loop.ranges import Range
from verified_rl.loop.runs import Course, borrowed_plant, model_steps, named, real_steps, simulation_work
from verified_rl.loop.system import System
from verified_rl.result import Counterexample, Invariant
from verified_rl.search.budget import Budget
from verified_rl.search.findings import Candidate
from verified_rl.search.invariants import describe, invariant_around
from verified_rl.search.problem import Problem
from verified_rl.search.replay_record import GuardedRecord, Record

_WORK_OF_PREDICT = 20
_TIME_TO_SETTLE = 1200  # steps; halving takes 1,075 of them to reach an exact 0
_SETTLED = (1e-2, 1e-4, 0.0)
_LEAST_TRAP_WORK, _TRAP_WORK_PER_STEP = 5000, 50


def confirm(
    problem: Problem, candidate: Candidate, budget: Budget, loop: int | None = None
) -> Counterexample | None:
    """The candidate's run, if it starts in the initial set, keeps to the noise and surely breaks the spec.

    Past its last row the noise is held, or with `loop` it repeats from that row on.
    """
    course = _course_of(problem.system, candidate, loop)
    if course is None:
        return None
    with borrowed_plant(problem.system) as real:
        replay = _Replay(problem, course, real, budget)
        return replay.confirm(max(len(candidate.noise), 1), trusts_model=loop is not None)


def confirm_trapped(
    problem: Problem, candidate: Candidate, budget: Budget, trap: Invariant, labels: Truths
) -> Counterexample | None:
    """The same for a run that should fall into `trap`, where the rows of `labels` repeat under any noise."""
    course = _course_of(problem.system, candidate, None)
    if course is None:
        return None
    with borrowed_plant(problem.system) as real:
        return _Replay(problem, course, real, budget).into(trap, labels, len(candidate.noise))


def may_fail_endlessly(formula: Formula) -> bool:
    """Whether a run can break the formula though no prefix of it does."""
    return any(isinstance(each, Until) and each.high is None for each in subformulas(formula))


class _Replay:
    def __init__(self, problem: Problem, course: Course, real: RealPlant | None, budget: Budget) -> None:
        self._problem, self._course, self._real, self._budget = problem, course, real, budget
        self._is_endless = may_fail_endlessly(problem.spec.formula)
        self._replayed = real is not None and real.is_environment
        self._model_work = 0.3 + 8 * simulation_work(problem.system.step)

    def confirm(self, length: int, *, trusts_model: bool) -> Counterexample | None:
        """The model is far quicker than the real loop, so it goes first and says what to look for."""
        horizon, model = self._problem.spec.horizon, self._model()
        limit = length + min(length, _TIME_TO_SETTLE) + _TIME_TO_SETTLE * self._is_endless
        limit = limit if horizon is None else horizon + 1
        failing = self._until_failure(model, min(32, limit), limit)
        if failing is not None:
            return self._finite(failing + 1, min(limit, max(length, 2 * failing + 16)))
        if self._is_endless and (found := self._endless(model)):
            return found
        return (
            None
            if trusts_model or self._real is None
            else self._finite(min(length, limit), min(length, limit))
        )

    def _finite(self, expected: int, limit: int) -> Counterexample | None:
        run = self._run()
        failing = self._until_failure(run, expected, limit)
        return self._looped(run) if failing is None else run.counterexample(failing, replayed=self._replayed)

    def _until_failure(self, run: Record, length: int, limit: int) -> int | None:
        while True:
            run.extend(length, self._budget, to_repeat=self._is_endless)
            failing = run.failing_step()
            if failing is not None or len(run) < length or length >= limit:
                return failing
            length = min(2 * length, limit)

    def _endless(self, model: Record) -> Counterexample | None:
        if model.loop is None:
            half = len(model) // 2
            seems_to_fail = len(model) > 1 and model.fails_if_followed_by(half, model.labels[half:])
            return self._trapped(model) if seems_to_fail else None
        if not model.fails_on_loop():
            return None
        # A run that settles repeats only once rounding hides its motion. Its trap is the better evidence.
        ways = (
            (self._trapped, self._repeating) if _creeps_into_loop(model) else (self._repeating, self._trapped)
        )
        return next((found for way in ways if (found := way(model))), None)

    def _repeating(self, model: Record) -> Counterexample | None:
        run = self._run()
        run.extend(2 * len(model) + 16, self._budget, to_repeat=True)
        return self._looped(run)

    def _looped(self, run: Record) -> Counterexample | None:
        if not run.fails_on_loop():
            return None
        # Where the model is undefined, the real state may hold more than it shows, such as a contact's timer.
        state, noise = (run.state, run.state), (run.noise[-1], run.noise[-1])
        if not np.isfinite(enclose(self._problem.step, state=state, noise=noise)["next"]).all():
            return None
        return run.counterexample(len(run) - 1, replayed=self._replayed, loop=run.loop)

    def _trapped(self, model: Record) -> Counterexample | None:
        """A trap around an early state makes for a short replay; a late one is easier to prove."""
        if self._course.end < np.inf:
            return None
        budget, early = self._budget, self._model()
        work = _LEAST_TRAP_WORK + min(budget.work_left, _TRAP_WORK_PER_STEP * len(model))
        cycle, share = self._course.noise[self._course.loop :], Budget(budget.seconds_left, work, budget)

        def will_do(tail: Tail) -> bool:
            return early.fails_if_followed_by(len(early) - 1, tail.labels)

        for step in sorted({max(_settling_step(model, near), self._course.loop) for near in _SETTLED}):
            early.extend(step + 1, budget)
            if share.exhausted:
                break
            noise = cycle.min(axis=0), cycle.max(axis=0)
            if tail := invariant_around(self._problem, early.state, *noise, share.portion(work / 2), will_do):
                return self.into(describe(tail, self._problem.system), tail.labels, 2 * len(model) + 16)
        return None

    def into(self, trap: Invariant, labels: Truths, limit: int) -> Counterexample | None:
        """Follow the run until it is in the trap, where `labels` repeat, and the spec is lost."""
        run, (low, high) = self._run(), np.array([*trap.box.values()]).T
        misses, next_try = 0, self._course.loop
        for step in run.follow(limit, self._budget):
            now = len(run) - 1
            if now >= next_try and (low <= step.state).all() and (step.state <= high).all():
                if run.fails_if_followed_by(now, labels):
                    return run.counterexample(now, replayed=self._replayed, trap=trap)
                misses += 1
                next_try = now + 1 + misses // 8
        return None

    def _model(self) -> Record:
        return Record(
            self._problem, self._course, model_steps(self._problem.system, self._course), self._model_work
        )

    def _run(self) -> Record:
        """The run that counts as evidence."""
        problem, course, system = self._problem, self._course, self._problem.system
        if self._real is None:
            return GuardedRecord(problem, course, model_steps(system, course), 4 + 4 * self._model_work)
        work = 2 + _WORK_OF_PREDICT * len(system.agents) + self._model_work
        return Record(problem, course, real_steps(system, self._real, course), work)


def _settling_step(model: Record, near: float) -> int:
    """The step from which the run stays so near to where it ends up."""
    signals = np.array(model.signals)
    ending = signals[len(model) // 2 if model.loop is None else model.loop :]
    distances = np.maximum(ending.min(axis=0) - signals, signals - ending.max(axis=0)).max(axis=1)
    return int(np.flatnonzero(distances > near).max(initial=-1)) + 1


def _creeps_into_loop(model: Record) -> bool:
    if not model.loop or model.signals[-1][len(model.problem.system.plant.state_names)]:  # it has terminated
        return False
    before, within = model.signals[model.loop - 1], model.signals[-2]
    return model.loop > 8 and bool(np.allclose(before, within, rtol=1e-5, atol=1e-6))


def _course_of(system: System, candidate: Candidate, loop: int | None) -> Course | None:
    initial, noise = np.asarray(candidate.initial, np.float64), np.asarray(candidate.noise, np.float64)
    if len(noise) == 0:
        noise = np.array([[each.low for each in system.noise.values()]])
    if not (_within(initial[None], system.initial.values()) and _within(noise, system.noise.values())):
        return None
    if evaluate(system.start, initial=initial[None])["admitted"][0, 0] != 1:
        return None
    course = Course(initial, noise, len(noise) - 1 if loop is None else loop).shortest()
    if not system.noise:
        return course
    # Several times round the loop, since what can be drawn may depend on what was drawn before.
    end = max(len(noise), course.loop + 3 * course.period)
    drawn = realised(system, course.noise[course.rows(0, end + 1)])
    if not _within(drawn, system.noise.values()):
        return None
    repeating = Course(initial, drawn, end + 1 - course.period).shortest()
    return repeating if repeating.loop <= course.loop else Course(initial, drawn, end, end)


def realised(system: System, noise: Floats) -> Floats:
    """The rows nearest to `noise` that the real environment can be made to draw."""
    rows = system.plant.realisable([named(system.noise, row) for row in noise])
    return np.array([[row[name] for name in system.noise] for row in rows]).reshape(noise.shape)


def _within(rows: Floats, ranges: Iterable[Range]) -> bool:
    return all(
        (
            np.isin(column, each.choices) if each.choices else (each.low <= column) & (column <= each.high)
        ).all()
        for column, each in zip(rows.T, ranges, strict=True)
    )
