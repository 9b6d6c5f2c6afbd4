"""The file that `--plot` names."""

from __future__ import annotations

import io
from pathlib import Path

from verified_rl.errors import VerifiedRLError
from verified_rl.result import Result
from verified_rl.storage import check_writable, write_atomically


def picture_format(path: str) -> str:
    ending = Path(path).suffix.lower()
    if ending not in (".png", ".svg", ".pdf"):
        raise VerifiedRLError(f"--plot is {path!r}: end the name in .png, .svg or .pdf")
    check_writable(path)
    return ending[1:]


def save_picture(result: Result, path: str) -> None:
    drawn = io.BytesIO()
    result.plot().savefig(drawn, format=picture_format(path), dpi=130)
    write_atomically(path, drawn.getvalue())
