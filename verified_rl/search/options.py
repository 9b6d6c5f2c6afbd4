"""How a problem is to be solved."""

from __future__ import annotations

import math
import numbers
import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from verified_rl.errors import VerifiedRLError
from verified_rl.milp.solvers import check_choice
from verified_rl.result import Counterexample

METHODS = ("auto", "interval", "affine", "rmilp", "bpt+rmilp", "bpmc", "lasso", "invariant")
_MOST_WORKERS = 1024


@dataclass(frozen=True)
class Options:
    """The first six are those of `verify`."""

    method: str = "auto"
    timeout: float = 60
    budget: float | None = None
    workers: int | None = None
    solver: str | None = None
    ray: str | None = None
    seeds: Sequence[Counterexample] = ()
    """Earlier counterexamples, which are tried first."""
    measure_share: float | None = None
    """The work to spend after a violation is found, to measure the proven share; None adapts."""
    progress: Callable[[float], None] | None = None
    """Is given the proven share now and then."""

    def __post_init__(self) -> None:
        if self.method not in METHODS:
            raise VerifiedRLError(f"the method {self.method!r} is unknown; use one of {', '.join(METHODS)}")
        if not _is_positive(self.timeout):
            raise VerifiedRLError(f"timeout is {self.timeout!r}: give a positive number of seconds")
        if self.budget is not None and not (_is_positive(self.budget) and self.budget < math.inf):
            raise VerifiedRLError(
                f"budget is {self.budget!r}: give a positive amount of work, such as 50_000"
            )
        if not (self.measure_share in (0, None) or _is_positive(self.measure_share)):
            raise VerifiedRLError(f"share_budget is {self.measure_share!r}: give an amount of work, or 0")
        if self.workers is not None and not (
            _is_positive(self.workers, numbers.Integral) and self.workers <= _MOST_WORKERS
        ):
            raise VerifiedRLError(
                f"workers is {self.workers!r}: give a whole number from 1 to {_MOST_WORKERS}"
            )
        if self.ray is not None and not (isinstance(self.ray, str) and self.ray):
            raise VerifiedRLError(f"ray is {self.ray!r}: give a cluster's address, or 'local' to start one")
        check_choice(self.solver)

    @property
    def threads(self) -> int:
        cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
        return int(self.workers or cores or 1)


def _is_positive(value: Any, kind: Any = numbers.Real) -> bool:
    return isinstance(value, kind) and not isinstance(value, bool) and value > 0
