"""The share of random nested formulas that is decided on random finite-state systems."""

from __future__ import annotations

from collections import Counter
from pathlib import Path

from benchmarks import harness
from tests.logic.definitions import text
from tests.search.finite_systems import BRANCHINGS, finite_cases
from verified_rl.api import verify

_NOISE = {
    "none": "none",
    "set": "a set of two values",
    "threshold": "a range, through a threshold",
    "floor": "a range, through `floor`",
    "two": "two ranges, through thresholds",
}


def measure(shared: Path) -> str:
    rows = []
    for branching in BRANCHINGS:
        verdicts: Counter[str] = Counter()
        seconds = 0.0
        for dynamics, formula, expected in finite_cases(branching, systems=10, formulas=6):
            result = verify(None, dynamics, text(formula), timeout=10)
            if result.verdict == ("violated" if expected else "holds"):
                raise AssertionError(f"the explicit check contradicts {result}")
            verdicts[result.verdict] += 1
            seconds += result.seconds
        counts = [verdicts[each] for each in ("holds", "violated", "unknown")]
        rows.append([_NOISE[branching], *counts, f"{seconds / verdicts.total():.2f}"])
    return (
        'Seeded random `Dynamics` with 2 to 10 states, under formulas nested up to 5 deep, by `"auto"`. '
        "Every verdict agrees with an explicit-state check that shares no code with the package.\n\n"
        + harness.table(["Noise", "Holds", "Violated", "Unknown", "Mean seconds"], rows)
    )


if __name__ == "__main__":
    harness.main(measure)
