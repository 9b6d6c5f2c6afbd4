"""Flattens the cells of an initial set of any dimension onto one or two of its variables."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from verified_rl.arrays import Bools, Floats
from verified_rl.result import Cell, Result, Verdict


@dataclass(frozen=True, eq=False)
class Projection:
    """A grid of tiles. Each stands for all starts with its values of `names`, whatever the others are."""

    names: list[str]
    hidden: list[str]
    edges: list[Floats]
    share: Floats
    """How much of each tile's starts is proven."""
    proven: Bools
    """Whether all of them are."""
    violated: Bools
    """Whether a cell with a counterexample reaches over the tile."""


def project(result: Result) -> Projection:
    """Onto the variables that were cut most finely. What no cell covers counts as open."""
    cells = result.cells or (Cell(result.initial, _whole(result)),)
    varying = [name for name, (low, high) in result.initial.items() if low < high]
    spans = {name: _spans(result, cells, name) for name in varying}
    continuous = [name for name in varying if name not in result.initial_choices]
    finest = sorted(continuous, key=lambda name: -len(np.unique(spans[name])))[:2]
    names = [name for name in varying if name in finest]
    hidden = [name for name in varying if name not in finest]
    edges = [np.unique([*spans[name].ravel(), *result.initial[name]]) for name in names]

    depth = np.ones(len(cells))
    for name in hidden:
        depth *= _part(result, name, spans[name])
    share = np.zeros([len(each) - 1 for each in edges])
    doubtful, violated = np.zeros(share.shape, bool), np.zeros(share.shape, bool)
    for index, cell in enumerate(cells):
        tiles = tuple(
            slice(*at.searchsorted(spans[name][index])) for name, at in zip(names, edges, strict=True)
        )
        share[tiles] += depth[index] * (cell.verdict is Verdict.HOLDS)
        doubtful[tiles] |= cell.verdict is not Verdict.HOLDS
        violated[tiles] |= cell.verdict is Verdict.VIOLATED
    return Projection(names, hidden, edges, share, (share > 1 - 1e-12) & ~doubtful, violated)


def _part(result: Result, name: str, spans: Floats) -> Floats:
    """How much of the variable's values each span holds."""
    if choices := result.initial_choices.get(name):
        return ((spans[:, :1] <= choices) & (spans[:, 1:] >= choices)).mean(axis=1)
    low, high = result.initial[name]
    return (spans[:, 1] - spans[:, 0]) / (high - low)


def _whole(result: Result) -> Verdict:
    return Verdict.HOLDS if result.verdict is Verdict.HOLDS else Verdict.UNKNOWN


def _spans(result: Result, cells: tuple[Cell, ...], name: str) -> Floats:
    """Each cell's extent along `name`."""
    whole = result.initial[name]
    return np.array([cell.box.get(name, whole) for cell in cells], dtype=float).clip(*whole)
