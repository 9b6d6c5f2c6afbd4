"""Connects to a Ray cluster."""

from __future__ import annotations

import contextlib
import logging
import os
import socket
from collections.abc import Iterator
from typing import Any

from verified_rl.errors import VerifiedRLError
from verified_rl.extras import require

_PATIENCE_SECONDS = 3


@contextlib.contextmanager
def connect(address: str) -> Iterator[Any]:
    """The `ray` module, connected. A connection that the user has made is used, and kept."""
    os.environ.setdefault("RAY_USAGE_STATS_ENABLED", "0")
    ray = require("ray")
    if ray.is_initialized():
        yield ray
        return
    own = {"include_dashboard": False} if address == "local" else {}
    try:
        _knock(address)
        ray.init(address, logging_level=logging.ERROR, log_to_driver=False, **own)
    except (OSError, ValueError, RuntimeError) as error:
        raise VerifiedRLError(
            f"no Ray cluster answers at {address!r}: start one with `ray start --head`, or give 'local'"
        ) from error
    try:
        yield ray
    finally:
        ray.shutdown()


def _knock(address: str) -> None:
    """Ray itself goes on trying a dead address for minutes."""
    if address not in ("local", "auto"):
        host, _, port = address.removeprefix("ray://").rpartition(":")
        socket.create_connection((host.strip("[]"), int(port)), _PATIENCE_SECONDS).close()
