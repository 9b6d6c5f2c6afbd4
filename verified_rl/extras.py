"""Imports optional libraries, and names the extra that brings one that is missing."""

from importlib import import_module
from typing import Any

from verified_rl.errors import VerifiedRLError

_EXTRAS = {
    "Box2D": "box2d",
    "gurobipy": "gurobi",
    "mpe2": "pettingzoo",
    "pettingzoo": "pettingzoo",
    "pygame": "gif",
    "ray": "ray",
    "supersuit": "pettingzoo",
    "tensorboard": "tensorboard",
}


def require(module: str) -> Any:
    try:
        return import_module(module)
    except ModuleNotFoundError as error:
        if advice := missing_extra(error):
            raise VerifiedRLError(advice) from error
        raise


def missing_extra(error: BaseException | None) -> str:
    """What to install, if `error` comes down to a missing optional library; else empty."""
    while error is not None:
        library = (error.name or "").partition(".")[0] if isinstance(error, ModuleNotFoundError) else ""
        if library in _EXTRAS:
            return f'{library} is not installed: pip install "verified-rl[{_EXTRAS[library]}]"'
        error = error.__cause__
    return ""
