"""Explains the one long wait: the first proof on a machine compiles the prover."""

import sys

from numba.core import event

from verified_rl.bounds.warm_up import warm_up
from verified_rl.cli.terminal import progress_bar, say


class _Announcer(event.Listener):
    def __init__(self) -> None:
        self._has_spoken = False

    def on_start(self, started: event.Event) -> None:
        if not self._has_spoken:
            self._has_spoken = True
            say(
                "verified-rl: note: compiling the prover, once for this machine; it takes a while", sys.stderr
            )

    def on_end(self, ended: event.Event) -> None:
        """Numba asks for this."""


def load_kernels() -> None:
    with progress_bar("loading the prover"), event.install_listener("numba:compile", _Announcer()):
        warm_up()
