"""Plays a stored counterexample's start, actions and noise in the real environment."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from verified_rl.errors import VerifiedRLError
from verified_rl.logic.spec import parse
from verified_rl.logic.words import failing_step
from verified_rl.loop.parts import Plant, RealPlant
from verified_rl.report.series import by_agent, series_of
from verified_rl.result import Counterexample

_TOLERANCE = 1e-6
"""Relative. Another machine's `sin` may round otherwise."""


@dataclass(frozen=True)
class Rerun:
    states: list[dict[str, float]]
    deviation: float
    """The largest difference from the stored states."""
    parts_at: int | None
    """The first step at which they differ by more than rounding."""
    breaks_at: int | None
    """The step by which this run has broken the spec. A spec that only an endless run breaks has none."""


def rerun(spec: str, run: Counterexample, plant: Plant, watch: Callable[[RealPlant], None]) -> Rerun:
    """`watch` is shown the real environment at each step."""
    real = plant.real()
    if real is None:
        raise VerifiedRLError("this system has no real environment to replay in: use --plot to see the run")
    if not run.states or len(run.actions) < len(run.states) - 1:
        raise VerifiedRLError("this counterexample is damaged: it has no states, or too few actions")
    if missing := [name for name in plant.state_names if name not in run.states[0]]:
        raise VerifiedRLError(
            f"the counterexample is of another environment: it has {', '.join(run.states[0])}, "
            f"but no {missing[0]}; give the --env that was verified"
        )

    def noise(step: int) -> dict[str, float]:
        calm = {name: min(max(0.0, each.low), each.high) for name, each in plant.noise.items()}
        return calm | (run.noise[step] if step < len(run.noise) else {})

    real.reset(run.initial, noise(0))
    states, terminated = [], False
    for step in range(len(run.states)):
        if step and not terminated:
            actions = _typed(by_agent(run.actions[step - 1]), plant.action_spaces)
            _, terminated = real.step(actions, noise(step - 1), noise(step))
        present = real.state()
        states.append(
            {name: float(present[name]) for name in plant.state_names} | {"terminated": float(terminated)}
        )
        watch(real)
    return _compared(spec, run, states)


def _typed(actions: Mapping[str, Any], spaces: Mapping[str, Any]) -> dict[str, Any]:
    """As `predict` gave them, before JSON widened them."""
    return {name: np.asarray(own, getattr(spaces[name], "dtype", None))[()] for name, own in actions.items()}


def _compared(spec: str, run: Counterexample, states: list[dict[str, float]]) -> Rerun:
    names = [name for name in states[0] if name in run.states[0]]
    ours, stored = (
        np.array([[row[name] for name in names] for row in rows]) for rows in (states, run.states)
    )
    apart = ~np.isclose(ours, stored, _TOLERANCE, _TOLERANCE, equal_nan=True).all(axis=1)
    with np.errstate(invalid="ignore"):
        deviation = float(np.nan_to_num(abs(ours - stored), posinf=math.inf).max())
    parts_at = int(apart.argmax()) if apart.any() else None
    return Rerun(states, deviation, parts_at, _breaking_step(spec, dataclasses.replace(run, states=states)))


def _breaking_step(text: str, run: Counterexample) -> int | None:
    spec, steps = parse(text), len(run.states)
    signals = {name: np.append(values, [np.nan] * steps)[:steps] for name, values in series_of(run).items()}
    spec.check_names(signals)
    labels = np.zeros((steps, len(spec.atoms)), np.int8)
    for column, atom in enumerate(spec.atoms):
        margin = atom.margin(signals)
        labels[:, column] = np.where(margin == 0, -1 if atom.strict else 1, np.nan_to_num(np.sign(margin)))
    return failing_step(spec.formula, labels)
