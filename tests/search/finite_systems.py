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
    (noise, takes_first), size = BRANCHINGS[branching], rng.randint(2, 10)
    table = {x: (rng.randrange(size), rng.randrange(size)) for x in range(size)}
    starts = set(rng.sample(range(size), rng.randint(1, 2)))

    def step(s, w):
        return sum((s.x == x) * np.where(takes_first(w), 1.0 * a, 1.0 * b) for x, (a, b) in table.items())

    return toy(step, starts, noise), starts, {x: set(pair[: 1 + bool(noise)]) for x, pair in table.items()}


def nested_formula(rng):
    """Most random formulas are settled in a step or two, so half of these are made to look for ever."""
    while True:
        p, q = (random_formula(rng, ATOMS, rng.randint(0, 2), 0.25) for _ in range(2))
        endless = [
            ("G", None, ("F", None, p)),
            ("F", None, ("G", None, p)),
            ("G", None, ("->", p, ("F", None, q))),
            ("U", None, p, ("G", None, q)),
            ("->", ("G", None, ("F", None, p)), ("G", None, ("F", None, q))),
        ]
        formula = rng.choice(endless) if rng.random() < 0.5 else random_formula(rng, ATOMS, 4, 0.25)
        if len(promises(core(formula))) <= 6:
            return formula


def finite_cases(branching, systems, formulas):
    rng = random.Random(branching)
    for _ in range(systems):
        dynamics, starts, successors = finite_system(rng, branching)
        for formula in (nested_formula(rng) for _ in range(formulas)):
            yield dynamics, formula, every_path_satisfies(formula, starts, successors, lambda x: {"x": x})
