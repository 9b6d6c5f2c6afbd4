"""`verified-rl report`"""

from __future__ import annotations

from argparse import Namespace
from pathlib import Path

from verified_rl.cli.outcome import Outcome
from verified_rl.cli.terminal import progress_bar
from verified_rl.errors import VerifiedRLError
from verified_rl.report.history import read_history
from verified_rl.report.page import render_page
from verified_rl.storage import check_writable, write_atomically


def run(arguments: Namespace) -> Outcome:
    source = Path(arguments.run)
    folder = source if source.is_dir() else source.parent
    target = folder / "report.html" if arguments.output is None else Path(arguments.output)
    if target.suffix.lower() not in (".html", ".htm"):
        raise VerifiedRLError(f"--output is {arguments.output!r}: end the name in .html")
    if arguments.pictures < 0:
        raise VerifiedRLError(f"--pictures is {arguments.pictures}: give a count, or 0 for none")
    rounds = read_history(source)
    check_writable(target)
    with progress_bar("drawing") as advance:
        page = render_page(folder.resolve().name, rounds, arguments.pictures, advance)
    write_atomically(target, page.encode(errors="backslashreplace"))
    return Outcome(str(target))
