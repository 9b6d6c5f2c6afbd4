"""Reads `initial` as users write it, and speaks up where it may mean less than they think."""

from __future__ import annotations

import warnings
from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np

from verified_rl.errors import VerifiedRLError
from verified_rl.logic.spec import Spec, parse
from verified_rl.loop.ranges import Range

Initial = Mapping[str, Any] | str | Sequence[Mapping[str, Any] | str] | None

_PROBES = 4096
_FAR = 1e9


def read_initial(initial: Initial) -> tuple[dict[str, Any], Spec | None]:
    """The ranges by name, and the formula that cuts them."""
    parts = [] if initial is None else initial if isinstance(initial, list | tuple) else [initial]
    if not all(isinstance(part, Mapping | str) for part in parts):
        raise VerifiedRLError(
            f"initial is {initial!r:.80}: give a dict such as {{'x': (0, 1)}}, a formula such as "
            "'x + y <= 1', or a list of them"
        )
    ranges = {}
    for name, given in (pair for part in parts if isinstance(part, Mapping) for pair in part.items()):
        if not isinstance(name, str):
            raise VerifiedRLError(f"initial has the key {name!r:.60}: give the name of a variable")
        if name in ranges:
            raise VerifiedRLError(
                f"initial gives {name!r} twice, but a list is no union: give one range around all the "
                "boxes, and a formula that joins them with |"
            )
        ranges[name] = given
    formulas = [str(parse(part)) for part in parts if isinstance(part, str)]
    joined = formulas[0] if len(formulas) == 1 else " & ".join(f"({each})" for each in formulas)
    return ranges, parse(joined) if formulas else None


def warn_of_lost_starts(cut: Spec, ranges: Mapping[str, Range], given: Collection[str]) -> None:
    """A formula that bounds a variable on both sides reads as its range, yet can only narrow that.

    :param given: The names whose range the user wrote beside the formula.
    """
    names = list(dict.fromkeys(term.detail for term in cut.tree.walk() if term.kind == "name"))
    if not names or not ranges.keys() >= set(names):
        return
    rng = np.random.default_rng(0)
    points = {name: _in_and_around(ranges[name], rng) for name in names}
    admitted = np.broadcast_to(cut.admits(points), _PROBES)
    for name in (name for name in names if name not in given):
        allowed = ranges[name]
        lost = points[name][admitted & ((points[name] < allowed.low) | (points[name] > allowed.high))]
        is_open = any(np.any(cut.admits(points | {name: np.full(_PROBES, far)})) for far in (-_FAR, _FAR))
        if len(lost) and not is_open:
            warnings.warn(
                f"the initial formula admits {name} = {max(lost, key=abs):.3g}, but only {name} in "
                f"[{allowed.low:g}, {allowed.high:g}] is verified: give {name} a range in `initial` too",
                stacklevel=4,
            )


def _in_and_around(allowed: Range, rng: np.random.Generator) -> Any:
    gaps = 10 ** rng.uniform(-3, 3, _PROBES)
    inside = allowed.sample(rng, _PROBES)
    return np.choose(rng.integers(4, size=_PROBES), [allowed.low - gaps, inside, inside, allowed.high + gaps])
