"""Finds the counterexample to replay among stored results, whichever command or callback wrote them."""

from __future__ import annotations

import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from verified_rl.cli.text_file import read_text
from verified_rl.errors import VerifiedRLError
from verified_rl.report.history import LOG_NAME
from verified_rl.storage import read_records

Record = dict[str, Any]


def find_counterexample(source: Path, name: str | None, timesteps: int | None) -> Record:
    """The last stored result with a counterexample, among those of this name and these timesteps."""
    if source.is_dir():
        source /= LOG_NAME
    records = [record for document in _documents(source) for record in _results(document, {})]
    if not records:
        raise VerifiedRLError(f"{source} holds no result: give a run's folder, or what --json printed")
    found = [record for record in records if record.get("counterexample")]
    if not found:
        raise VerifiedRLError(f"{source} holds no counterexample: no spec in it is violated")
    for key, wanted in ("name", name), ("timesteps", timesteps):
        known = list(dict.fromkeys(repr(record[key]) for record in found if key in record))
        found = [record for record in found if wanted is None or record.get(key) == wanted]
        if not found:
            mend = f"use {', '.join(known[-12:])}" if known else "leave it out"
            raise VerifiedRLError(f"{source} holds no counterexample for --{key} {wanted!r}; {mend}")
    return found[-1]


def _documents(path: Path) -> list[Any]:
    if path.suffix.lower() == ".zip":
        raise VerifiedRLError(f"{path} holds weights, not a counterexample: give the run's folder")
    if path.suffix == ".jsonl":
        return read_records(path)
    try:
        return [json.loads(read_text(path).content)]  # PowerShell's `>` writes UTF-16
    except ValueError as error:
        raise VerifiedRLError(f"{path} is not JSON ({error}): give what --json printed") from error


def _results(document: Any, context: Record) -> Iterator[Record]:
    """A result; a table of them by name; a standing; or a list of standings."""
    if isinstance(document, list):
        for each in document:
            yield from _results(each, context)
    elif not isinstance(document, dict):
        return
    elif isinstance(document.get("verdict"), str):
        yield context | document
    elif "version" in document and "results" in document:
        yield from _results(document["results"], document)
    else:
        for name, each in document.items():
            yield from _results(each, context | {"name": name})
