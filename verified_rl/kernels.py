"""Explains the one long wait: the first proof on a machine compiles the prover."""

import logging
from collections.abc import Callable

from numba.core import event

from verified_rl.bounds.warm_up import warm_up

log = logging.getLogger("verified_rl")


class _Announcer(event.Listener):
    def __init__(self, announce: Callable[[str], None]) -> None:
        self._announce = announce
        self._has_spoken = False

    def on_start(self, started: event.Event) -> None:
        if not self._has_spoken:
            self._has_spoken = True
            self._announce("compiling the prover, once for this machine; it takes a while")

    def on_end(self, ended: event.Event) -> None:
        """Numba asks for this."""


def load_kernels(announce: Callable[[str], None] = log.warning) -> None:
    with event.install_listener("numba:compile", _Announcer(announce)):
        warm_up()
