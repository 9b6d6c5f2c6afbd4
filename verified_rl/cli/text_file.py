"""Reads a text file in whatever encoding and line ending an editor saved it."""

from __future__ import annotations

import codecs
import re
from pathlib import Path
from typing import NamedTuple

from verified_rl.errors import VerifiedRLError

_MARKS = {  # UTF-32's little-endian mark begins with UTF-16's
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
_UNMARKED = {
    rb"..\0\0..\0\0": "utf-32-le",
    rb"\0\0..\0\0": "utf-32-be",
    rb"[^\0]\0": "utf-16-le",
    rb"\0[^\0]": "utf-16-be",
}
"""Files begin with an ASCII character, whose zero bytes show its width and their order."""


class Text(NamedTuple):
    content: str
    guessed: bool
    """Whether it is in some code page, so that what is not ASCII may have been misread."""


def read_text(path: Path) -> Text:
    try:
        data = path.read_bytes()
    except OSError as error:
        raise VerifiedRLError(f"cannot read {path}: {error.strerror or error}") from error
    declared = [encoding for mark, encoding in _MARKS.items() if data.startswith(mark)]
    declared += [encoding for start, encoding in _UNMARKED.items() if re.match(start, data, re.DOTALL)]
    try:
        content, guessed = data.decode(declared[0] if declared else "utf-8"), False
    except UnicodeDecodeError as error:
        if declared or b"\0" in data:
            raise VerifiedRLError(f"{path} is not text, or is damaged at byte {error.start}") from error
        content, guessed = _with_stray_bytes(data), True
    return Text(re.sub(r"\r+\n|\r", "\n", content.lstrip("\ufeff").rstrip("\x1a")), guessed)


def _with_stray_bytes(data: bytes) -> str:
    """What is valid UTF-8 stays so, as in a file that two editors have saved. The rest is Windows-1252."""
    return re.sub(
        "[\udc80-\udcff]+",
        lambda stray: stray[0].encode(errors="surrogateescape").decode("cp1252", "replace"),
        data.decode(errors="surrogateescape"),
    )
