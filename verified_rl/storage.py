"""Files that survive a kill: whole ones are swapped in, and a log loses at most its unfinished line."""

from __future__ import annotations

import json
import os
import secrets
import tempfile
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any, BinaryIO

from verified_rl.errors import VerifiedRLError
from verified_rl.serialization import to_plain

PathLike = str | os.PathLike[str]
_CHUNK = 1 << 16


def write_atomically(path: PathLike, content: bytes) -> None:
    """Replace `path` by `content`, so that a reader finds either the old file or the whole new one."""
    target = Path(path)
    draft = target.parent / f".{secrets.token_hex(8)}.part"
    with _explained("write", target):
        target.parent.mkdir(parents=True, exist_ok=True)
        try:
            with draft.open("xb") as file:
                _write_through(file, content)
            draft.replace(target)
        finally:
            draft.unlink(missing_ok=True)


def check_writable(path: PathLike) -> None:
    """Refuse now, before long work, a file that could not be written after it."""
    target = Path(path)
    with _explained("write", target):
        if target.is_dir():
            raise IsADirectoryError("it is a folder, so add a file's name")
        nearest = next(folder for folder in target.absolute().parents if folder.exists())
        tempfile.TemporaryFile(dir=nearest).close()


def append_record(path: PathLike, record: Mapping[str, Any]) -> None:
    """Add one line of strict JSON to a log that has one writer, first dropping a line that a kill cut off."""
    line = json.dumps(to_plain(record), allow_nan=False).encode() + b"\n"
    log = Path(path)
    with _explained("write", log):
        log.parent.mkdir(parents=True, exist_ok=True)
        with log.open("a+b") as file:
            start = _last_line_start(file)
            file.seek(start)
            if _parse(file.read()) is None:
                file.truncate(start)
            else:
                line = b"\n" + line
            _write_through(file, line)


def read_records(path: PathLike) -> list[dict[str, Any]]:
    """A log's records, oldest first. An unfinished last line is left out; a damaged one also warns."""
    records = []
    with _explained("read", Path(path)), open(path, "rb") as file:
        for number, line in enumerate(file, 1):
            if (record := _parse(line)) is not None:
                records.append(record)
            elif line.strip() and line.endswith(b"\n"):
                warnings.warn(f"line {number} of {path} is damaged and was left out", stacklevel=2)
    return records


def _parse(line: bytes) -> dict[str, Any] | None:
    try:
        record = json.loads(line)
    except ValueError:
        return None
    return record if isinstance(record, dict) else None


def _last_line_start(file: BinaryIO) -> int:
    end = file.seek(0, os.SEEK_END)
    while end:
        start = file.seek(max(0, end - _CHUNK))
        if (newline := file.read(end - start).rfind(b"\n")) >= 0:
            return start + newline + 1
        end = start
    return 0


def _write_through(file: BinaryIO, content: bytes) -> None:
    file.write(content)
    file.flush()
    os.fsync(file.fileno())


@contextmanager
def _explained(verb: str, path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise VerifiedRLError(f"cannot {verb} {path}: {error.strerror or error}") from error
