"""Shows on the terminal that the prover is being loaded or compiled."""

import sys

from verified_rl import kernels
from verified_rl.cli.terminal import progress_bar, say


def load_kernels() -> None:
    with progress_bar("loading the prover"):
        kernels.load_kernels(lambda note: say(f"verified-rl: note: {note}", sys.stderr))
