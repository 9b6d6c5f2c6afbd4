"""Words, the monitor, robustness and the search over paths, each against the definitions."""

import itertools
import random

import numpy as np
import pytest

from tests.logic.definitions import holds, random_formula, text
from verified_rl.logic.letters import UNDEFINED, labels_between
from verified_rl.logic.monitor import Monitor
from verified_rl.logic.paths import Edge, PathSearch
from verified_rl.logic.robustness import Robustness
from verified_rl.logic.spec import parse
from verified_rl.logic.words import failing_step, truth

ATOMS = ["x <= 0", "x < 1", "x >= 1", "y > 0", "x == y"]


def cases(count, bounded, longest=9):
    rng = random.Random(0)
    for _ in range(count):
        formula = random_formula(rng, ATOMS, rng.randint(1, 4), bounded)
        steps = [{"x": rng.randint(-1, 2), "y": rng.randint(0, 1)} for _ in range(rng.randint(1, longest))]
        yield formula, parse(text(formula)), steps, rng.randrange(len(steps))


def margins_of(spec, steps):
    return np.array([[atom.margin(step) for atom in spec.atoms] for step in steps])


def strict_of(spec):
    return np.array([atom.strict for atom in spec.atoms])


def labels_of(spec, steps):
    margins = margins_of(spec, steps)
    return labels_between(margins, margins, strict_of(spec))


def followed(monitor, labels):
    state = monitor.start
    for letter in labels.tolist():
        state = monitor.advance(state, tuple(letter))
    return state


def lasso_fails(spec, labels, loop):
    def edges(step):
        return [Edge(tuple(labels[step].tolist()), step + 1 if step + 1 < len(labels) else loop)]

    return PathSearch(spec, [0], edges, lambda work: None).failing_path() is not None


@pytest.mark.parametrize("bounded", [0, 0.5, 1])
def test_every_reading_of_a_lasso_agrees_with_the_definitions(bounded):
    for formula, spec, steps, loop in cases(300, bounded):
        expected, labels, monitor = holds(formula, steps, loop), labels_of(spec, steps), Monitor(spec)
        assert truth(spec.formula, labels, loop) == (1 if expected else -1), spec
        assert monitor.holds_on_loop(followed(monitor, labels), labels[loop:]) == expected, spec
        assert lasso_fails(spec, labels, loop) != expected, spec
        robustness = Robustness(margins_of(spec, steps)[None], strict_of(spec), loop)
        assert (robustness.of(spec.formula)[0] > 0) == expected, spec
        assert robustness.by_demand(spec.formula)[0].min() == robustness.of(spec.formula)[0], spec


def test_a_bounded_spec_is_decided_at_its_horizon():
    for formula, spec, steps, loop in cases(300, bounded=1):
        run = list(itertools.islice(itertools.chain(steps, itertools.cycle(steps[loop:])), spec.horizon + 1))
        expected, labels = holds(formula, steps, loop), labels_of(spec, run)
        assert followed(Monitor(spec), labels) == (Monitor.PROVEN if expected else Monitor.FAILED), spec
        assert (failing_step(spec.formula, labels) is None) == expected, spec


def test_what_a_prefix_decides_no_continuation_changes():
    decided = 0
    for formula, spec, steps, loop in cases(400, bounded=0.5):
        prefix = steps[: 1 + len(steps) // 2]
        labels, expected = labels_of(spec, prefix), holds(formula, steps, loop)
        state, known = followed(Monitor(spec), labels), truth(spec.formula, labels)
        assert known != (-1 if expected else 1), spec
        assert state != (Monitor.FAILED if expected else Monitor.PROVEN), spec
        margin = Robustness(margins_of(spec, prefix)[None], strict_of(spec)).of(spec.formula)[0]
        assert margin > 0 or not expected, spec
        decided += known != 0
    assert decided > 100


def test_hidden_atoms_never_prove_what_is_false():
    rng, proven = np.random.default_rng(0), 0
    for formula, spec, steps, loop in cases(500, bounded=0.5):
        labels, monitor = labels_of(spec, steps), Monitor(spec)
        labels[rng.random(labels.shape) < 0.25] = 0
        by_monitor = monitor.holds_on_loop(followed(monitor, labels), labels[loop:])
        if by_monitor or truth(spec.formula, labels, loop) == 1 or not lasso_fails(spec, labels, loop):
            assert holds(formula, steps, loop), spec
            proven += 1
    assert proven > 100


@pytest.mark.parametrize(
    ("spec", "letter", "proven"),
    [
        ("x <= 0.1 | x >= -0.1", (0, 0), True),
        ("x <= 0 | x > 0", (0,), True),
        ("x < 0 | x > 0", (0, 0), False),
        ("x <= 0 | x >= 0.1", (0, 0), False),
        ("x <= 1 | y >= 0", (0, 0), False),
        ("x <= 0 | x > 0", (UNDEFINED,), False),
    ],
)
def test_unknown_atoms_that_cover_every_case(spec, letter, proven):
    monitor = Monitor(parse(spec))
    assert (monitor.advance(monitor.start, letter) == Monitor.PROVEN) == proven
    assert lasso_fails(parse(f"G ({spec})"), np.array([letter]), 0) != proven


def test_the_monitor_of_a_response_stays_small():
    monitor, rng = Monitor(parse("G (x > 0 -> F[0,20] y > 0)")), np.random.default_rng(0)
    labels = rng.choice([-1, 1], (2000, 2))
    labels[::10, 1] = -1
    assert followed(monitor, labels) != Monitor.FAILED
    assert len(monitor) < 30


def test_robustness_is_the_distance_to_the_bound():
    spec = parse("G[0,2] x <= 5 & F[1,2] x >= 2")
    runs = np.array([margins_of(spec, [{"x": x} for x in xs]) for xs in ([0, 1, 4.5], [9, 3, 3], [4, 0, 1])])
    assert Robustness(runs, strict_of(spec)).of(spec.formula).tolist() == [0.5, -4, -1]
