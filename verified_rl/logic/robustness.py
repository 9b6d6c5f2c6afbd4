"""By how much a batch of runs meets a formula: positive if it does, negative if it does not."""

from __future__ import annotations

import functools
from collections.abc import Iterator

import numpy as np

from verified_rl.arrays import Bools, Floats, Ints
from verified_rl.logic.formula import FALSE, TRUE, And, Formula, Literal, Or, Release, Until, horizon

_TIE = 1e-300
_MOST_DEMANDS = 16
_Window = tuple[Floats, Floats]


class Robustness:
    """Of runs with these `margins` (batch, steps, atoms), whose steps from `loop` on repeat for ever.

    Without a loop, all that lies past the last step counts as met. So does an atom that is undefined.
    """

    def __init__(self, margins: Floats, strict: Bools, loop: int | None = None) -> None:
        self._margins, self._strict = margins, strict
        self._batch, self._steps = len(margins), int(margins.shape[1])
        self._loop, self._length = (self._steps, self._steps + 1) if loop is None else (loop, self._steps)

    def of(self, formula: Formula) -> Floats:
        return self._signal(formula, 1)[:, 0]

    def by_demand(self, formula: Formula) -> tuple[Floats, Ints]:
        """The robustness of each thing that the formula demands, (batch, demands), and the step it is due.

        The least of them is the formula's own. A search that lowers each of them in turn is not blinded by
        the one that happens to be nearest, such as a bound at step 0.
        """
        columns, due = [], []
        for demand, first, last in _demands(formula):
            if last is None or last >= self._length:
                if first <= self._loop:
                    last = self._length - 1
                else:  # the window wraps round to steps before its first
                    demand, first, last = Release(FALSE, demand, first, last), 0, 0
            starts = first + _stretches(last + 1 - first)
            columns.append(np.minimum.reduceat(self._signal(demand, last + 1), starts, axis=1))
            due.append(np.append(starts[1:] - 1, last) + _reach(demand, self._steps))
        return np.concatenate(columns, axis=1), np.minimum(np.concatenate(due), self._steps - 1)

    def _signal(self, formula: Formula, count: int) -> Floats:
        """The robustness at each of the first `count` steps."""
        if isinstance(formula, Literal):
            margin = self._margins[:, :count, formula.atom]
            margin = np.where(margin == 0, -_TIE if self._strict[formula.atom] else _TIE, margin)
            signal = np.full((self._batch, count), np.inf)
            np.fmin(margin if formula.positive else -margin, np.inf, out=signal[:, : self._steps])
            return signal
        if isinstance(formula, And | Or):
            join, empty = (np.minimum, np.inf) if isinstance(formula, And) else (np.maximum, -np.inf)
            parts = (self._signal(part, count) for part in formula.parts)
            return functools.reduce(join, parts, np.full((self._batch, count), empty))
        sign = 1 if isinstance(formula, Until) else -1
        width = self._length if formula.high is None else min(formula.high - formula.low + 1, self._length)
        needed = min(count + formula.low + width - 1, self._length)
        left, right = (sign * self._signal(part, needed) for part in (formula.left, formula.right))
        if count == 1:
            return sign * self._until_at_start(left, right, formula.low, width)
        if formula.high is None and formula.low == 0 and formula.left == (TRUE if sign > 0 else FALSE):
            best = np.maximum.accumulate(right[:, ::-1], axis=1)[:, ::-1]
            return sign * np.maximum(best[:, :count], best[:, self._loop, None])
        reached = self._until(left, right, width)[1][:, self._ahead(count, formula.low, needed)]
        if formula.low > 0:
            reached = np.minimum(
                reached, self._until(left, right, min(formula.low, self._length))[0][:, :count]
            )
        return sign * reached

    def _until_at_start(self, left: Floats, right: Floats, low: int, width: int) -> Floats:
        steps = self._ahead(low + width, 0, left.shape[1])
        kept = np.minimum.accumulate(left[:, steps[:-1]], axis=1)
        kept = np.concatenate([np.full((self._batch, 1), np.inf), kept], axis=1)
        return np.minimum(kept[:, low:], right[:, steps[low:]]).max(axis=1, keepdims=True)

    def _until(self, left: Floats, right: Floats, width: int) -> tuple[Floats, Floats]:
        """Over `width` steps from each step: the least `left`, and `left U right`. Built up bit by bit."""

        def joined(early: _Window, length: int, late: _Window) -> _Window:
            ahead = self._ahead(left.shape[1], length, left.shape[1])
            reached = np.maximum(early[1], np.minimum(early[0], late[1][:, ahead]))
            return np.minimum(early[0], late[0][:, ahead]), reached

        window, covered = (left, right), 1
        for bit in f"{width:b}"[1:]:
            window, covered = joined(window, covered, window), 2 * covered
            if bit == "1":
                window, covered = joined((left, right), 1, window), covered + 1
        return window

    def _ahead(self, count: int, shift: int, known: int) -> Ints:
        """The steps `shift` after the first `count`. Those past the `known` ones are never used."""
        steps = np.arange(shift, shift + count)
        wrapped = self._loop + (steps - self._loop) % (self._length - self._loop)
        return np.minimum(np.where(steps < self._loop, steps, wrapped), known - 1)


def _demands(formula: Formula) -> list[tuple[Formula, int, int | None]]:
    """Formulas, each with the first and the last step at which it must hold."""
    found = list(_conjuncts(formula, 0, 0))
    return found if 0 < len(found) <= _MOST_DEMANDS else [(formula, 0, 0)]


def _conjuncts(formula: Formula, first: int, last: int | None) -> Iterator[tuple[Formula, int, int | None]]:
    if isinstance(formula, And):
        for part in formula.parts:
            yield from _conjuncts(part, first, last)
    elif isinstance(formula, Release) and formula.left == FALSE:
        end = None if last is None or formula.high is None else last + formula.high
        yield from _conjuncts(formula.right, first + formula.low, end)
    else:
        yield formula, first, last


def _stretches(count: int) -> Ints:
    """Where each stretch of a window begins; they double in length from either end."""
    powers = [2**power for power in range((count - 1).bit_length())]
    return np.array(sorted({0, *powers, *(count - each for each in powers[:4])}))


def _reach(formula: Formula, most: int) -> int:
    ahead = horizon(formula)
    return most if ahead is None else ahead
