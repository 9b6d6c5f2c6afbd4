"""Verification while a policy trains, and the choice among its checkpoints."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from verified_rl.callbacks.ranking import Standing
    from verified_rl.callbacks.selection import rank_checkpoints
    from verified_rl.callbacks.stopping import StopTrainingOnProof
    from verified_rl.callbacks.verification import VerificationCallback

__all__ = ["Standing", "StopTrainingOnProof", "VerificationCallback", "rank_checkpoints"]

_HOMES = dict(zip(__all__, ("ranking", "stopping", "verification", "selection"), strict=True))


def __getattr__(name: str) -> Any:
    """Import on first use, so that reading a run's files does not wait for PyTorch."""
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
