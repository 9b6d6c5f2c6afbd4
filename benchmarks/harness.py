"""What every benchmark shares: its command line, its clock and its tables."""

from __future__ import annotations

import argparse
import resource
import time
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any


def shared_folder(description: str | None) -> Path:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--shared", type=Path, required=True, help="holds checkpoints/, zoo/ and benchmarks/")
    folder: Path = parser.parse_args().shared
    if not folder.is_dir():
        parser.error(f"{folder} is not a folder")
    return folder


def main(measure: Callable[[Path], str]) -> None:
    print(measure(shared_folder(measure.__doc__)))


def table(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> str:
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join(
        "| " + " | ".join(str(cell).replace("|", "\\|") for cell in line) + " |" for line in lines
    )


def peak_megabytes() -> float:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024  # Linux counts in kilobytes


def median_seconds(action: Callable[[], Any], repeats: int = 5) -> float:
    """After one call that is not timed."""
    action()
    times = []
    for _ in range(repeats):
        began = time.perf_counter()
        action()
        times.append(time.perf_counter() - began)
    return sorted(times)[repeats // 2]
