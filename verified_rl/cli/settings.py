"""What the user asks, from the options and the TOML file together. An option wins over the file."""

from __future__ import annotations

import math
from argparse import Namespace
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, fields
from pathlib import Path
from typing import Any

from verified_rl.cli.config import read_config
from verified_rl.cli.values import literal, read_keywords, read_range, split_assignment, unique
from verified_rl.errors import SpecError, VerifiedRLError
from verified_rl.logic.spec import parse
from verified_rl.loop.ranges import parse_ranges
from verified_rl.search.options import Options

_SEARCH = ("method", "timeout", "budget", "workers", "solver", "ray")
_USUAL_SHARE_WORK = 25_000
_NOISES = ("observation_noise", "action_noise")
_WORD_LISTS = ("state", "observe", "priorities")


@dataclass(frozen=True)
class Settings:
    specs: dict[str, str] = field(default_factory=dict)
    initial: dict[str, Any] = field(default_factory=dict)
    formulas: Sequence[str] = ()
    """State formulas that cut the initial set."""
    env: str = ""
    env_kwargs: dict[str, Any] = field(default_factory=dict)
    state: Sequence[str] = ()
    observe: Sequence[str] = ()
    wrappers: Sequence[str] = ()
    vecnormalize: str | None = None
    priorities: Sequence[str] | None = None
    episodes: int = 5
    share_budget: float | None = None
    noise: dict[str, Any] = field(default_factory=dict)
    search: dict[str, Any] = field(default_factory=dict)

    @classmethod
    def of(cls, arguments: Namespace) -> Settings:
        stored = read_config(Path(arguments.config)) if arguments.config is not None else {}
        typed = {name: value for name, value in vars(arguments).items() if value is not None}
        given = stored | typed
        starts = [split_assignment(text) for text in typed.get("initial", [])]
        ranges = unique(((name, read_range(name, text)) for name, text in starts if name), "--initial")
        given |= {name: _words(given[name]) for name in _WORD_LISTS if name in given}
        given |= {name: _bound(typed[name]) for name in _NOISES if name in typed}
        given |= {
            "specs": _named([*map(_spec, typed.get("spec", []))] or stored.get("specs", [])),
            "initial": stored.get("initial", {}) | ranges,
            "formulas": _formulas([stored.get("where"), *(text for name, text in starts if not name)]),
            "env_kwargs": stored.get("env_kwargs", {}) | read_keywords(typed.get("env_kwargs", [])),
            "wrappers": typed.get("wrapper", stored.get("wrappers", ())),
            "noise": {name: given[name] for name in _NOISES if name in given},
            "search": {name: given[name] for name in _SEARCH if name in given},
        }
        return cls(**{each.name: given[each.name] for each in fields(cls) if each.name in given})

    @property
    def loop(self) -> dict[str, Any]:
        """The keywords of `verify` that shape the closed loop."""
        return {"initial": [self.initial, *self.formulas], **self.noise}

    def share_work(self, wanted: bool) -> float | None:
        """The work to spend on the proven share after a violation."""
        return _USUAL_SHARE_WORK if wanted and self.share_budget is None else self.share_budget

    def check_question(self) -> None:
        """Refuse what can be refused before PyTorch is loaded."""
        if not self.specs:
            raise VerifiedRLError(
                "there is no spec: give --spec 'G abs(x) <= 1', or [specs] in a --config file"
            )
        if not 0 <= (self.share_budget or 0) < math.inf:
            raise VerifiedRLError(f"--share-budget is {self.share_budget}: give an amount of work, or 0")
        if self.vecnormalize == "":  # as from a shell variable that was never set
            raise VerifiedRLError("--vecnormalize is empty: give the file that VecNormalize.save wrote")
        parse_ranges(self.initial)
        Options(**self.search)


def _spec(text: str) -> tuple[str | None, str]:
    if text.lower().endswith(".toml"):
        raise VerifiedRLError(f"--spec takes a formula: give the file as --config {text}")
    name, formula = split_assignment(text)
    # `G x = 1` and `G(x=1)` are mistyped comparisons, which the parser explains.
    return (None, text) if name and (" " in name or name.count("(") != name.count(")")) else (name, formula)


def _named(specs: Sequence[tuple[str | None, str]]) -> dict[str, str]:
    """Specs without a name are called as the callback calls them."""
    pairs = []
    for index, (name, text) in enumerate(specs):
        try:
            parse(text)
        except SpecError as error:
            raise SpecError(f"in {name!r}: {error}" if name else str(error)) from None
        pairs.append((name or ("spec" if len(specs) == 1 else f"spec_{index}"), text))
    return unique(pairs, "--spec")


def _formulas(texts: Iterable[str | None]) -> list[str]:
    formulas = [text for text in texts if text is not None]
    for text in formulas:
        try:
            parse(text)
        except SpecError as error:
            raise SpecError(
                f"the initial set {text[:80]!r} is no NAME=LOW:HIGH, nor a formula: {error}"
            ) from None
    return formulas


def _words(texts: Iterable[str]) -> list[str]:
    return [word.strip() for text in texts for word in text.split(",") if word.strip()]


def _bound(text: str) -> Any:
    value = literal(text)
    return list(value) if isinstance(value, tuple) else value
