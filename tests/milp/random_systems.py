"""Seeded small systems and formulas, with a brute force that shares no code with the engine."""

import itertools
from dataclasses import dataclass

import numpy as np

import verified_rl as vrl

ACTIVATIONS = [
    lambda z: np.maximum(z, 0),
    lambda z: np.maximum(z, 0.1 * z),
    lambda z: np.clip(z, -0.5, 0.5),
    lambda z: z - np.clip(z, -0.3, 0.3),
    lambda z: np.where(np.abs(z) > 0.3141, z, 0),
    np.abs,
]
NAMES = ("x", "y")
HORIZON = 4


@dataclass
class Case:
    """The methods take `system` and `spec`. The rest is the brute force."""

    system: vrl.Dynamics
    spec: str
    margin_of: object
    """From states, as (step, variable, run), to each run's margin."""
    runs: np.ndarray
    is_finite: bool
    """Whether `runs` are all the runs there are. If not, they are a dense sample."""

    @property
    def margin(self):
        return self.margin_of(self.runs).min()

    def margin_of_run(self, counterexample):
        """A counterexample may stop once the spec has failed, so it is continued."""
        state = np.array([[counterexample.initial[name]] for name in NAMES])
        noise = [each["w"] for each in counterexample.noise] + [min(self.system.noise["w"])] * HORIZON
        states = [state]
        for w in noise[:HORIZON]:
            states.append(self.system.move(*states[-1], w))
        return self.margin_of(np.array(states))[0]


class Switched(vrl.Dynamics):
    def __init__(self, rng, initial, noise, activations):
        self.initial, self.noise = initial, {"w": noise}
        self.weights = rng.normal(size=(3, 4))
        self.mix = rng.normal(size=(2, 5)) * 0.45
        self.activations = [activations[index] for index in rng.integers(len(activations), size=3)]
        self.control = rng.integers(4)

    def move(self, x, y, w):
        a, b, c = (
            activation(row[0] * x + row[1] * y + row[2] * w + 0.3 * row[3])
            for activation, row in zip(self.activations, self.weights, strict=True)
        )
        if self.control == 1:
            c = np.where(x > y + 0.0123, c, -a)
        elif self.control == 2:
            c = np.argmax(np.stack([a + 0.01 * x + 0.0007, b + 0.01 * y, c - 0.0011]), axis=0) - 1.0
        elif self.control == 3:
            c = np.minimum(b, c)
        return np.stack([r[0] * x + r[1] * y + r[2] * a + r[3] * b + r[4] * c for r in self.mix])

    def step(self, s, action, w):
        return dict(zip(NAMES, self.move(s.x, s.y, w.w), strict=True))


def random_case(seed, activations=ACTIVATIONS):
    rng = np.random.default_rng(seed)
    is_finite = seed % 3 == 0
    ends = np.sort(rng.uniform(-1, 1, (2, 2)), axis=1).tolist()
    initial = {name: set(each) if is_finite else tuple(each) for name, each in zip(NAMES, ends, strict=True)}
    gusts = sorted(rng.uniform(-0.3, 0.3, 2).tolist())
    system = Switched(rng, initial, tuple(gusts) if seed % 3 == 2 else set(gusts), activations)
    gusts = np.linspace(*gusts, 3) if seed % 3 == 2 else gusts
    axes = [each if is_finite else np.linspace(*each, 15) for each in ends]
    grid = np.array(list(itertools.product(*axes, *[gusts] * HORIZON))).T
    states = [grid[:2]]
    for w in grid[2:]:
        states.append(system.move(*states[-1], w))
    runs = np.array(states)
    # One shift moves every atom's margin alike, and so the formula's. It is chosen to leave a small one.
    shape = rng.integers(2**32)
    margin = random_formula(np.random.default_rng(shape), runs, 3, HORIZON, 0.0)[1](runs, 0).min()
    wanted = rng.choice([-1, 1]) * 10 ** rng.uniform(-3.9, -1)
    spec, margin_at = random_formula(np.random.default_rng(shape), runs, 3, HORIZON, wanted - margin)
    return Case(system, spec, lambda states: margin_at(states, 0), runs, is_finite)


def random_formula(rng, runs, depth, horizon, shift):
    """Its text, and its margin as a function of the states and the step."""
    kind = rng.choice(["atom"] if depth == 0 else ["!", "&", "|", "->", "X", "G", "F", "U", "R"])
    if kind == "atom":
        return random_atom(rng, runs, shift)
    low, high = np.sort(rng.integers(0, min(horizon, 3) + 1, 2)) if kind in "XGFUR" else (0, 0)
    first, p = random_formula(rng, runs, depth - 1, horizon - high, -shift if kind in ("!", "->") else shift)
    second, q = random_formula(rng, runs, rng.integers(depth), horizon - high, shift)
    window = range(low, high + 1)

    def until(sign, s, t):
        ways = [[sign * q(s, t + i), *(sign * p(s, t + j) for j in range(i))] for i in window]
        return sign * np.max([np.min(way, axis=0) for way in ways], axis=0)

    return {
        "!": (f"!({first})", lambda s, t: -p(s, t)),
        "&": (f"({first}) & ({second})", lambda s, t: np.minimum(p(s, t), q(s, t))),
        "|": (f"({first}) | ({second})", lambda s, t: np.maximum(p(s, t), q(s, t))),
        "->": (f"({first}) -> ({second})", lambda s, t: np.maximum(-p(s, t), q(s, t))),
        "X": (f"X[{high}] ({first})", lambda s, t: p(s, t + high)),
        "G": (f"G[{low},{high}] ({first})", lambda s, t: np.min([p(s, t + i) for i in window], axis=0)),
        "F": (f"F[{low},{high}] ({first})", lambda s, t: np.max([p(s, t + i) for i in window], axis=0)),
        "U": (f"({first}) U[{low},{high}] ({second})", lambda s, t: until(1, s, t)),
        "R": (f"({first}) R[{low},{high}] ({second})", lambda s, t: until(-1, s, t)),
    }[kind]


def random_atom(rng, runs, shift):
    text, quantity = [
        ("x", lambda x, y: x),
        ("y", lambda x, y: y),
        ("x - 2 * y", lambda x, y: x - 2 * y),
        ("abs(x)", lambda x, y: np.abs(x)),
        ("max(x, y)", np.maximum),
    ][rng.integers(5)]
    comparison = rng.choice(["<=", "<", ">=", ">"])
    sign = 1 if "<" in comparison else -1
    typical = quantity(*runs[rng.integers(len(runs)), :, rng.integers(runs.shape[2])])
    limit = float(typical + rng.normal() * 0.05 + sign * shift)
    return f"{text} {comparison} {limit!r}", lambda s, t: sign * (limit - quantity(*s[t]))
