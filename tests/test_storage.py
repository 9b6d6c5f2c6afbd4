import json
import os

import numpy as np
import pytest

from verified_rl import VerifiedRLError
from verified_rl.storage import append_record, read_records, write_atomically


def test_writing_makes_folders_and_leaves_no_draft(tmp_path):
    path = tmp_path / "a" / "b.bin"
    write_atomically(path, b"old")
    write_atomically(str(path), b"new")
    assert path.read_bytes() == b"new"
    assert list(path.parent.iterdir()) == [path]


def test_an_interrupted_write_keeps_the_old_file(tmp_path, monkeypatch):
    path = tmp_path / "best.zip"
    write_atomically(path, b"old")

    def interrupt(_):
        raise KeyboardInterrupt

    monkeypatch.setattr(os, "fsync", interrupt)
    with pytest.raises(KeyboardInterrupt):
        write_atomically(path, b"new")
    assert path.read_bytes() == b"old"
    assert list(tmp_path.iterdir()) == [path]


def test_a_path_that_cannot_be_used_is_named(tmp_path):
    (tmp_path / "file").touch()
    with pytest.raises(VerifiedRLError, match="cannot write .*inner"):
        write_atomically(tmp_path / "file" / "inner", b"")
    with pytest.raises(VerifiedRLError, match="cannot read .*missing"):
        read_records(tmp_path / "missing")


def test_a_log_cut_at_any_byte_opens_and_goes_on(tmp_path):
    log = tmp_path / "log.jsonl"
    records = [{"n": 1, "name": "é\n}"}, {"n": 2, "inner": {}}]
    for record in records:
        append_record(log, record)
    whole = log.read_bytes()
    ends = [index for index, byte in enumerate(whole) if byte == ord("\n")]
    for cut in range(len(whole) + 1):
        log.write_bytes(whole[:cut])
        kept = records[: sum(end <= cut for end in ends)]
        assert read_records(log) == kept
        append_record(log, {"n": 3})
        assert [json.loads(line) for line in log.read_text().splitlines()] == [*kept, {"n": 3}]


def test_a_long_cut_line_is_dropped(tmp_path):
    log = tmp_path / "log.jsonl"
    log.write_text('{"n": 1}\n{"n": "' + "x" * 200_000)
    append_record(log, {"n": 2})
    assert log.read_text() == '{"n": 1}\n{"n": 2}\n'


def test_a_damaged_line_warns_and_spares_the_rest(tmp_path):
    log = tmp_path / "log.jsonl"
    log.write_bytes(b'{"n": 1}\r\n\r\n{"n": \xff\n{"n": 2}\n')
    with pytest.warns(UserWarning, match="line 3"):
        assert read_records(log) == [{"n": 1}, {"n": 2}]


def test_records_are_strict_json(tmp_path):
    log = tmp_path / "log.jsonl"
    append_record(log, {"reward": np.float32("-inf"), "timesteps": np.int64(5)})
    assert log.read_text() == '{"reward": "-Infinity", "timesteps": 5}\n'
