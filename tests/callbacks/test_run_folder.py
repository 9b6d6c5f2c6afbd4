import os
import shutil
from pathlib import Path

import pytest
from verified_rl.callbacks.run_folder import BestModel, RunLog
from verified_rl.callbacks.snapshot import SavedModel

from verified_rl import VerifiedRLError
from verified_rl.storage import read_records


def crown(folder, number, normalized=True):
    best = BestModel(folder / "best")
    checkpoint = SavedModel(b"model %d" % number, b"statistics %d" % number if normalized else None)
    lines = [{"round": number, "name": name, "best": True} for name in "ab"]
    best.replace(checkpoint, {"round": number}, RunLog(folder / "log"), lines)


def shown_round(folder):
    """What a reader finds who mends nothing, having checked that all files agree."""
    log, files = folder / "log/verifications.jsonl", folder / "best"
    rounds = [line["round"] for line in read_records(log)] if log.exists() else []
    found = {path.name: path.read_bytes() for path in files.glob("best_model*") if path.exists()}
    if not rounds:
        assert not found
        return 0
    assert rounds == [number for number in range(1, rounds[-1] + 1) for _ in "ab"]
    assert found["best_model.zip"] == b"model %d" % rounds[-1]
    assert found["best_model_vecnormalize.pkl"] == b"statistics %d" % rounds[-1]
    assert b'"round": %d' % rounds[-1] in found["best_model.json"]
    return rounds[-1]


@pytest.mark.parametrize("earlier", [0, 1])
def test_after_a_kill_at_any_file_operation_the_log_and_the_best_agree(tmp_path, monkeypatch, earlier):
    monkeypatch.setattr(os, "fsync", lambda _: None)  # only a power cut needs it
    run, remains = tmp_path / "run", []
    if earlier:
        crown(run, earlier)

    def keep_remains(operation):
        """A copy of the folder before an operation is what a kill would have left."""

        def watched(*args, **kwargs):
            remains.append(shutil.copytree(run, tmp_path / str(len(remains)), symlinks=True))
            return operation(*args, **kwargs)

        return watched

    with monkeypatch.context() as patch:
        for name in ("replace", "unlink", "rmdir"):
            patch.setattr(os, name, keep_remains(getattr(os, name)))
        crown(run, earlier + 1)

    shown = [shown_round(folder) for folder in remains]
    assert shown == sorted(shown) and set(shown) == {earlier, earlier + 1}
    for folder, number in zip(remains, shown, strict=True):
        crown(folder, number + 1)
        assert shown_round(folder) == number + 1
        assert not [path for path in folder.rglob("*") if path.is_symlink() or path.name.startswith(".")]


def test_a_file_system_without_links_still_gets_its_files(tmp_path, monkeypatch):
    def refuse(*_):
        raise PermissionError

    monkeypatch.setattr(Path, "symlink_to", refuse)
    crown(tmp_path, 1)
    crown(tmp_path, 2)
    assert shown_round(tmp_path) == 2


def test_old_statistics_do_not_stay_beside_a_model_without_any(tmp_path):
    crown(tmp_path, 1)
    crown(tmp_path, 2, normalized=False)
    assert BestModel(tmp_path / "best").checkpoint() == SavedModel(b"model 2", None)


def test_a_record_does_not_vouch_for_other_weights(tmp_path):
    crown(tmp_path, 1)
    best = BestModel(tmp_path / "best")
    assert best.stored_record()["round"] == 1
    best.model.write_bytes(b"other")
    assert best.stored_record() == {}


def test_a_file_is_no_folder(tmp_path):
    (tmp_path / "file").touch()
    with pytest.raises(VerifiedRLError, match="log_path"):
        RunLog(tmp_path / "file")
