"""Enclosures of zonotopes, by their extents in many directions."""

import numpy as np
import pytest

from verified_rl.bounds.zonotopes import Enclosure, Zonotope


def extents(parts, directions):
    return np.max(
        [directions @ centre + np.abs(directions @ reach).sum(axis=1) for centre, reach in parts], axis=0
    )


@pytest.mark.parametrize("seed", range(12))
def test_an_enclosure_holds_its_parts_and_its_slices_cover_it(seed):
    rng, size = np.random.default_rng(seed), 1 + seed % 5
    shape = rng.normal(size=(size, size)) * 10.0 ** rng.uniform(-3, 1, size)
    shape[1:2] *= seed % 2  # a variable that is fixed
    generators = shape @ rng.normal(size=(size, 1 + 40 * (seed % 3)))
    parts = [Zonotope(1 + shape @ rng.normal(size=size), generators * rng.uniform(0.9, 1)) for _ in range(2)]
    around = Enclosure(parts)
    directions = rng.normal(size=(500, size)) @ np.linalg.pinv(shape)
    whole = extents(around.slices(1), directions)
    assert (extents(parts, directions) <= whole).all()
    assert (whole <= extents(around.slices(4), directions) + 1e-9 * np.abs(whole)).all()
    assert around.holds(parts)
    assert not around.holds([Zonotope(centre, 4 * reach + shape[:, :1]) for centre, reach in parts])


def test_a_thin_zonotope_does_not_hold_what_only_its_box_holds():
    along = np.array([[1.0, 0.01], [1.0, -0.01]])
    around = Enclosure([Zonotope(np.zeros(2), along)])
    assert not around.holds([Zonotope(np.array([0.1, -0.1]), 0.1 * along)])
