"""How a checkpoint fared, and which of two is the better."""

from __future__ import annotations

import math
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass
from numbers import Real
from pathlib import Path
from typing import Any

from verified_rl.errors import VerifiedRLError
from verified_rl.result import Result, Verdict
from verified_rl.serialization import check_version, to_plain

FORMAT_VERSION = 1
_SHARE_DIGITS = 9  # the same cells, summed in another order, must tie

Priorities = Sequence[str] | Mapping[str, float]


@dataclass(frozen=True)
class Standing:
    """One checkpoint's results, by the name of their spec."""

    results: Mapping[str, Result]
    reward: float | None = None
    """The mean return of the evaluation episodes."""
    timesteps: int | None = None
    path: Path | None = None
    error: str = ""
    """Why the checkpoint could not be verified in full. It then ranks below all that could."""

    @property
    def proven(self) -> bool:
        """Whether every spec holds."""
        return not self.error and all(each.verdict is Verdict.HOLDS for each in self.results.values())

    def to_dict(self) -> dict[str, Any]:
        facts = {"path": self.path, "timesteps": self.timesteps, "reward": self.reward, "error": self.error}
        results = {name: result.to_dict() for name, result in self.results.items()}
        return {"version": FORMAT_VERSION, **to_plain(facts), "results": results}

    @classmethod
    def from_dict(cls, stored: Mapping[str, Any]) -> Standing:
        check_version(stored, FORMAT_VERSION, "checkpoint's standing")
        try:
            return cls(
                {name: Result.from_dict(result) for name, result in stored["results"].items()},
                None if stored["reward"] is None else float(stored["reward"]),
                stored["timesteps"],
                None if stored["path"] is None else Path(stored["path"]),
                stored["error"],
            )
        except (AttributeError, KeyError, TypeError, ValueError) as error:
            raise VerifiedRLError(f"this checkpoint's standing is damaged: {error!r}") from error


class Ranking:
    """Orders standings by verdicts, then proven share, then proven horizon, then reward.

    Within each of these, specs of a higher priority count first. A `key` replaces the whole order.

    >>> Ranking(["goal", "safe", "smooth"], priorities=["safe"]).tiers
    [['safe'], ['goal', 'smooth']]
    """

    def __init__(
        self,
        names: Collection[str],
        priorities: Priorities | None = None,
        key: Callable[[Standing], Any] | None = None,
    ) -> None:
        if key is not None and not callable(key):
            raise VerifiedRLError(f"key is {key!r}: give a function of a Standing, larger for better ones")
        if key is not None and priorities is not None:
            raise VerifiedRLError("key replaces the order that priorities change: give only one of the two")
        weights = _weights(names, [] if priorities is None else priorities)
        levels = sorted(set(weights.values()), reverse=True)
        self.tiers = [[name for name in names if weights[name] == level] for level in levels]
        self.key = key

    def score(self, standing: Standing) -> tuple[Any, ...]:
        """Larger is better."""
        if standing.error:
            return (False,)
        return (True, *(value for _, value in self._criteria(standing)))

    def check(self, example: Standing) -> None:
        """Raise now if the user's key cannot order standings."""
        try:
            if self.key:
                sorted([self.key(example), self.key(example)])
        except Exception as error:
            raise VerifiedRLError(
                f"key fails with {error!r}: give a function of a Standing that returns a number or a tuple"
            ) from error

    def explain(self, winner: Standing, other: Standing | None) -> str:
        """The first criterion that tells the two apart, in a sentence."""
        if other is None or other.error:
            return "No other checkpoint had been verified."
        for (label, ours), (_, theirs) in zip(self._criteria(winner), self._criteria(other), strict=True):
            if ours > theirs:
                if label.startswith("fewer"):
                    ours, theirs = -ours, -theirs
                return f"It has {label}: {_shown(ours)} against {_shown(theirs)}."
        return "They tie, and the earlier one is kept."

    def _criteria(self, standing: Standing) -> Iterator[tuple[str, Any]]:
        if self.key is not None:
            yield "a higher key", self.key(standing)
            return
        tiers = [
            (f" ({', '.join(names)})" * (len(self.tiers) > 1), [standing.results[name] for name in names])
            for names in self.tiers
        ]
        for among, results in tiers:
            verdicts = [result.verdict for result in results]
            yield f"more specs proven{among}", verdicts.count(Verdict.HOLDS)
            yield f"fewer specs violated{among}", -verdicts.count(Verdict.VIOLATED)
        for among, results in tiers:
            share = sum(result.proven_share for result in results) / len(results)
            yield f"the same verdicts and a larger proven share{among}", round(share, _SHARE_DIGITS)
        for among, results in tiers:
            steps = sum(_proven_horizon(each) for each in results if each.verdict is not Verdict.HOLDS)
            yield f"the same verdicts and share, and a longer proven horizon{among}", steps
        reward = standing.reward
        yield (
            "as much proven, and a higher reward",
            -math.inf if reward is None or math.isnan(reward) else reward,
        )


def _weights(names: Collection[str], priorities: Priorities) -> dict[str, float]:
    listed = [priorities] if isinstance(priorities, str) else priorities
    if isinstance(listed, Mapping):
        given = dict(listed)
    elif isinstance(listed, Sequence) and all(isinstance(name, str) for name in listed):
        given = {name: len(listed) - listed.index(name) for name in listed}
    else:
        raise VerifiedRLError(f"priorities is {priorities!r}: list spec names, the most important first")
    for name, weight in given.items():
        if name not in names:
            raise VerifiedRLError(f"priorities names {name!r}, which is not a spec; use {', '.join(names)}")
        if not isinstance(weight, Real) or math.isnan(weight):
            raise VerifiedRLError(f"the priority of {name!r} is {weight!r}: give a number")
    return {name: given.get(name, 0) for name in names}


def _proven_horizon(result: Result) -> int:
    return -1 if result.proven_horizon is None else result.proven_horizon


def _shown(value: Any) -> str:
    return f"{value:.6g}" if isinstance(value, float) else str(value)
