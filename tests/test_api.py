import importlib.metadata
import warnings

import numba
import pytest

import verified_rl as vrl
from verified_rl import kernels
from verified_rl.api import prepare


class Still(vrl.Dynamics):
    initial = {"x": (0.0, 1.0), "y": (0.0, 1.0)}

    def step(self, s, action, w):
        return {"x": s.x, "y": s.y}


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"initial": [{"x": (2, 3)}, {"x": (0, 1)}]}, "'x' twice"),
        ({"initial": {0: (0, 1)}}, "the key 0"),
        ({"initial": [(0, 1), (0, 1)]}, "give a dict"),
        ({"progress": True}, "give a function"),
    ],
)
def test_bad_input(options, cause):
    with pytest.raises(vrl.VerifiedRLError, match=cause):
        vrl.verify(None, Still(), "x <= 1", **options)


@pytest.mark.parametrize(
    "formula", ["abs(x) <= 2", "0 <= x <= 0.5 | 2 <= x <= 3", "abs(x) + y <= 3 & y >= 0"]
)
def test_a_formula_that_reaches_past_the_ranges_is_told(formula):
    with pytest.warns(UserWarning, match="a range in `initial`") as caught:
        result = vrl.verify(None, Still(), "x <= 1", initial=formula)
    assert "only x in [0, 1] is verified" in str(caught[0].message)
    assert "from     x in [0, 1], y in [0, 1], where" in str(result)


@pytest.mark.parametrize(
    "initial", ["x + y <= 1", "x >= 0 & y >= 0 & x + y <= 1", "true", [{"x": (0, 1)}, "abs(x) <= 2"]]
)
def test_a_formula_that_only_cuts_is_not(initial):
    with warnings.catch_warnings(action="error", category=UserWarning):
        assert vrl.verify(None, Still(), "x <= 1", initial=initial).verdict is vrl.Verdict.HOLDS


@pytest.mark.parametrize("budget", [None, 1000])
def test_the_time_out_may_be_none(budget):
    assert vrl.verify(None, Still(), "G x <= 1", timeout=None, budget=budget).verdict is vrl.Verdict.HOLDS


def test_the_wait_for_the_compiler_is_explained(monkeypatch, caplog):
    monkeypatch.setattr(kernels, "warm_up", numba.njit(lambda: None))
    prepare(None, Still())
    assert caplog.text.count("compiling the prover") == 1


@pytest.mark.parametrize("statistics", [True, object()])
def test_statistics_that_are_no_path_are_refused(statistics):
    with pytest.raises(vrl.VerifiedRLError, match="vecnormalize is"):
        vrl.load("tests/checkpoints/pendulum16.zip", vecnormalize=statistics)


def test_the_version_is_the_installed_one():
    assert vrl.__version__ == importlib.metadata.version("verified-rl")
