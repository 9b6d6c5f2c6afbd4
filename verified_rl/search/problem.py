"""A system and a formula, with the formula's atoms traced into the step graph."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from verified_rl.arrays import Bools
from verified_rl.graph.ir import Graph
from verified_rl.graph.tracer import Tracer
from verified_rl.logic.spec import Spec
from verified_rl.loop.system import System


@dataclass(frozen=True, eq=False)
class Problem:
    system: System
    spec: Spec
    step: Graph
    """From "state" and "noise" to "next", and to "margins", which has one entry for each of `spec.atoms`."""
    strict: Bools
    """An atom is true where its margin is positive, and where it is zero unless the atom is strict."""

    @classmethod
    def pose(cls, system: System, spec: Spec) -> Problem:
        spec.check_names(system.signal_names)
        tracer = Tracer(system.step)
        signals = dict(zip(system.signal_names, tracer.values(system.step.outputs["signals"]), strict=True))
        margins = [atom.margin(signals) for atom in spec.atoms]
        step = tracer.graph(margins=margins, next=tracer.values(system.step.outputs["next"]))
        return cls(system, spec, step, np.array([atom.strict for atom in spec.atoms], dtype=bool))
