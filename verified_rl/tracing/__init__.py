"""Runs users' plain Python on traced values."""

from typing import Any

from verified_rl.tracing.named import Named

__all__ = ["Named", "call"]


def call(function: Any, *args: Any) -> Any:
    return function(*args)
