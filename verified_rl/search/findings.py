"""What searches hand to each other."""

from __future__ import annotations

from dataclasses import dataclass, field

from verified_rl.arrays import Floats
from verified_rl.result import Counterexample, Invariant, Verdict


@dataclass(frozen=True, eq=False)
class Candidate:
    """A run that may break the spec. Only replay makes it a counterexample."""

    initial: Floats
    """One value for each entry of `System.initial`."""
    noise: Floats
    """One row for each step, with one value for each entry of `System.noise`."""


@dataclass(frozen=True)
class Finding:
    """One search's answer about the part of the initial set that it was given."""

    verdict: Verdict
    method: str
    reason: str = ""
    counterexample: Counterexample | None = None
    assumptions: tuple[str, ...] = ()
    """Those that the search adds to the system's own."""
    invariants: tuple[Invariant, ...] = ()
    proven_horizon: int = -1
    statistics: dict[str, float] = field(default_factory=dict)
    tube: Floats | None = field(default=None, compare=False)
    """By step: the lowest and the highest value of each named variable."""
