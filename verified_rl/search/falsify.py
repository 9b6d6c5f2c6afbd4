"""Looks for a counterexample by simulating batches of runs and driving the spec's margin down."""

from __future__ import annotations

import math
from collections.abc import Generator, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from verified_rl.arrays import Floats
from verified_rl.graph.concrete import evaluate, simulate
from verified_rl.loop.runs import simulation_work
from verified_rl.result import Counterexample
from verified_rl.search.budget import Budget
from verified_rl.search.falsify_moves import COMMON_PERIOD, Moves, Trial
from verified_rl.search.falsify_scores import Scorer
from verified_rl.search.findings import Candidate
from verified_rl.search.problem import Problem
from verified_rl.search.replay import confirm, may_fail_endlessly

_FIRST_STEPS, _MOST_STEPS = 256, 2**17
_SCOUTS = {1: 2048, 3: 4096, 16: 16_384}  # by round: the length of a few runs that look far ahead
_FIRST_RUNS, _MOST_RUNS = 16, 64
_MOST_NUMBERS = 2**20  # in one batch
_WORK_OF_A_PAUSE = 1000  # the budget is looked at so often
_WORK_OF_A_TRIAL, _WORK_OF_A_BATCH = 3, 20
_MOST_OVERDRAFT = 10_000
_CLEAR = 1e-5  # a violation so deep survives the real policy's own rounding

_Progress = Counterexample | None


class _Leader(NamedTuple):
    """The run that has come nearest to one of the aims."""

    margin: float
    trial: Trial
    due: int


class Falsifier:
    """Seeded, so the same portions of work give the same runs. It resumes where the last portion ended."""

    def __init__(self, problem: Problem, seeds: Sequence[Counterexample] = ()) -> None:
        self._problem, self._seeds = problem, seeds
        self._is_endless = may_fail_endlessly(problem.spec.formula)
        self._moves = Moves(problem.system, endless=self._is_endless)
        self._is_fixed = len(self._moves.initial.free) + len(self._moves.noise.free) == 0
        self._scorer = Scorer(problem)
        horizon = problem.spec.horizon
        self._last_steps = min(
            _MOST_STEPS if horizon is None else horizon + 1, 16 * _MOST_NUMBERS // self._scorer.width
        )
        self._steps = min(_FIRST_STEPS, self._last_steps)
        self._step_work = simulation_work(problem.step)
        self._leaders: list[_Leader] = []
        self._false_alarms, self._quiet_until, self._shallowest = 0, 0, 0.0
        self._needs_longer_runs = False
        self._budget = Budget()
        self._boxes: Sequence[tuple[Floats, Floats]] = ()
        self._search = self._rounds()
        self.rounds = 0
        self.finished = False
        """Whether there is nothing left to try: the system has one run, and it has been followed."""

    def run(self, budget: Budget, boxes: Sequence[tuple[Floats, Floats]] = ()) -> Counterexample | None:
        """Go on until `budget` ends; a little work may be overdrawn to finish one round.

        `boxes` are parts of the initial set to favour.
        """
        self._budget, self._boxes = budget, boxes
        allowance, rounds = budget.spent + _MOST_OVERDRAFT, self.rounds
        while budget.seconds_left > 0 and not self.finished:
            if budget.exhausted and (self.rounds > rounds or budget.spent > allowance):
                break
            if found := next(self._search, None):
                return found
        return None

    def _rounds(self) -> Iterator[_Progress]:
        moves = self._moves
        for seed in self._seeds:
            if len(seed.states) > self._steps:
                yield self._confirm(moves.of_seed(seed, min(len(seed.states), self._last_steps)))
        seeds = [moves.of_seed(seed, self._steps) for seed in self._seeds]
        for first in range(0, len(seeds), self._batch):
            yield from self._try(seeds[first : first + self._batch])
        yield from self._try(self._opening())
        patience, stale, next_growth = 8, 0, 4
        while not (self._is_fixed and self._steps == self._last_steps):
            self.rounds += 1
            yield None
            if self.rounds in _SCOUTS and not (self._is_endless or self._is_fixed):
                yield from self._scout(min(_SCOUTS[self.rounds], self._last_steps))
            if self._steps < self._last_steps and (
                self._is_fixed or self._needs_longer_runs or self.rounds >= next_growth
            ):
                yield from self._grow()
                next_growth = self.rounds + 1 if self._problem.spec.horizon else 3 * self.rounds
                continue
            before = np.array([each.margin for each in self._leaders])
            yield from self._try(self._offspring())
            if self._leaders and self.rounds % 2:
                yield from self._sweep(self._some_leader())
            after = np.array([each.margin for each in self._leaders])
            gains = (
                len(before) != len(after) or (after < before - 1e-3 * np.minimum(np.abs(after), 1e9)).any()
            )
            stale = 0 if gains else stale + 1
            if stale > patience:  # start afresh, to reach other local minima
                self._leaders, stale, patience = [], 0, patience + 1
        self.rounds += 1
        self.finished = True

    @property
    def _batch(self) -> int:
        return max(1, min(_MOST_RUNS, _MOST_NUMBERS // (self._steps * self._scorer.width)))

    def _opening(self) -> list[Trial]:
        """The centre and the corners under steady noise, then random runs."""
        moves, count = self._moves, 1 if self._is_fixed else min(_FIRST_RUNS, self._batch)
        landmarks = moves.landmarks(count - count // 8)
        levels = (1.0, 0.0, 0.5) if len(moves.noise.free) else (0.0,)
        trials = [moves.fresh(start, self._steps, level) for level in levels for start in landmarks]
        trials = trials[: min(self._batch, 2 * count)]
        return trials + self._newcomers(max(count - len(trials), min(count // 8, self._batch - len(trials))))

    def _newcomers(self, count: int) -> list[Trial]:
        if count <= 0:
            return []
        return [self._moves.fresh(start, self._steps) for start in self._moves.starts(count, self._boxes)]

    def _offspring(self) -> list[Trial]:
        count = min(self._batch, _FIRST_RUNS * (1 + self.rounds))
        share = 0.0 if not self._leaders else 0.5 if self._boxes else 0.75
        parents = [self._some_leader() for _ in range(self._moves.rng.binomial(count, share))]
        return [self._moves.mutated(each.trial, each.due) for each in parents] + self._newcomers(
            count - len(parents)
        )

    def _some_leader(self) -> _Leader:
        """Any of them, but more often one with a small margin. Ties go to the later, which has more room."""
        ranked = sorted(self._leaders, key=lambda each: (each.margin, -each.due))
        return ranked[int(len(ranked) * self._moves.rng.random() ** 2.5)]

    def _scout(self, steps: int) -> Iterator[_Progress]:
        """Slow drift breaks many specs, long after the runs that are being optimised have ended."""
        if steps > 2 * self._steps:
            usual = self._steps, self._leaders
            self._steps, self._leaders = steps, []
            margins = yield from self._try(self._opening())
            if not (margins < 0).any():  # else only replay failed, and other runs as long may not
                self._steps, self._leaders = usual

    def _grow(self) -> Iterator[_Progress]:
        factor = 2 if self._problem.spec.horizon is None else 4
        self._steps, self._needs_longer_runs = min(factor * self._steps, self._last_steps), False
        kept = {id(each.trial): each.trial for each in sorted(self._leaders, key=lambda each: each.margin)}
        trials = [
            self._moves.lengthened(trial, self._steps) for trial in list(kept.values())[: self._batch // 2]
        ]
        self._leaders, self._quiet_until = [], 0
        yield from self._try(self._opening())
        if not self._is_fixed:
            yield from self._try(trials)

    def _sweep(self, leader: _Leader) -> Iterator[_Progress]:
        """Send each entry to its ends, one at a time; then make the changes that helped together.

        This finds the worst sequence of noise, which random changes would take far too long to.
        """
        moves, rng, base = self._moves, self._moves.rng, leader.trial
        aim = next(index for index, each in enumerate(self._leaders) if each is leader)
        steps = moves.last_free_step(base, leader.due) + 1
        free = moves.noise.free.tolist()
        block = 1 if rng.random() < 0.5 else 1 + steps * len(free) // (2 * self._batch)
        places = [
            (slice(max(0, stop - block), stop), column) for stop in range(steps, 0, -block) for column in free
        ]
        first = int(rng.integers(len(places))) if len(places) > 4 * self._batch and rng.random() < 0.5 else 0
        flat = np.concatenate([base.initial, base.noise.ravel()])
        index = len(base.initial) + np.arange(base.noise.size).reshape(base.noise.shape)
        entries = [
            (np.array([each]), moves.initial.ranges[each])
            for each in rng.permutation(moves.initial.free)[: self._batch]
        ]
        entries += [
            (index[place], moves.noise.ranges[place[1]]) for place in places[first : first + 4 * self._batch]
        ]
        changes = [
            (where, end)
            for where, given in entries
            for end in (given.low, given.high)
            if (flat[where] != end).any()
        ]

        def changed(numbers: Sequence[int], share: float = 1.0) -> Trial:
            values = flat.copy()
            for where, end in (changes[number] for number in reversed(numbers)):
                values[where] = (1 - share) * flat[where] + share * end
            initial, noise = (
                values[: len(base.initial)],
                values[len(base.initial) :].reshape(base.noise.shape),
            )
            return moves.repeated(
                Trial(moves.initial.nearest(initial), moves.noise.nearest(noise), base.period)
            )

        margins: list[float] = []
        for start in range(0, len(changes), self._batch):
            tried = yield from self._try(
                [changed([each]) for each in range(len(changes))[start : start + self._batch]]
            )
            margins += tried[:, aim].tolist()
        helpful = [
            each for each in np.argsort(margins, kind="stable").tolist() if margins[each] < leader.margin
        ]
        if len(helpful) > 1:
            counts = sorted({math.ceil(len(helpful) ** (power / 6)) for power in range(1, 7)}, reverse=True)
            mixes = [(count, 1.0) for count in counts] + [(len(helpful), share) for share in (0.5, 0.2)]
            yield from self._try([changed(helpful[:count], share) for count, share in mixes[: self._batch]])

    def _try(self, trials: Sequence[Trial]) -> Generator[_Progress, None, Floats]:
        """Simulate, note the new leaders and replay the most promising run. Gives each aim's margins."""
        if not trials:
            return np.zeros((0, len(self._leaders)))
        start = evaluate(self._problem.system.start, initial=np.array([each.initial for each in trials]))
        recorded = yield from self._simulate(start["state"], np.array([each.noise for each in trials]))
        loop = self._steps - max(1, self._steps // _FIRST_STEPS * COMMON_PERIOD)
        margins, due, broken, at_rest = self._scorer.score(recorded, loop)
        trial_work = _WORK_OF_A_TRIAL + self._steps * self._scorer.width / 1000
        self._budget.spend(_WORK_OF_A_BATCH + trial_work * len(trials))
        admitted = start["admitted"][:, 0] == 1
        margins[~admitted] = np.inf
        self._promote(trials, margins, due)
        suspects = broken & admitted
        if not suspects.any():  # the others may break the spec later on, if their noise goes on as it has
            self._needs_longer_runs |= self._problem.spec.horizon is not None and bool((margins < 0).any())
            suspects = np.array([each.period > 0 or not self._is_endless for each in trials])
            if (resting := suspects & at_rest & (margins < 0).any(axis=1)).any():
                suspects = resting  # the likeliest to repeat, or to be in a trap
        yield self._replay_best(trials, np.where(suspects[:, None], margins, np.inf), due)
        return margins

    def _simulate(self, state: Floats, noise: Floats) -> Generator[None, None, Floats]:
        recorded = np.empty((len(state), self._steps, self._scorer.recorded))
        step_work = self._step_work * max(len(state), 8)
        stride = math.ceil(_WORK_OF_A_PAUSE / step_work)
        for first in range(0, self._steps, stride):
            if first:
                yield None
            part = noise[:, first : first + stride]
            recorded[:, first : first + stride], state = simulate(self._scorer.graph, state, part, "margins")
            self._budget.spend(step_work * part.shape[1])
        return recorded

    def _promote(self, trials: Sequence[Trial], margins: Floats, due: Sequence[int]) -> None:
        best = [_Leader(margins[run, i], trials[run], due[i]) for i, run in enumerate(margins.argmin(axis=0))]
        self._leaders = [
            new if new.margin <= old.margin else old
            for new, old in zip(best, self._leaders or best, strict=True)
        ]

    def _replay_best(self, trials: Sequence[Trial], margins: Floats, due: Sequence[int]) -> _Progress:
        """Replay is dear. After a false alarm it waits for a deeper violation, or for ever more rounds."""
        deepest = margins.min(axis=0)
        is_quiet = self.rounds < self._quiet_until
        aims = np.flatnonzero(deepest < (2 * self._shallowest - 1e-9 if is_quiet else 0)).tolist()
        if not aims:
            return None
        clear = [each for each in aims if deepest[each] < -_CLEAR]
        aim = min(clear, key=due.__getitem__) if clear and not self._false_alarms else int(deepest.argmin())
        suspects = np.flatnonzero(margins[:, aim] < 0)
        run = self._moves.rng.choice(suspects) if self._false_alarms % 3 == 2 else margins[:, aim].argmin()
        # Corners are where a real environment is likeliest to differ. The last runs start inside.
        for each in dict.fromkeys([run] if self._false_alarms else [run, suspects[-1]]):
            if found := self._confirm(trials[int(each)]):
                return found
        self._false_alarms += 1
        self._quiet_until = self.rounds + self._false_alarms // 2
        self._shallowest = min(self._shallowest, float(deepest[aim]))
        return None

    def _confirm(self, trial: Trial) -> _Progress:
        loop = len(trial.noise) - (trial.period or 1)
        return confirm(self._problem, Candidate(trial.initial, trial.noise), self._budget, loop)
