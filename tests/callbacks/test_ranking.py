import itertools
import math

import pytest
from verified_rl.callbacks.ranking import Ranking, Standing

from verified_rl import Result, Verdict, VerifiedRLError


def result(verdict, share=0.0, horizon=0):
    if verdict == "holds":
        return Result(Verdict.HOLDS, "p", "affine", 0.1, proven_share=1.0)
    return Result(Verdict(verdict), "p", "affine", 0.1, proven_share=share, proven_horizon=horizon)


def test_verdicts_count_first_then_share_then_horizon_then_reward():
    worst_first = [
        Standing({}, reward=1e9, error="cut off"),
        Standing({"a": result("violated", 0.1, 3)}, reward=900.0),
        Standing({"a": result("violated", 0.1, 4)}, reward=800.0),
        Standing({"a": result("violated", 0.9, 1)}, reward=700.0),
        Standing({"a": result("unknown", 0.0, 0)}, reward=600.0),
        Standing({"a": result("holds")}, reward=math.nan),
        Standing({"a": result("holds")}, reward=-2.0),
        Standing({"a": result("holds")}, reward=-1.0),
    ]
    score = Ranking(["a"]).score
    for worse, better in itertools.combinations(worst_first, 2):
        assert score(worse) < score(better)


@pytest.mark.parametrize("priorities", [["a"], "a", ["a", "c"], {"a": 2, "b": 1}])
def test_one_spec_of_a_higher_priority_outweighs_all_below(priorities):
    one = Standing({"a": result("holds"), "b": result("violated"), "c": result("violated")})
    two = Standing({"a": result("violated"), "b": result("holds"), "c": result("holds")})
    assert max(one, two, key=Ranking("abc").score) is two
    assert max(one, two, key=Ranking(list("abc"), priorities).score) is one


def test_a_key_replaces_the_order():
    proven, rich = Standing({"a": result("holds")}, 0.0), Standing({"a": result("violated")}, 1.0)
    assert max(proven, rich, key=Ranking(["a"], key=lambda each: each.reward).score) is rich


def test_the_explanation_names_what_decided():
    explain = Ranking(["a"]).explain
    low, high = Standing({"a": result("violated", 0.25)}, 5.0), Standing({"a": result("violated", 0.5)}, 1.0)
    assert explain(high, low).endswith("larger proven share: 0.5 against 0.25.")
    assert explain(Standing({"a": result("unknown")}), low).endswith("fewer specs violated: 0 against 1.")


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"priorities": ["typo"]}, "'typo'"),
        ({"priorities": {"a": "high"}}, "give a number"),
        ({"priorities": 3}, "list spec names"),
        ({"key": "reward"}, "give a function"),
        ({"key": id, "priorities": ["a"]}, "only one"),
    ],
)
def test_a_bad_order_is_refused(options, cause):
    with pytest.raises(VerifiedRLError, match=cause):
        Ranking(["a"], **options)


def test_a_standing_survives_storage_and_a_later_format_is_refused(tmp_path):
    standing = Standing({"a": result("unknown", 0.5, 7)}, -math.inf, 100, tmp_path)
    assert Standing.from_dict(standing.to_dict()) == standing
    with pytest.raises(VerifiedRLError, match="upgrade"):
        Standing.from_dict({**standing.to_dict(), "version": 99})
