"""The truth of a formula on a word: rows of letters that end, or whose last rows repeat for ever."""

from __future__ import annotations

import bisect

import numpy as np

from verified_rl.arrays import Bools, Floats, Truths
from verified_rl.logic.formula import And, Formula, Literal, Or, Until, negation


def surely_holds(formula: Formula, labels: Truths, loop: int | None = None) -> bool:
    """Whether the known atoms of `labels` (steps, atoms) make the formula true.

    With `loop`, the rows from that one on repeat for ever. Without, nothing is known of the later steps.
    """
    if loop is None:
        labels, loop = np.concatenate([labels, np.zeros((1, labels.shape[1]), np.int8)]), len(labels)
    return bool(_where_sure(formula, labels, loop)[0])


def truth(formula: Formula, labels: Truths, loop: int | None = None) -> int:
    """1 if the formula surely holds, -1 if it surely fails, else 0."""
    return surely_holds(formula, labels, loop) - surely_holds(negation(formula), labels, loop)


def failing_step(formula: Formula, labels: Truths) -> int | None:
    """The first step by which the formula has failed whatever follows, if there is one."""
    opposite = negation(formula)
    if len(labels) == 0 or not surely_holds(opposite, labels):
        return None
    return bisect.bisect_left(
        range(len(labels)), True, key=lambda last: surely_holds(opposite, labels[: last + 1])
    )


def _where_sure(formula: Formula, labels: Truths, loop: int) -> Bools:
    if isinstance(formula, Literal):
        return labels[:, formula.atom] == (1 if formula.positive else -1)
    if isinstance(formula, And | Or):
        parts = np.array([_where_sure(part, labels, loop) for part in formula.parts], bool).reshape(
            -1, len(labels)
        )
        return np.asarray(parts.all(axis=0) if isinstance(formula, And) else parts.any(axis=0))
    left, right = _where_sure(formula.left, labels, loop), _where_sure(formula.right, labels, loop)
    if isinstance(formula, Until):
        return _until(left, right, formula.low, formula.high, loop)
    return ~_until(~left, ~right, formula.low, formula.high, loop)


def _until(left: Bools, right: Bools, low: int, high: int | None, loop: int) -> Bools:
    opens = np.arange(len(left)) + low
    opens = np.where(opens < loop, opens, loop + (opens - loop) % (len(left) - loop))
    wait = low + _wait_for(right, loop)[opens]
    return np.isfinite(wait) & (wait <= np.minimum(_wait_for(~left, loop), np.inf if high is None else high))


def _wait_for(event: Bools, loop: int) -> Floats:
    """From each step, how many steps pass before `event` is next true."""
    twice = np.concatenate([event, event[loop:]])
    steps = np.arange(len(twice), dtype=np.float64)
    return (np.minimum.accumulate(np.where(twice, steps, np.inf)[::-1])[::-1] - steps)[: len(event)]
