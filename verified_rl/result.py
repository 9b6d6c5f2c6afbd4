"""What a verification gives back."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from enum import StrEnum
from typing import TYPE_CHECKING, Any, NoReturn

from verified_rl.errors import VerifiedRLError
from verified_rl.serialization import check_version, from_plain, to_plain
from verified_rl.wording import describe

if TYPE_CHECKING:
    from verified_rl.report.style import Picture

FORMAT_VERSION = 1

Box = dict[str, tuple[float, float]]
"""Each name's lowest and highest value."""


class Verdict(StrEnum):
    HOLDS = "holds"
    VIOLATED = "violated"
    UNKNOWN = "unknown"


@dataclass(frozen=True)
class Invariant:
    """A box of states and memories to which every run from it returns after `steps` steps."""

    box: Box
    steps: int
    kind: str = "k-step"
    """For "zonotope" and the paper's "minimal" and "maximal", `box` is only the invariant's hull."""


@dataclass(frozen=True)
class Counterexample:
    """A run that breaks the spec. Entry t of each list belongs to step t."""

    initial: dict[str, float]
    states: list[dict[str, float]]
    actions: list[Any]
    noise: list[dict[str, float]]
    replayed: bool
    """Whether the run is the real environment's under the real policy, rather than the model's."""
    loop: int | None = None
    """For an endless run that repeats: the step that the last state repeats, memory included."""
    trap: Invariant | None = None
    """For an endless run that settles: the box that it is in at its last step, under its last noise."""


@dataclass(frozen=True)
class Cell:
    """A part of the initial set, and what is known of it."""

    box: Box
    verdict: Verdict


@dataclass(frozen=True)
class Result:
    verdict: Verdict
    spec: str
    method: str
    seconds: float
    reason: str = ""
    """Why the verdict is unknown, and what to try."""
    assumptions: tuple[str, ...] = ()
    proven_share: float = 0.0
    """A proven lower bound on the share, by volume, of the initial set from which the spec holds."""
    proven_horizon: int | None = None
    """No run has broken the spec by this step (-1: not even step 0 is proven). None when the spec holds."""
    counterexample: Counterexample | None = None
    invariants: tuple[Invariant, ...] = ()
    initial: Box = field(default_factory=dict)
    cells: tuple[Cell, ...] = ()
    """A map of the initial set, coarsened to a size that can be stored and drawn."""
    tube: dict[str, list[tuple[float, float]]] = field(default_factory=dict)
    """Bounds on each state variable, step by step, for runs from proven cells while they were followed."""
    statistics: dict[str, float] = field(default_factory=dict)
    initial_choices: dict[str, tuple[float, ...]] = field(default_factory=dict)
    """The variables of `initial` that take only these values of their range."""
    initial_formula: str = ""
    """The state formula, if any, that picks the initial set out of `initial`."""

    def __bool__(self) -> NoReturn:
        raise TypeError("a result has three values; compare `result.verdict` with `Verdict.HOLDS`")

    def __repr__(self) -> str:
        """As printed, since a prompt or a notebook would otherwise show every step of every run."""
        return describe(self)

    def plot(self) -> Picture:
        """A Matplotlib figure: the map of the initial set beside the proven tube and the counterexample."""
        from verified_rl.report.figures import overview_figure

        return overview_figure(self)

    def to_dict(self) -> dict[str, Any]:
        """Every attribute under its own name, and the format's `version`, ready for strict JSON."""
        return {"version": FORMAT_VERSION, **to_plain(self)}

    @classmethod
    def from_dict(cls, stored: Mapping[str, Any]) -> Result:
        """The inverse of `to_dict`. Other keys, such as those of a log's line, are ignored."""
        check_version(stored, FORMAT_VERSION, "result")
        try:
            result: Result = from_plain(cls, dict(stored))
        except (TypeError, ValueError) as error:
            raise VerifiedRLError(f"this stored result is damaged: {error}") from error
        return result
