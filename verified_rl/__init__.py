"""Prove temporal-logic properties of recurrent reinforcement-learning policies."""

import importlib as _importlib
import typing as _typing
from pathlib import Path as _Path

from verified_rl.errors import VerifiedRLError
from verified_rl.result import Counterexample, Result, Verdict

# In a checkout, `envs` and `callbacks` lie beside this package; a wheel installs them inside it.
if not (_Path(__file__).parent / "envs").is_dir():
    __path__.append(str(_Path(__file__).parent.parent))

if _typing.TYPE_CHECKING:
    from verified_rl.api import verify
    from verified_rl.loop.dynamics import Dynamics
    from verified_rl.policies.loading import load

__all__ = ["Counterexample", "Dynamics", "Result", "Verdict", "VerifiedRLError", "load", "verify"]

# Numba and PyTorch take seconds to import, and reading a stored result needs neither.
_LAZY = {"verify": "api", "Dynamics": "loop.dynamics", "load": "policies.loading"}


def __getattr__(name: str) -> _typing.Any:
    if name in _LAZY:
        return getattr(_importlib.import_module(f"{__name__}.{_LAZY[name]}"), name)
    if name == "__version__":
        return _importlib.import_module("importlib.metadata").version("verified-rl")
    if name in ("callbacks", "envs", "policies"):
        return _importlib.import_module(f"{__name__}.{name}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted(__all__)
