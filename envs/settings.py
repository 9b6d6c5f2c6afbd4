"""What `Verifiable` is told, and all that its Gymnasium and PettingZoo forms have in common."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

from verified_rl.errors import VerifiedRLError
from verified_rl.loop.dynamics import Dynamics
from verified_rl.loop.parts import Plant
from verified_rl.loop.ranges import parse_ranges

if TYPE_CHECKING:
    from verified_rl.envs.monitoring import EpisodeMonitor

    from verified_rl.milp.abstraction import Abstraction


@dataclass
class Settings:
    initial: Any = field(default_factory=dict)
    state: Sequence[str] | None = None
    dynamics: Dynamics | None = None
    observation_noise: Any = None
    action_noise: Any = None
    gaussian_bound: float | None = None
    precision: float | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.initial, Mapping | None):
            raise VerifiedRLError(f"initial is {self.initial!r:.60}: give a dict such as {{'x': (0, 1)}}")
        self.initial = parse_ranges(self.initial or {})
        if self.state is not None and not _are_names(self.state):
            raise VerifiedRLError(
                f"state is {self.state!r:.60}: give a list of distinct names, but no `action` or `pi`"
            )
        if not isinstance(self.dynamics, Dynamics | None):
            raise VerifiedRLError(f"dynamics is {self.dynamics!r:.60}: give an instance of a Dynamics")
        bound = self.gaussian_bound
        if bound is not None and not (isinstance(bound, int | float) and 0 < bound < math.inf):
            raise VerifiedRLError(f"gaussian_bound is {bound!r:.60}: give a positive number, such as 3")
        _check_precision(self.precision)

    @classmethod
    def merged(cls, given: Sequence[Settings]) -> Settings:
        """Those of several wrappers, outermost first. The outer ones win."""
        inner_first = [vars(each) for each in reversed(given)]
        options = {name: value for each in inner_first for name, value in each.items() if value is not None}
        initial = {name: value for each in inner_first for name, value in each["initial"].items()}
        return cls(**{**options, "initial": initial})


class Verifying:
    """The part of `Verifiable` that is the same for every kind of environment. Set `settings` first."""

    settings: Settings

    def _configure(
        self, core: Plant, owners: Sequence[Any], specs: Any, action_spaces: Mapping[str, Any]
    ) -> None:
        """`owners` are the live layers of which `core` is the plant, the environment last."""
        self._core, self._owners = core, owners
        self.state_names = tuple(core.state_names)
        known = list(dict.fromkeys([*core.state_names, *core.hidden_names, *core.initial]))
        for name in self.settings.initial:
            if name not in known and "memory[" not in name and not name.startswith("reset_draw["):
                raise VerifiedRLError(f"initial names {name!r}, which is unknown; use {', '.join(known)}")
        self.specs = _by_name(specs)
        self._monitor: EpisodeMonitor | None = None
        if self.specs:
            from verified_rl.envs.monitoring import EpisodeMonitor

            self._monitor = EpisodeMonitor(self.specs, core, owners, action_spaces)

    @property
    def precision(self) -> float | None:
        """The largest gap between the MILP's enclosures of a smooth operation; None lets it choose."""
        return self.settings.precision

    @precision.setter
    def precision(self, gap: float | None) -> None:
        _check_precision(gap)
        self.settings.precision = gap

    def abstraction(self, policy: Any = None, *, steps: int = 1, initial: Any = None) -> Abstraction:
        """The piecewise-linear enclosures that the MILP would use over the first `steps` steps."""
        from verified_rl.api import prepare
        from verified_rl.milp.abstraction import Abstraction

        return Abstraction(prepare(policy, self, initial=initial), steps)


def _are_names(state: Any) -> bool:
    if not isinstance(state, list | tuple) or not all(isinstance(name, str) for name in state):
        return False
    return len(set(state) - {"terminated", "action", "pi"}) == len(state) > 0


def _check_precision(gap: float | None) -> None:
    if gap is not None:
        from verified_rl.milp.pieces import check_precision

        check_precision(gap)


def _by_name(specs: Any) -> dict[str, str]:
    if isinstance(specs, Mapping):
        return dict(specs)
    if isinstance(specs, str):
        return {"spec": specs}
    if not isinstance(specs, Sequence | None):
        raise VerifiedRLError(
            f"specs is {specs!r:.60}: give a spec, a list of specs, or a dict of them by name"
        )
    return {f"spec_{index}": spec for index, spec in enumerate(specs or ())}
