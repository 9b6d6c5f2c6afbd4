"""Follows specs along the episodes that an environment really runs."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from verified_rl.errors import UnsupportedError
from verified_rl.logic.letters import UNDEFINED
from verified_rl.logic.monitor import Monitor, monitor_of
from verified_rl.logic.spec import Spec, parse
from verified_rl.loop.parts import Plant
from verified_rl.loop.system import action_signals
from verified_rl.result import Verdict


class EpisodeMonitor:
    """Gives each spec's verdict on the episode so far: "holds" or "violated" once nothing can change it.

    A spec that names the action learns of a step only when the action at that step is known.
    """

    def __init__(
        self, specs: Mapping[str, str], plant: Plant, owners: Sequence[Any], action_spaces: Mapping[str, Any]
    ) -> None:
        self._plant, self._owners = plant, owners
        if getattr(plant, "handles", None) is None and not hasattr(plant, "read"):
            raise UnsupportedError("specs cannot be followed without the real state: keep it in env.state")
        self._unknown_action = _signals(
            {agent: np.full(space.shape, np.nan) for agent, space in action_spaces.items()}
        )
        self._specs = {name: parse(text) for name, text in specs.items()}
        for spec in self._specs.values():
            spec.check_names([*plant.state_names, "terminated", *self._unknown_action])
        self._runs: dict[str, _Run] = {}
        self._signals: dict[str, Any] = {}

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_runs": {}}  # a copy follows from its next reset on

    def reset(self) -> dict[str, str]:
        self._runs = {name: _Run(spec, self._unknown_action) for name, spec in self._specs.items()}
        return self._arrive(False)

    def step(self, actions: Mapping[str, Any], terminated: bool) -> dict[str, str]:
        for run in self._runs.values():
            if run.needs_action:
                run.read({**self._signals, **_signals(actions)})
        return self._arrive(terminated)

    def _arrive(self, terminated: bool) -> dict[str, str]:
        plant: Any = self._plant
        state = plant.read(self._owners[-1]) if hasattr(plant, "read") else plant.handles.read(self._owners)
        self._signals = {**state, "terminated": float(terminated), **self._unknown_action}
        for run in self._runs.values():
            if terminated or not run.needs_action:
                run.read(self._signals, for_ever=terminated)
        return {name: run.verdict.value for name, run in self._runs.items()}


class _Run:
    """A monitor proves but never refutes, so the spec and its negation each have one."""

    def __init__(self, spec: Spec, actions: Mapping[str, Any]) -> None:
        self._atoms, self.verdict = spec.atoms, Verdict.UNKNOWN
        self.needs_action = any(term.kind == "name" and term.detail in actions for term in spec.tree.walk())
        self._monitors = {Verdict.HOLDS: monitor_of(spec), Verdict.VIOLATED: monitor_of(spec.negated())}
        self._states = {verdict: monitor.start for verdict, monitor in self._monitors.items()}

    def read(self, signals: Mapping[str, Any], for_ever: bool = False) -> None:
        if self.verdict is not Verdict.UNKNOWN:
            return
        letter = tuple(_truth(float(atom.margin(signals)), atom.strict) for atom in self._atoms)
        for verdict, monitor in self._monitors.items():
            state = self._states[verdict] = monitor.advance(self._states[verdict], letter)
            if state == Monitor.PROVEN or (
                for_ever and monitor.holds_on_loop(state, np.array([letter], np.int8))
            ):
                self.verdict = verdict


def _signals(actions: Mapping[str, Any]) -> dict[str, Any]:
    by_agent = (action_signals(agent, np.asarray(action, np.float64)) for agent, action in actions.items())
    return {name: value for signals in by_agent for name, value in signals.items()}


def _truth(margin: float, strict: bool) -> int:
    return UNDEFINED if margin != margin else 1 if margin > 0 or (margin == 0 and not strict) else -1
