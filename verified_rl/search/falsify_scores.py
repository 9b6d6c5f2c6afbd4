"""How near each run of a batch comes to breaking the spec."""

from __future__ import annotations

import dataclasses
from typing import NamedTuple

import numpy as np

from verified_rl.arrays import Bools, Floats
from verified_rl.logic.formula import Release, Until, subformulas
from verified_rl.logic.robustness import Robustness
from verified_rl.search.problem import Problem

_MOST_GUIDES = 16
_AT_REST = 1e-4


class Scores(NamedTuple):
    margins: Floats
    """(run, aim). An aim is a demand of the spec, or a guide, whose margin is never negative."""
    due: list[int]
    """The last step that bears on each aim."""
    broken: Bools
    """The runs that have broken the spec within their steps."""
    at_rest: Bools
    """The runs whose atoms have all but stopped changing."""


class Scorer:
    """`terminated` has no margin to follow. For a spec that names it, each variable's extremes are guides."""

    def __init__(self, problem: Problem) -> None:
        self._problem, self.graph = problem, problem.step
        spec, outputs = problem.spec, problem.step.outputs
        if any(term.detail == "terminated" for term in spec.tree.walk()):
            guides = outputs["next"][: min(len(problem.system.plant.state_names), _MOST_GUIDES)]
            recorded = {**outputs, "margins": np.concatenate([outputs["margins"], guides])}
            self.graph = dataclasses.replace(problem.step, outputs=recorded)
        self.recorded = len(self.graph.outputs["margins"])
        windows = sum(isinstance(each, Until | Release) for each in subformulas(spec.formula))
        self.width = 1 + self.recorded + len(problem.system.noise) + 8 * max(windows - 1, 0)
        """About how many numbers one step of one run takes to hold and to score."""

    def score(self, recorded: Floats, loop: int) -> Scores:
        """Runs shorter than the spec are scored as if their steps from `loop` on repeated."""
        spec, strict, steps = self._problem.spec, self._problem.strict, recorded.shape[1]
        atoms, guides = np.split(recorded, [len(spec.atoms)], axis=2)
        is_whole = spec.horizon == steps - 1
        margins, due = Robustness(atoms, strict, None if is_whole else loop).by_demand(spec.formula)
        broken = margins.min(axis=1) < 0
        if not is_whole and broken.any():
            broken &= Robustness(atoms, strict).of(spec.formula) < 0
        extremes = np.concatenate([np.fmax.reduce(guides, axis=1), -np.fmin.reduce(guides, axis=1)], axis=1)
        room = np.fmin(np.arctan2(1, extremes) / 10, np.inf)  # positive, and below that of `terminated`
        at_rest = (np.ptp(atoms[:, -16:], axis=1) < _AT_REST).all(axis=1)
        return Scores(np.hstack([margins, room]), due.tolist() + [steps - 1] * room.shape[1], broken, at_rest)
