"""A training run's log, read back as rounds."""

from __future__ import annotations

import math
import warnings
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from verified_rl.errors import VerifiedRLError
from verified_rl.result import Result, Verdict
from verified_rl.serialization import from_plain
from verified_rl.storage import read_records

LOG_NAME = "verifications.jsonl"


@dataclass(frozen=True, eq=False)
class Round:
    """One snapshot of the policy, and its results by the name of their spec."""

    timesteps: int
    round: int | None = None
    reward: float | None = None
    final: bool = False
    best: bool = False
    """Whether it became the best checkpoint at the time."""
    why: str = ""
    error: str = ""
    results: dict[str, Result] = field(default_factory=dict)

    @property
    def proven(self) -> bool:
        return not self.error and all(each.verdict is Verdict.HOLDS for each in self.results.values())

    @property
    def has_reward(self) -> bool:
        return self.reward is not None and math.isfinite(self.reward)


def read_history(run: Path) -> list[Round]:
    """From a run's folder or its log, oldest first. Unreadable lines are left out, with a warning."""
    log = run / LOG_NAME if run.is_dir() else run
    if log.suffix != ".jsonl" or not log.exists():
        raise VerifiedRLError(f"there is no log {log}: give the folder that the callback had as log_path")
    rounds: list[Round] = []
    refusals = []
    for line in read_records(log):
        try:
            name, result, facts = _read_line(line)
        except VerifiedRLError as error:
            refusals.append(error)
            continue
        last = rounds[-1] if rounds else None
        if not last or (last.round, last.timesteps) != (facts.round, facts.timesteps) or name in last.results:
            rounds.append(facts)
        rounds[-1].results[name] = result
    if not rounds:
        raise VerifiedRLError(f"{log} holds no verification" + (f": {refusals[0]}" if refusals else " yet"))
    if refusals:
        warnings.warn(f"{len(refusals)} of the lines of {log} were left out: {refusals[0]}", stacklevel=2)
    return rounds


def _read_line(line: Mapping[str, Any]) -> tuple[str, Result, Round]:
    result = Result.from_dict(line)
    try:
        return from_plain(str, line["name"]), result, from_plain(Round, {**line, "results": {}})
    except (KeyError, TypeError, ValueError) as error:
        raise VerifiedRLError(f"a line of a log needs its timesteps and name ({error})") from error
