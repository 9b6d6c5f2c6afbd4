"""What is known of the atoms at one step."""

from __future__ import annotations

import math
from collections.abc import Collection, Iterator, Sequence

import numpy as np

from verified_rl.arrays import Bools, Floats, Truths
from verified_rl.logic.atoms import Atom
from verified_rl.logic.formula import Literal

UNDEFINED = 2
Letter = tuple[int, ...]
"""For each atom: 1 true, -1 false, 0 one of the two, or UNDEFINED where its margin may be NaN."""

_MOST_SPLITS = 8


def labels_between(low: Floats, high: Floats, strict: Bools) -> Truths:
    """The letters of margins that lie between `low` and `high`. NaN and (-inf, inf) are undefined."""
    true, false = np.where(strict, low > 0, low >= 0), np.where(strict, high <= 0, high < 0)
    undefined = ~(low <= high) | ((low == -np.inf) & (high == np.inf))
    return np.where(undefined, UNDEFINED, true.astype(np.int8) - false).astype(np.int8)


def worst_cases(
    atoms: Sequence[Atom], letter: Letter, asked: Collection[Literal]
) -> list[frozenset[Literal]]:
    """Sets of the literals `asked`: however the unknown atoms turn out, all of some set are true.

    A formula in negation normal form only gains from a true literal. So an unknown one can be taken as false,
    unless it is one of a pair that cannot both be, such as `x <= 1` and `x >= 0`.
    """
    true = frozenset(each for each in asked if letter[each.atom] == (1 if each.positive else -1))
    unknown = sorted((each for each in asked if letter[each.atom] == 0), key=lambda x: (x.atom, x.positive))
    cases = [true]
    for one, other in _covering_pairs(atoms, unknown):
        if len(cases) > 2**_MOST_SPLITS:
            break
        split = ([case] if one in case or other in case else [case | {one}, case | {other}] for case in cases)
        cases = list(dict.fromkeys(case for each in split for case in each))
    return cases


def _covering_pairs(atoms: Sequence[Atom], literals: Sequence[Literal]) -> Iterator[tuple[Literal, Literal]]:
    limits: dict[object, tuple[list[tuple[Literal, float, bool]], ...]] = {}
    for literal in literals:
        quantity, limit, is_upper = atoms[literal.atom].threshold
        if math.isfinite(limit):
            closed = atoms[literal.atom].strict != literal.positive
            limits.setdefault(quantity, ([], []))[is_upper == literal.positive].append(
                (literal, limit, closed)
            )
    for lowers, uppers in limits.values():
        for lower, floor, has_floor in lowers:
            for upper, ceiling, has_ceiling in uppers:
                if floor < ceiling or (floor == ceiling and (has_floor or has_ceiling)):
                    yield lower, upper
