import json
import math
from dataclasses import fields, replace
from pathlib import Path

import numpy as np
import pytest

from verified_rl import Counterexample, Result, Verdict, VerifiedRLError
from verified_rl.result import Cell, Invariant
from verified_rl.storage import read_records

FORMATS = Path(__file__).parent / "formats"
VIOLATED = Result(
    Verdict.VIOLATED,
    "F x >= 1",
    "trap",
    0.25,
    assumptions=("first", "second"),
    proven_share=0.5,
    proven_horizon=1,
    counterexample=Counterexample(
        {"x": 0.1},
        [{"x": 0.1}, {"x": 0.05}],
        [[0.5], [-0.5]],
        [{"w": 0.0}, {"w": 1.0}],
        replayed=True,
        trap=Invariant({"x": (0.0, 0.1)}, 2),
    ),
    initial={"x": (0.0, 2.0)},
    cells=(Cell({"x": (0.0, 1.0)}, Verdict.VIOLATED), Cell({"x": (1.0, 2.0)}, Verdict.HOLDS)),
    tube={"x": [(1.0, 2.0), (-math.inf, math.inf)]},
    statistics={"cells": 2},
)


def test_a_prompt_shows_the_plain_lines():
    assert repr(VIOLATED) == str(VIOLATED)
    assert repr(VIOLATED).startswith("VIOLATED: F x >= 1\n  method")


def test_round_trip_through_strict_json():
    stored = VIOLATED.to_dict()
    assert set(stored) == {"version", *(each.name for each in fields(Result))}
    assert type(stored["verdict"]) is str
    assert json.loads(json.dumps(stored, allow_nan=False)) == stored
    assert Result.from_dict(stored) == VIOLATED


def test_numpy_values_and_nan_are_stored():
    actions = [{"a": np.array([1.5, np.inf], np.float32), "b": np.int64(2)}]
    run = Counterexample({"x": np.float32(0.5)}, [{"x": np.float64("nan")}], actions, [{}], np.True_)
    text = json.dumps(replace(VIOLATED, counterexample=run).to_dict(), allow_nan=False)
    back = Result.from_dict(json.loads(text)).counterexample
    assert back.actions == [{"a": [1.5, math.inf], "b": 2}]
    assert math.isnan(back.states[0]["x"])
    assert back.replayed is True


def test_stored_version_1_still_opens():
    assert Result.from_dict(json.loads((FORMATS / "result-v1.json").read_text())) == VIOLATED
    (line,) = read_records(FORMATS / "verifications-v1.jsonl")
    assert (line["timesteps"], line["name"], Result.from_dict(line)) == (2048, "arrives", VIOLATED)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"version": 2}, "format version 2.*upgrade"),
        ({"version": None}, "no format version"),
        ({"verdict": "maybe"}, "damaged.*maybe"),
        ({"seconds": "long"}, "damaged.*expected float"),
        ({"counterexample": {"initial": {}}}, "damaged.*states"),
        ({"initial": {"x": [1]}}, "damaged"),
    ],
)
def test_what_cannot_be_read_is_refused(change, message):
    with pytest.raises(VerifiedRLError, match=message):
        Result.from_dict(VIOLATED.to_dict() | change)


def test_a_result_is_no_boolean():
    with pytest.raises(TypeError, match="three values"):
        bool(VIOLATED)


def test_text_of_a_violation():
    assert str(VIOLATED).splitlines() == [
        "VIOLATED: F x >= 1",
        "  method   trap, 0.25 s",
        "  start    x = 0.1",
        "  run      1 step, then stays in a proven trap for ever; replayed in the real environment",
        "  proven   holds from at least 50% of the initial set; no run breaks it up to step 1",
        "  assumes  first",
        "           second",
    ]


def test_a_real_run_alone_lists_no_assumptions():
    run = replace(VIOLATED.counterexample, trap=None)
    alone = replace(VIOLATED, counterexample=run, proven_share=0, proven_horizon=-1)
    assert "assumes" not in str(alone)
    assert "assumes" in str(replace(alone, counterexample=replace(run, replayed=False)))


def test_text_never_rounds_a_share_up():
    unknown = Result(Verdict.UNKNOWN, "G x <= 1", "affine", 60, "out of time", (), 0.99999, -1)
    assert str(unknown).splitlines()[2:] == [
        "  reason   out of time",
        "  proven   holds from at least 99.9% of the initial set",
    ]
