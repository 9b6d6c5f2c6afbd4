"""Random systems with few states, random formulas, and what an explicit check says of them."""

import random

import numpy as np

from tests.logic.definitions import core, every_path_satisfies, promises, random_formula
from tests.search.toys import toy

ATOMS = ["x <= 1", "x >= 2", "x > 3", "x == 0", "x != 2"]
BRANCHINGS = {
    "none": ({}, lambda w: True),
    "set": ({"w": {0, 1}}, lambda w: w.w == 1),
    "threshold": ({"w": (-1, 1)}, lambda w: w.w > 0.3),
    "floor": ({"w": (0, 1)}, lambda w: np.floor(w.w) == 1),
    "two": ({"v": (-1, 1), "w": (0, 1)}, lambda w: (w.v < 0) & (w.w >= 0.5)),
}


def finite_system(rng, branching):
    """A `Dynamics`, with its starts and each state's successors."""
    (noise, takes_first), size = BRANCHINGS[branching], rng.randint(2, 6)
    table = {x: (rng.randrange(size), rng.randrange(size)) for x in range(size)}
    starts = set(rng.sample(range(size), rng.randint(1, 2)))

    def step(s, w):
        return sum((s.x == x) * np.where(takes_first(w), 1.0 * a, 1.0 * b) for x, (a, b) in table.items())

    return toy(step, starts, noise), starts, {x: set(pair[: 1 + bool(noise)]) for x, pair in table.items()}


def finite_cases(branching, systems, formulas):
    rng = random.Random(branching)
    for _ in range(systems):
        dynamics, starts, successors = finite_system(rng, branching)
        for _ in range(formulas):
            while len(promises(core(formula := random_formula(rng, ATOMS, rng.randint(2, 4), 0.25)))) > 6:
                pass
            yield dynamics, formula, every_path_satisfies(formula, starts, successors, lambda x: {"x": x})
