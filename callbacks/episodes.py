"""Counts the training episodes that break the specs which `Verifiable` follows."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Mapping
from typing import Any

from verified_rl.result import Verdict


class Episodes:
    def __init__(self) -> None:
        self._broke: dict[str, list[bool]] = defaultdict(list)

    def watch(self, step: Mapping[str, Any]) -> None:
        """`step` holds the algorithm's local variables."""
        for done, info in zip(step.get("dones", ()), step.get("infos", ()), strict=False):
            if done and isinstance(verdicts := info.get("specs"), Mapping):
                for name, verdict in verdicts.items():
                    self._broke[name].append(verdict == Verdict.VIOLATED)

    def violated_shares(self) -> dict[str, float]:
        """By spec, among the episodes that have ended since the last call."""
        shares = {name: sum(broke) / len(broke) for name, broke in self._broke.items()}
        self._broke.clear()
        return shares
