"""What a run still owes a formula, in a canonical form with nothing redundant.

Being canonical, an unbounded formula has finitely many residuals. Dropping what is implied keeps those of
nested windows small: of `F[0,3] q & F[0,7] q` only the first is left.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterable
from typing import NamedTuple

_MOST_CUBES = 128


class Duty(NamedTuple):
    """An `Until` or a `Release`, with what is left of its window."""

    family: int
    """Numbers its two operands."""
    is_until: bool
    low: int
    high: float


Cube = tuple[Duty, ...]
"""All of these duties."""
Choice = tuple[Cube, ...]
"""One of these cubes."""
Residual = tuple[Choice, ...]
"""All of these choices."""

NOTHING: Residual = ()
IMPOSSIBLE: Residual = ((),)


def owing(duty: Duty) -> Residual:
    return (((duty,),),)


def all_of(residuals: Iterable[Residual]) -> Residual:
    parts = []
    for residual in residuals:
        if residual == IMPOSSIBLE:
            return IMPOSSIBLE
        if residual:
            parts.append(residual)
    if len(parts) < 2:
        return parts[0] if parts else NOTHING
    choices = {choice for part in parts for choice in part}
    certain = _extremes((choice[0][0] for choice in choices if len(choice) == 1), strongest=True)
    open_ = sorted(each for each in choices if len(each) > 1 and not _meets(certain, each))
    for each in list(open_) if len(open_) <= _MOST_CUBES else ():
        if any(other is not each and all(_meets(cube, each) for cube in other) for other in open_):
            open_.remove(each)
    return (*(((duty,),) for duty in certain), *open_)


def any_of(residuals: Iterable[Residual]) -> Residual:
    parts = []
    for residual in residuals:
        if residual == NOTHING:
            return NOTHING
        if residual != IMPOSSIBLE:
            parts.append(residual)
    if len(parts) < 2:
        return parts[0] if parts else IMPOSSIBLE
    shared = set(parts[0]).intersection(*parts[1:])
    choice = _weakest(
        cube for part in parts for cube in cubes_of(each for each in part if each not in shared)
    )
    rest = (choice,) if len(choice) > 1 else tuple(((duty,),) for duty in choice[0])
    return all_of([*((each,) for each in shared), rest]) if shared else rest


def cubes_of(choices: Iterable[Choice]) -> Choice:
    """The conjunction multiplied out. Past a size it loses cubes, which can only make it harder to meet."""
    every = list(choices)
    cubes: Choice = (tuple(sorted(choice[0][0] for choice in every if len(choice) == 1)),)
    for choice in (each for each in every if len(each) != 1):
        if cubes == ((),):
            cubes = choice
            continue
        pairs = itertools.islice(itertools.product(cubes, choice), max(_MOST_CUBES, len(choice)))
        cubes = _weakest(_extremes(one + other, strongest=True) for one, other in pairs)
    return cubes


def _weakest(cubes: Iterable[Cube]) -> Choice:
    distinct = set(cubes)
    if () in distinct:
        return ((),)
    lone = [(duty,) for duty in _extremes((cube[0] for cube in distinct if len(cube) == 1), strongest=False)]
    longer = [cube for cube in distinct if len(cube) > 1]
    rivals = lone + longer if len(longer) <= _MOST_CUBES else []
    kept = [cube for cube in longer if not _meets(cube, (other for other in rivals if other is not cube))]
    return tuple(sorted(lone + kept))


def _meets(cube: Cube, choice: Iterable[Cube]) -> bool:
    return any(all(any(_implies(have, need) for have in cube) for need in other) for other in choice)


def _implies(one: Duty, other: Duty) -> bool:
    inner, outer = (one, other) if one.is_until else (other, one)
    return one.family == other.family and outer.low <= inner.low and inner.high <= outer.high


def _extremes(duties: Iterable[Duty], *, strongest: bool) -> Cube:
    """Those that no other implies, or those that imply no other."""
    kept = []
    for _, group in itertools.groupby(sorted(duties), key=lambda duty: duty.family):
        family = list(group)
        # A narrower window is the stronger for an Until, the weaker for a Release.
        sign = 1 if family[0].is_until == strongest else -1
        end = None
        for duty in sorted(family, key=lambda each: (-sign * each.low, sign * each.high)):
            if end is None or sign * duty.high < end:
                kept.append(duty)
                end = sign * duty.high
    return tuple(sorted(kept))
