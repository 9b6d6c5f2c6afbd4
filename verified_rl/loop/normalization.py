"""The observation statistics of a `VecNormalize`, frozen at one moment."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from verified_rl.arrays import Floats
from verified_rl.errors import VerifiedRLError


@dataclass(frozen=True, eq=False)
class Normalization:
    """`clip((observation - mean) / deviation, ±clip)` as float32, for real and traced observations alike."""

    moments: Mapping[str | None, tuple[Floats, Floats]]
    """The mean and the deviation of each normalised key; the key of a plain array is None."""
    clip: float

    @classmethod
    def of(cls, vec_normalize: Any) -> Normalization | None:
        """A copy of the present statistics; None if only rewards are normalised."""
        if not vec_normalize.norm_obs:
            return None
        running = vec_normalize.obs_rms
        by_key = (
            {key: running[key] for key in vec_normalize.norm_obs_keys} if isinstance(running, dict) else {}
        )
        with np.errstate(invalid="ignore"):
            moments = {
                key: (np.array(each.mean), np.array(np.sqrt(each.var + vec_normalize.epsilon)))
                for key, each in (by_key if isinstance(running, dict) else {None: running}).items()
            }
        if not all(np.isfinite(pair).all() and (pair[1] > 0).all() for pair in moments.values()):
            raise VerifiedRLError(
                "the VecNormalize statistics hold a NaN, an infinity or no spread: use others"
            )
        return cls(moments, vec_normalize.clip_obs)

    @property
    def shape(self) -> tuple[int, ...] | None:
        """That of the observations it fits; None if those are dicts."""
        return self.moments[None][0].shape if None in self.moments else None

    def __call__(self, observation: Any) -> Any:
        parts = observation if isinstance(observation, Mapping) else {None: observation}
        if not self.moments.keys() <= parts.keys():
            raise VerifiedRLError(
                "the VecNormalize statistics are for another kind of observation: "
                "give those saved with this policy"
            )
        scaled = {key: self._scale(key, part) if key in self.moments else part for key, part in parts.items()}
        return scaled if isinstance(observation, Mapping) else scaled[None]

    def _scale(self, key: str | None, values: Any) -> Any:
        mean, deviation = self.moments[key]
        shape = values.shape if hasattr(values, "shape") else np.shape(values)
        if shape[len(shape) - mean.ndim :] != mean.shape:
            raise VerifiedRLError(
                f"the VecNormalize statistics have the shape {mean.shape} but the observation has {shape}: "
                "give those saved with this policy, and the wrappers that it was trained with"
            )
        return np.clip((values - mean) / deviation, -self.clip, self.clip).astype(np.float32)
