import contextlib
import math
import pickle
import random

import pytest

from tests.logic.definitions import random_formula, text
from verified_rl.errors import SpecError
from verified_rl.logic.monitor import Monitor
from verified_rl.logic.parser import MAX_HORIZON, MAX_LENGTH, MAX_NESTING
from verified_rl.logic.spec import parse


@pytest.mark.parametrize(
    ("written", "printed"),
    [
        ("G x <= 1 & y > 2", "(G (x <= 1)) & (y > 2)"),
        ("not x<1 and y<1 or z<1", "((!(x < 1)) & (y < 1)) | (z < 1)"),
        ("x<1 -> y<1 -> z<1", "(x < 1) -> ((y < 1) -> (z < 1))"),
        ("x<1 U[2,5] G y<1 & z<1", "((x < 1) U[2,5] (G (y < 1))) & (z < 1)"),
        ("G(F(x>0))", "G (F (x > 0))"),
        ("G -1 <= x <= 1", "G (-1 <= x <= 1)"),
        ("X[3] !terminated", "X[3] (!terminated)"),
        ("(x + 1) * 2 <= pi/2", "(x + 1) * 2 <= pi / 2"),
        ("x - (y - 1) < 1e-3", "x - (y - 1) < 0.001"),
        (
            "F dist(agent_0, landmark_1) < agent_0.action[1]",
            "F (dist(agent_0, landmark_1) < agent_0.action[1])",
        ),
        ("Gap > 0 R `F` < 1", "(Gap > 0) R (`F` < 1)"),
    ],
)
def test_printing_shows_how_a_spec_was_read(written, printed):
    assert str(parse(written)) == printed


def test_a_printed_or_pickled_spec_is_the_same_spec():
    rng = random.Random(0)
    for _ in range(200):
        spec = parse(text(random_formula(rng, ["x <= -1", "-(x - y) * 2 > abs(y)", "0 < x <= 2"], 4)))
        assert parse(str(spec)).formula == pickle.loads(pickle.dumps(spec)).formula == spec.formula


@pytest.mark.parametrize(
    "expression",
    ["x - y - 1", "x / y / 2", "-x * -y + 2 * x", "min(x, y, 0.1) + max(x, y)", "sin(pi * x) - abs(cos(y))"],
)
def test_expressions_mean_what_they_do_in_python(expression):
    values = {"x": 0.3, "y": -1.7}
    expected = eval(expression, {"sin": math.sin, "cos": math.cos, "pi": math.pi}, values)
    assert parse(f"0 <= {expression}").atoms[0].margin(values) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("spec", "true"),
    [
        ("dist(a, b) <= 5", True),
        ("dist(a, b) < 5", False),
        ("dist(a, b) >= 5", True),
        ("dist1(a, b) == 7", True),
    ],
)
def test_distances_are_exact_at_their_bound(spec, true):
    assert parse(spec).admits({"a.x": 1.0, "a.y": 1.0, "b.x": 4.0, "b.y": -3.0}) == true


@pytest.mark.parametrize(
    ("spec", "horizon"),
    [
        ("x < 1", 0),
        ("X X[3] x < 1", 4),
        ("G[1,5] F[0,2] x < 1", 7),
        ("(X[4] x<1) U[0,2] x<1", 5),
        ("X F x<1", None),
    ],
)
def test_horizons(spec, horizon):
    assert parse(spec).horizon == horizon


@pytest.mark.parametrize(
    ("spec", "message"),
    [
        ("G x <= $", "column 8 .*unexpected '\\$'"),
        ("G x <= ", "column 7 .*ends where a name or a number"),
        ("G (x <= 1", "column 10 .*'\\)'"),
        ("G x <= 1)", "column 9"),
        ("G x <= 1 &\n  & y", "line 2, column 3"),
        ("G x", "column 3 .*not a formula"),
        ("G[5,2] x < 1", "window .* is empty"),
        ("G[5] x < 1", "two steps"),
        ("G[0,1.5] x < 1", "whole number"),
        ("G[-1,2] x < 1", "column 3"),
        ("GF x < 1", "'G F' with spaces"),
        ("tan(x) < 1", "unknown function 'tan'; use abs"),
        ("abs(x, y) < 1", "one argument"),
        ("x + (y < 1) < 2", "a formula stands where a number"),
        ("x < 1e999", "too large"),
        ("  ", "empty"),
        (None, "a spec is text"),
        ("x < 1" + " " * MAX_LENGTH, "limit on its length"),
        ("(" * 5000 + "x < 1" + ")" * 5000, "limit on nesting"),
        ("G " * 5000 + "x < 1", "limit on nesting"),
        ("-" * 5000 + "x < 1", "limit on nesting"),
        ("x<1 U " * 5000 + "x < 1", "limit on nesting"),
        (f"G[0,{MAX_HORIZON + 1}] x < 1", "limit on the horizon"),
        (f"X[{'9' * 9000}] x < 1", "limit on the horizon"),
        (f"G[0,{MAX_HORIZON}] X x < 1", "limit on the horizon"),
    ],
    ids=lambda value: repr(value)[:24],
)
def test_a_bad_spec_gets_one_short_line(spec, message):
    with pytest.raises(SpecError, match=message) as raised:
        parse(spec)
    assert "\n" not in str(raised.value) and len(str(raised.value)) < 250


@pytest.mark.parametrize("operator", ["G", "F", "!", "X", "G F", "x<2 U", "x<2 ->"])
def test_specs_at_the_limit_of_nesting_can_be_used(operator):
    spec = parse(f"{operator} " * ((MAX_NESTING - 1) // (1 + (operator == "G F"))) + "x < 1")
    monitor = Monitor(spec)
    assert parse(str(spec)).horizon == spec.horizon
    assert monitor.advance(monitor.start, (1,) * len(spec.atoms)) < len(monitor)


def test_any_text_is_a_spec_or_a_spec_error():
    rng, read = random.Random(0), 0
    tokens = [*"GFXUR()[],!&|-+*<x1.`", "<=", "->", "x<1", "x<1", "[0,2]", "abs", "dist", "θ", "²", "\0"]
    for _ in range(4000):
        with contextlib.suppress(SpecError):
            read += bool(parse(" ".join(rng.choices(tokens, k=rng.randint(1, 5)))))
    assert read > 20


@pytest.mark.parametrize(
    ("spec", "message"),
    [
        ("G z < 1", "'z', which is unknown; use x, a.x, a.y"),
        ("b.x < 1", "'b' is unknown; use a"),
        ("dist(a, b) < 1", "distance to 'b', which is unknown; use a"),
    ],
)
def test_an_unknown_name_lists_the_known_ones(spec, message):
    with pytest.raises(SpecError, match=message):
        parse(spec).check_names(["x", "a.x", "a.y"])
