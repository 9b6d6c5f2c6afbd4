"""One cell of one of the paper's tables, and how such tables are printed."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import verified_rl as vrl
from benchmarks import harness
from benchmarks.paper.train import POLICIES, checkpoint, mean_return


@dataclass(frozen=True)
class Instance:
    row: str
    column: str
    policy: Any
    env: Any
    spec: str
    initial: Mapping[str, Any] = field(default_factory=dict)

    def verify(self, **options: Any) -> vrl.Result:
        return vrl.verify(self.policy, self.env, self.spec, initial=self.initial, **options)


def stored(experiment: str) -> Iterable[tuple[str, Any, Any]]:
    """Each policy of an experiment: a label with its size and its return, the policy, and its environment."""
    for name, (task, _, _) in POLICIES.items():
        if name.startswith(experiment):
            policy, size = vrl.load(checkpoint(name)), name.rpartition("_")[2].replace("x", "×")
            yield f"RNN {size}, return {mean_return(policy, task):.0f}", policy, task.make()


def table(corner: str, instances: Sequence[Instance], timeout: float) -> str:
    instances[0].verify(timeout=0.5)  # loads the compiled kernels
    cells = {(each.row, each.column): outcome(each.verify(timeout=timeout)) for each in instances}
    rows, columns = (list(dict.fromkeys(labels)) for labels in zip(*cells, strict=True))
    return harness.table([corner, *columns], [[row, *(cells[row, each] for each in columns)] for row in rows])


def outcome(result: vrl.Result) -> str:
    text = f"{result.verdict.value}, {result.seconds:.2f} s"
    if 0.01 <= result.proven_share < 1:
        return f"{text} ({int(100 * result.proven_share)} % proven)"
    if result.verdict is not vrl.Verdict.UNKNOWN:
        return text
    return f"{text} (unbroken to step {result.proven_horizon})" if (result.proven_horizon or 0) > 0 else text
