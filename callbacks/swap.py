"""Changes several files at one instant, so that no kill can leave some old and some new.

A rename swaps only one file. So for a moment every file becomes a link through one shared link:

    run/best_model.zip -> hub/now/0        hub/now -> hub/old, and then, by one rename, -> hub/new

Afterwards the links become plain files again. At every point they all open, and show the same side.
"""

from __future__ import annotations

import os
import shutil
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

from verified_rl.errors import VerifiedRLError
from verified_rl.storage import write_atomically


@contextmanager
def swapped_together(paths: Sequence[Path], hub: Path) -> Iterator[dict[Path, Path]]:
    """Give a draft of each file to change, create or delete; all take effect when the block ends.

    `hub` is a folder for the drafts. Neither it nor the files' folders may be reached through links.
    """
    settle(hub)
    drafts = {path: hub / "new" / str(index) for index, path in enumerate(paths)}
    try:
        for folder in ("old", "new", "places"):
            (hub / folder).mkdir(parents=True)
        for path, draft in drafts.items():
            if path.exists():
                write_atomically(hub / "old" / draft.name, content := path.read_bytes())
                write_atomically(draft, content)
        yield drafts
        try:
            _link(hub / "now", hub / "old")
            for path, draft in drafts.items():
                _link(hub / "places" / draft.name, path)
                _link(path, hub / "now" / draft.name)
            _link(hub / "now", hub / "new")
        except OSError:  # a file system without links: one by one is the best there is
            for path, draft in drafts.items():
                _move(draft, path)
    finally:
        with suppress(OSError, VerifiedRLError):  # the links serve until a later call gets through
            settle(hub)


def settle(hub: Path) -> None:
    """Turn the links of a swap, finished or cut off, back into plain files."""
    if (hub / "places").is_dir():
        for place in (hub / "places").iterdir():
            path = Path(os.path.normpath(place.parent / place.readlink()))
            if path.is_symlink() and path.resolve().is_relative_to(hub):
                _move(path.resolve(), path)
            _draft_link(path).unlink(missing_ok=True)
    if hub.exists():
        shutil.rmtree(hub)


def _move(source: Path, target: Path) -> None:
    if not source.exists():
        target.unlink(missing_ok=True)
        return
    try:
        source.replace(target)
    except OSError:  # they lie on different file systems
        write_atomically(target, source.read_bytes())


def _link(path: Path, target: Path) -> None:
    """The link is relative, so the folder of a killed run can still be moved."""
    draft = _draft_link(path)
    draft.unlink(missing_ok=True)
    draft.symlink_to(os.path.relpath(target, path.parent))
    draft.replace(path)


def _draft_link(path: Path) -> Path:
    return path.with_name(f".{path.name}.link")
