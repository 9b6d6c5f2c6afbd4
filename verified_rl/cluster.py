"""Connects to a Ray cluster."""

from __future__ import annotations

import contextlib
import logging
import os
import site
import socket
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from verified_rl.errors import VerifiedRLError
from verified_rl.extras import require

_PATIENCE_SECONDS = 3


@contextlib.contextmanager
def connect(address: str) -> Iterator[Any]:
    """The `ray` module, connected. A connection that the user has made is used, and kept."""
    with contextlib.ExitStack() as stack:
        settings = {"RAY_USAGE_STATS_ENABLED": "0"}
        if address == "local":
            settings |= _private_settings(Path(stack.enter_context(tempfile.TemporaryDirectory())))
        with _environment(settings):
            ray = require("ray")
            if not ray.is_initialized():
                _join(ray, address)
                stack.callback(ray.shutdown)
        yield ray


def _join(ray: Any, address: str) -> None:
    own = {"include_dashboard": False} if address == "local" else {}
    try:
        _knock(address)
        ray.init(address, logging_level=logging.ERROR, log_to_driver=False, **own)
    except (OSError, ValueError, RuntimeError) as error:
        raise VerifiedRLError(
            f"no Ray cluster answers at {address!r}: start one with `ray start --head`, or give 'local'"
        ) from error


def _private_settings(home: Path) -> dict[str, str]:
    """Keeps an instance on this machine.

    Without this file in its home, Ray asks cloud metadata servers where it runs, even with reporting off.
    """
    (home / "ray_bootstrap_config.yaml").write_text("{}\n")
    return {
        "HOME": str(home),
        "XDG_CACHE_HOME": os.environ.get("XDG_CACHE_HOME") or str(Path.home() / ".cache"),
        "PYTHONUSERBASE": site.getuserbase(),
        "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0",  # on every system, this binds it to the loopback address
    }


@contextlib.contextmanager
def _environment(settings: dict[str, str]) -> Iterator[None]:
    before = {name: os.environ[name] for name in settings if name in os.environ}
    os.environ.update(settings)
    try:
        yield
    finally:
        for name in settings:
            del os.environ[name]
        os.environ.update(before)


def _knock(address: str) -> None:
    """Ray itself goes on trying a dead address for minutes."""
    if address not in ("local", "auto"):
        host, _, port = address.removeprefix("ray://").rpartition(":")
        socket.create_connection((host.strip("[]"), int(port)), _PATIENCE_SECONDS).close()
