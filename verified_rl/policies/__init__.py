"""Trained policies, read as graphs."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from verified_rl.policies.memory import WithMemory

if TYPE_CHECKING:
    from verified_rl.policies.recurrent import MlpGruPolicy, MlpRnnPolicy

__all__ = ["MlpGruPolicy", "MlpRnnPolicy", "WithMemory"]


def __getattr__(name: str) -> Any:
    if name in __all__:  # PyTorch is slow to import, and NumPy agents do without it
        return getattr(import_module("verified_rl.policies.recurrent"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
