"""The invariants of one search. A run that falls inside one needs no further steps."""

from __future__ import annotations

import numpy as np

from verified_rl.arrays import Bools, Floats
from verified_rl.bounds.affine import loop_of
from verified_rl.bounds.watch import MOST_TAILS, Tail
from verified_rl.graph.concrete import evaluate, simulate
from verified_rl.logic.letters import labels_between
from verified_rl.logic.words import surely_holds, truth
from verified_rl.result import Invariant
from verified_rl.search.budget import Budget
from verified_rl.search.invariants import InvariantProver, describe
from verified_rl.search.piece import Piece
from verified_rl.search.problem import Problem
from verified_rl.search.settling import companions, settle, shrinking_boxes

_RUNS = 8
_STEPS_FOR_A_TRY = 300
_SHARE_OF_FAILURES = 0.2  # of all the work, for tries that find nothing


class Havens:
    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self._noise = loop_of(problem).noise[0], loop_of(problem).noise[1]
        self._prover: InvariantProver | None = None
        self._wasted = 0.0
        self.tails: tuple[Tail, ...] = ()

    def seek(self, piece: Piece, budget: Budget, *, up_front: bool = False) -> bool:
        """Look for a new invariant where the piece's runs settle. `up_front`: only if it saves steps."""
        if len(self.tails) == MOST_TAILS or self._wasted > _SHARE_OF_FAILURES * budget.spent:
            return False
        before = budget.spent
        tail = self._find(piece, budget, up_front)
        if tail is None:
            self._wasted += budget.spent - before
        else:
            self.tails += (tail,)
        return tail is not None

    def described(self, entered: int) -> tuple[Invariant, ...]:
        return tuple(describe(tail, self._problem.system) for tail in self._among(entered))

    def extended(self, tube: Floats, entered: int, first_step: int) -> Floats:
        """The tube, with the runs that the invariants have taken over from `first_step` on."""
        tube = tube.copy()
        for tail in self._among(entered):
            tube[first_step:, 0] = np.minimum(tube[first_step:, 0], tail.reach[0])
            tube[first_step:, 1] = np.maximum(tube[first_step:, 1], tail.reach[1])
        return tube

    def _among(self, entered: int) -> list[Tail]:
        return [tail for index, tail in enumerate(self.tails) if entered >> index & 1]

    def _find(self, piece: Piece, budget: Budget, up_front: bool) -> Tail | None:
        problem, formula = self._problem, self._problem.spec.formula
        sides = np.random.default_rng(0).random((_RUNS // 2, len(piece.low))) < 0.5
        starts = np.where(np.concatenate([sides, ~sides]), piece.low, piece.high)
        starts[0] = 0.5 * piece.low + 0.5 * piece.high
        runs = settle(problem, evaluate(problem.system.start, initial=starts)["state"], self._noise, budget)
        if not np.isfinite(runs[0]).all():
            return None
        runs = companions(runs[np.isfinite(runs).all(axis=(1, 2))])
        if any(_inside(runs, tail).any(axis=1).all() for tail in self.tails):
            return None
        calm = np.broadcast_to(
            0.5 * self._noise[0] + 0.5 * self._noise[1], (1, runs.shape[1], len(self._noise[0]))
        )
        margins = simulate(problem.step, runs[:1, 0], calm, "margins")[0][0]
        prefix = labels_between(margins, margins, problem.strict)
        if up_front and truth(formula, prefix[: piece.last_step // 2]) != 0:
            return None

        def suffices(tail: Tail) -> bool:
            inside = _inside(runs[0], tail)
            entries: list[int] = np.flatnonzero(inside)[[0, -1]].tolist() if inside.any() else []
            words = [(np.concatenate([prefix[:entry], tail.labels]), entry) for entry in entries]
            return bool(words) and all(surely_holds(formula, labels, loop) for labels, loop in words)

        self._prover = self._prover or InvariantProver(problem, self._noise)
        least = _STEPS_FOR_A_TRY * (self._prover.work_per_step + 1)
        portion = budget.portion(max(least, _SHARE_OF_FAILURES * budget.spent))
        for box in shrinking_boxes(runs):
            if portion.exhausted:
                break
            if tail := self._prover.prove(box, portion, suffices, growths=2):
                return tail
        return None


def _inside(states: Floats, tail: Tail) -> Bools:
    return np.asarray(((tail.low <= states) & (states <= tail.high)).all(axis=-1))
