"""Encloses zonotopes of many generators in one of a few fixed directions."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from verified_rl.arrays import Floats

_DIRECTIONS_PER_DIMENSION = 8
_FAVOUR = 1.2  # for the oldest direction, so that it gathers the generators that are nearly parallel to it
_REWEIGHTINGS = 30
_SETTLED = 0.01  # growth under which an enclosure is given as much room to spare, so that it may close
_ROUNDING = 1e-12  # relative to the terms' sizes; far above that of a sum of a few hundred


class Zonotope(NamedTuple):
    """Every `centre + generators @ e` with e in [-1, 1]."""

    centre: Floats
    generators: Floats


class Enclosure:
    """One zonotope around several, which have come from `last`."""

    def __init__(self, parts: Sequence[Zonotope], last: Enclosure | None = None) -> None:
        centres = np.array([part.centre for part in parts])
        self._centre = 0.5 * centres.min(axis=0) + 0.5 * centres.max(axis=0)
        reaches = [np.abs(self._from_centre(part)).sum(axis=1) for part in parts]
        self._reach = np.max(reaches, axis=0)
        self._wide = self._reach > 0
        growth = np.abs(self._centre - last._centre) + self._reach - last._reach if last else np.inf
        is_settled = (growth <= _SETTLED * self._reach).all()
        if last and is_settled and np.array_equal(last._wide, self._wide):
            self._directions: _Directions = last._directions
        else:
            self._directions = _Directions(self._from_centre(parts[0])[self._wide])
        self._radii = self._radii_for(parts)
        self._radii += is_settled * _SETTLED * (self._radii + 0.2 * self._radii.mean())
        self._generators = np.zeros((len(self._centre), len(self._radii)))
        self._generators[self._wide] = self._directions.columns * self._radii

    def holds(self, parts: Sequence[Zonotope]) -> bool:
        reach = np.abs(self._generators).sum(axis=1)
        if not all((np.abs(self._from_centre(part)).sum(axis=1) <= reach).all() for part in parts):
            return False
        return bool((self._radii_for(parts) <= self._radii).all())

    def slices(self, count: int) -> Iterator[Zonotope]:
        """Zonotopes that cover it, side by side along the direction that the loop forgets last."""
        lasting = 2 * np.count_nonzero(self._wide)
        along = self._generators[:, lasting]
        generators = self._generators.copy()
        generators[:, lasting] /= count
        rounding = _ROUNDING * self._wide * (np.abs(self._centre) + np.abs(self._generators).sum(axis=1))
        for place in np.arange(1 - count, count, 2) / count:
            yield Zonotope(self._centre + place * along, np.hstack([generators, np.diag(rounding)]))

    def ranges(self) -> list[tuple[float, float]]:
        reach = np.abs(self._generators).sum(axis=1)
        return list(zip((self._centre - reach).tolist(), (self._centre + reach).tolist(), strict=True))

    def _from_centre(self, part: Zonotope) -> Floats:
        return np.column_stack([part.generators, part.centre - self._centre])

    def _radii_for(self, parts: Sequence[Zonotope]) -> Floats:
        radii: Floats = np.max(
            [self._directions.radii(self._from_centre(part)[self._wide]) for part in parts], axis=0
        )
        return radii


class _Directions:
    """Two sets of axes, the oldest generator's direction, then some spread over those of the others."""

    def __init__(self, generators: Floats) -> None:
        size = len(generators)
        self._metric = _rounding_map(generators)
        seen = self._metric @ generators
        lengths = np.linalg.norm(seen, axis=0)
        units = seen / np.maximum(lengths, 1e-300)
        chosen, distances = [int(np.argmax(lengths > 0))], np.ones(len(lengths))
        for _ in range(min(_DIRECTIONS_PER_DIMENSION * size, int(np.count_nonzero(lengths)))):
            distances = np.minimum(distances, np.sqrt(np.abs(1 - (units[:, chosen[-1]] @ units) ** 2)))
            chosen.append(int(np.argmax(np.sqrt(lengths) * distances)))
        columns = np.hstack([np.eye(size), np.linalg.inv(self._metric), generators[:, chosen]])
        self.columns = columns / np.linalg.norm(self._metric @ columns, axis=0)
        self.columns[:, 2 * size] *= _FAVOUR

    def radii(self, generators: Floats) -> Floats:
        """Lengths along the directions whose zonotope holds that of `generators`.

        Any coefficients would do, since the axes make up what they miss. Small ones only make it tight.
        """
        atoms, targets = self._metric @ self.columns, (self._metric @ generators).T
        lengths = np.maximum(np.linalg.norm(targets, axis=1, keepdims=True), 1e-300)
        weights = np.ones((len(targets), atoms.shape[1]))
        products = np.einsum("ik,jk->kij", atoms, atoms).reshape(atoms.shape[1], -1)
        for _ in range(_REWEIGHTINGS):  # least squares, reweighted towards the least sum of sizes
            grams = (weights @ products).reshape(len(targets), len(atoms), len(atoms))
            shares = weights * (np.linalg.solve(grams, (targets / lengths)[..., None])[..., 0] @ atoms)
            weights = np.abs(shares) + 1e-7
        coefficients = (shares * lengths).T
        sizes = np.abs(generators) + np.abs(self.columns) @ np.abs(coefficients)
        missed = np.abs(generators - self.columns @ coefficients) + _ROUNDING * sizes
        radii: Floats = np.abs(coefficients).sum(axis=1)
        radii[: len(generators)] += missed.sum(axis=1) / np.diag(self.columns)
        return radii * (1 + 1e-9)


def _rounding_map(generators: Floats) -> Floats:
    """A linear map under which the zonotope is about as wide in every direction."""
    metric = np.diag(1 / np.maximum(np.abs(generators).sum(axis=1), 1e-100))
    for _ in range(4):
        seen = metric @ generators
        weighted = seen / np.sqrt(np.maximum(np.linalg.norm(seen, axis=0), 1e-300))
        spreads, axes = np.linalg.eigh(weighted @ weighted.T)
        metric = (axes / np.sqrt(np.maximum(spreads, 1e-2 * spreads.max()))).T @ metric
    return metric
