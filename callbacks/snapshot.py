"""A policy at one moment of its training."""

from __future__ import annotations

import hashlib
import io
import pickle
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path

from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.vec_env import VecNormalize

from verified_rl.errors import UnsupportedError, VerifiedRLError
from verified_rl.loop.normalization import Normalization
from verified_rl.loop.system import System
from verified_rl.policies.checkpoint import Checkpoint
from verified_rl.policies.sb3 import refuse_overrides


@dataclass(frozen=True)
class SavedModel:
    """The bytes of a saved model, and of its `VecNormalize` if it has one."""

    model: bytes
    statistics: bytes | None

    @classmethod
    def of(cls, model: BaseAlgorithm) -> SavedModel:
        archive = io.BytesIO()
        try:
            model.save(archive)
        except Exception as error:
            raise VerifiedRLError(f"the model cannot be saved ({error!r}): make `model.save` work") from error
        normalizer = model.get_vec_normalize_env()
        return cls(archive.getvalue(), None if normalizer is None else pickle.dumps(normalizer))


@dataclass(frozen=True)
class Snapshot:
    """What is verified and what would be saved are taken together, so they cannot differ."""

    timesteps: int
    system: System | Exception
    """The closed loop, or what kept it from being traced."""
    checkpoint: SavedModel | None = None
    training_reward: float | None = None
    episode_violations: Mapping[str, float] = field(default_factory=dict)
    """By spec, the share of the training episodes since the last snapshot that broke it."""
    final: bool = False


def with_own_statistics(model: BaseAlgorithm) -> BaseAlgorithm | Checkpoint:
    """The policy as it would be saved, for an environment other than the one that it trains in."""
    normalizer = model.get_vec_normalize_env()
    if normalizer is None:
        return model
    if type(normalizer) is not VecNormalize:
        raise UnsupportedError(f"{type(normalizer).__name__} may scale otherwise: use a plain VecNormalize")
    refuse_overrides(model, ["predict"])
    facts = Path(), type(model).__name__, model.num_timesteps
    return Checkpoint(*facts, model.policy, Normalization.of(normalizer), None, False)


def training_reward(model: BaseAlgorithm) -> float | None:
    """The mean return of the latest training episodes."""
    returns = [episode["r"] for episode in model.ep_info_buffer or ()]
    return float(sum(returns) / len(returns)) if returns else None


def weights_digest(model: BaseAlgorithm) -> str:
    digest = hashlib.sha256()
    for weight in model.policy.parameters():
        digest.update(weight.detach().cpu().double().numpy().tobytes())
    return digest.hexdigest()
