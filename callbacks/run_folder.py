"""The files of a run: the log of its rounds, and its best checkpoint."""

from __future__ import annotations

import hashlib
import json
import os
import tempfile
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from verified_rl.callbacks.snapshot import SavedModel
from verified_rl.callbacks.swap import settle, swapped_together

from verified_rl.errors import VerifiedRLError
from verified_rl.serialization import to_plain
from verified_rl.storage import PathLike, append_record, read_records, write_atomically

Record = Mapping[str, Any]

_LOG_NAME = "verifications.jsonl"


class RunLog:
    """`verifications.jsonl`. Without a folder it only counts the rounds."""

    def __init__(self, folder: PathLike | None) -> None:
        self.path = None if folder is None else _writable("log_path", folder, _LOG_NAME) / _LOG_NAME
        self.earlier = read_records(self.path) if self.path and self.path.exists() else []
        self.rounds = max(
            (each["round"] for each in self.earlier if isinstance(each.get("round"), int)), default=0
        )

    def append(self, lines: Sequence[Record]) -> None:
        if self.path:
            for line in lines:
                append_record(self.path, line)


class BestModel:
    """`best_model.zip`, with its statistics and its results beside it."""

    def __init__(self, folder: PathLike) -> None:
        self.folder = best_folder(folder)
        self.model, self.statistics, self.record = self._files("best_model")
        self._hub = self.folder / ".best_model.swap"
        settle(self._hub)

    def replace(self, checkpoint: SavedModel, record: Record, log: RunLog, lines: Sequence[Record]) -> None:
        """The files and the log's lines about them all appear at one instant."""
        stored = to_plain({**record, "sha256": _digest(checkpoint)})
        logs = [log.path] if log.path else []
        with swapped_together([self.model, self.statistics, self.record, *logs], self._hub) as drafts:
            write_atomically(drafts[self.model], checkpoint.model)
            drafts[self.statistics].unlink(missing_ok=True)
            if checkpoint.statistics is not None:
                write_atomically(drafts[self.statistics], checkpoint.statistics)
            write_atomically(drafts[self.record], json.dumps(stored, allow_nan=False).encode() + b"\n")
            for path in logs:
                for line in lines:
                    append_record(drafts[path], line)

    def checkpoint(self) -> SavedModel:
        statistics = self.statistics.read_bytes() if self.statistics.exists() else None
        return SavedModel(self.model.read_bytes(), statistics)

    def stored_record(self) -> Record:
        """Empty unless it is whole, and speaks of the very files beside it."""
        try:
            record = json.loads(self.record.read_bytes())
            return record if record["sha256"] == _digest(self.checkpoint()) else {}
        except (OSError, ValueError, LookupError, TypeError):
            return {}

    def set_aside(self) -> Path:
        """Move the files to names that are free, and give the model's."""
        number = 1
        while any(map(os.path.lexists, targets := self._files(f"earlier_best_{number}"))):
            number += 1
        sources = self._files("best_model")
        with swapped_together([*sources, *targets], self._hub) as drafts:
            for source, target in zip(sources, targets, strict=True):
                if drafts[source].exists():
                    drafts[source].replace(drafts[target])
        return targets[0]

    def _files(self, stem: str) -> list[Path]:
        return [self.folder / f"{stem}{ending}" for ending in (".zip", "_vecnormalize.pkl", ".json")]


def best_folder(given: PathLike) -> Path:
    return _writable("best_model_save_path", given, "best_model.zip")


def _digest(checkpoint: SavedModel) -> dict[str, str]:
    parts = {"model": checkpoint.model, "statistics": checkpoint.statistics}
    return {name: hashlib.sha256(part).hexdigest() for name, part in parts.items() if part is not None}


def _writable(argument: str, given: PathLike, file_name: str) -> Path:
    """The folder, which may be given as the path of the very file that it is for."""
    try:
        path = Path(given)
        folder = (path.parent if path.name == file_name and not path.is_dir() else path).resolve()
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except (OSError, TypeError, ValueError) as error:
        cause = getattr(error, "strerror", None) or error
        raise VerifiedRLError(f"{argument} is {given!r} ({cause}): give a folder to write to") from error
    return folder
