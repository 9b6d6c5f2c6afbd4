"""Where on a variable's axis the atoms of a spec change their truth."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from verified_rl.arrays import Floats
from verified_rl.logic.spec import Atom

_REACH = 20
"""A threshold more than so many times the data's spread away would flatten the picture, and is left out."""


def names_in(atom: Atom) -> list[str]:
    asked: dict[str, Floats] = defaultdict(lambda: np.ones(1))
    with np.errstate(all="ignore"):
        atom.margin(asked)
    return list(asked)


def thresholds(atoms: Sequence[Atom], name: str, low: float, high: float) -> list[float]:
    """For each atom in `name` alone: its crossings from `low` to `high`, and the nearest on either side."""
    spread = high - low or max(abs(low), 1.0)
    beyond = spread * np.geomspace(1e-4, _REACH, 2000)
    grid = np.concatenate([low - beyond[::-1], np.linspace(low, high, 2000), high + beyond])
    found: set[float] = set()
    for atom in atoms:
        if names_in(atom) == [name]:
            points = _crossings(atom, name, grid)
            within = points[(low <= points) & (points <= high)]
            found.update(points[points < low][-1:] if len(within) < 2 else (), within)
            found.update(points[points > high][:1] if len(within) < 2 else ())
    return sorted(map(float, found))


def _crossings(atom: Atom, name: str, grid: Floats) -> Floats:
    def positive(values: Floats) -> Floats:
        with np.errstate(all="ignore"):
            return np.sign(atom.margin({name: values})).clip(0)

    signs = positive(grid)
    changes = np.flatnonzero(signs[:-1] + signs[1:] == 1)
    left, right = grid[changes], grid[changes + 1]
    for _ in range(40):
        middle = (left + right) / 2
        same = positive(middle) == signs[changes]
        left, right = np.where(same, middle, left), np.where(same, right, middle)
    return left
