"""Keeps standard output for the answer alone. Progress and notes go to standard error."""

from __future__ import annotations

import os
import sys
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager, redirect_stdout
from typing import Any, TextIO

from verified_rl.wording import printable

_STDOUT, _STDERR = 1, 2
_UNBOUNDED_WIDTH = 10_000


def say(text: str, stream: TextIO) -> None:
    """Print, whatever the stream's encoding, and even if its reader has left."""
    encoding = stream.encoding or "utf-8"
    try:
        print(text.encode(encoding, "backslashreplace").decode(encoding), file=stream, flush=True)
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())  # or the flush at exit fails too


@contextmanager
def stdout_diverted() -> Iterator[None]:
    """Send to standard error what environments, solvers and child processes print."""
    original = sys.stdout
    original.flush()
    saved = os.dup(_STDOUT)
    os.dup2(_STDERR, _STDOUT)
    try:
        with redirect_stdout(sys.stderr):
            yield
    finally:
        original.flush()
        os.dup2(saved, _STDOUT)
        os.close(saved)


@contextmanager
def held_notes() -> Iterator[Iterable[str]]:
    """Collect warnings, each once, so that a command that fails prints its error and nothing else."""
    notes: dict[str, None] = {}
    with warnings.catch_warnings():
        warnings.showwarning = lambda message, *_, **__: notes.setdefault(str(message))
        yield notes


@contextmanager
def progress_bar(label: str) -> Iterator[Callable[[float], None]]:
    """On a terminal, a bar that is gone at the end. It pulses until it is told the share that is done."""
    if not sys.stderr.isatty():
        yield lambda share: None
        return
    from rich.console import Console
    from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeElapsedColumn

    columns = (
        TextColumn("{task.description}", markup=False),
        BarColumn(),
        TaskProgressColumn(),
        TimeElapsedColumn(),
    )
    with Progress(*columns, console=Console(stderr=True), transient=True, refresh_per_second=4) as bar:
        task = bar.add_task(printable(label), total=None)
        yield lambda share: bar.update(task, total=1, completed=share)


def table(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> str:
    """Aligned columns of plain text. Nothing in them is read as markup, and nothing is cut."""
    from rich.console import Console
    from rich.table import Table
    from rich.text import Text

    grid = Table(box=None, pad_edge=False)
    for title in header:
        grid.add_column(Text(printable(title)))
    for row in rows:
        grid.add_row(*(Text(printable(str(cell))) for cell in row))
    console = Console(width=_UNBOUNDED_WIDTH, color_system=None, force_jupyter=False)
    with console.capture() as captured:
        console.print(grid)
    return "\n".join(line.rstrip() for line in captured.get().splitlines())
