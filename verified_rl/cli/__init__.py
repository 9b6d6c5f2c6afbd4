"""The `verified-rl` command. Each subcommand is a module, imported once the arguments are in order."""

from __future__ import annotations

import sys
import traceback
from collections.abc import Sequence
from importlib import import_module

from verified_rl.cli.arguments import parse_arguments
from verified_rl.cli.outcome import Outcome, Status
from verified_rl.cli.terminal import held_notes, say, stdout_diverted
from verified_rl.errors import VerifiedRLError
from verified_rl.extras import missing_extra
from verified_rl.wording import one_line

__all__ = ["main"]


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command and give its exit status. No failure can pass for a verdict."""
    arguments = None
    try:
        arguments = parse_arguments(sys.argv[1:] if argv is None else argv)
        with held_notes() as notes, stdout_diverted():
            outcome: Outcome = import_module(f"{__name__}.{arguments.command}").run(arguments)
        for note in notes:
            say(f"verified-rl: note: {one_line(note)}", sys.stderr)
        say(outcome.text, sys.stdout)
        return outcome.status
    except KeyboardInterrupt:
        say("verified-rl: interrupted", sys.stderr)
        return Status.INTERRUPTED
    except (Exception, SystemExit) as error:
        if arguments is None and isinstance(error, SystemExit):
            return Status.SUCCESS  # --help or --version
        if arguments and arguments.traceback:
            traceback.print_exc()
        say(f"verified-rl: error: {one_line(_explanation(error))}", sys.stderr)
        return Status.BAD_INPUT


def _explanation(error: BaseException) -> str:
    if advice := missing_extra(error):
        return advice
    if isinstance(error, VerifiedRLError):
        return str(error)
    return f"unexpected {type(error).__name__}: {error}; --traceback shows where"
