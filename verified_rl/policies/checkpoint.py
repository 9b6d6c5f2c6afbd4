"""A policy opened from a file, together with its observation statistics."""

from __future__ import annotations

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from verified_rl.loop.normalization import Normalization


@dataclass(frozen=True, eq=False)
class Checkpoint:
    """What `load` returns. `verify` takes it as the policy, and so does SB3's `evaluate_policy`."""

    path: Path
    algorithm: str
    num_timesteps: int
    policy: Any = field(repr=False)
    """The SB3 policy, without an optimizer."""
    normalization: Normalization | None = field(repr=False)
    statistics_path: Path | None
    expects_statistics: bool = field(repr=False)
    """Whether the file shows that the policy was trained under `VecNormalize`."""

    def predict(
        self, observation: Any, state: Any = None, episode_start: Any = None, deterministic: bool = False
    ) -> tuple[Any, Any]:
        """SB3's `predict`, on raw observations: the statistics are applied here."""
        seen = self.normalization(observation) if self.normalization else observation
        return self.policy.predict(seen, state, episode_start, deterministic)
