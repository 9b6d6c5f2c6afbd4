import json
import shlex
import shutil
import sys
from typing import NamedTuple

import pytest

from tests.sources import ROOT
from verified_rl.cli import main


class Ran(NamedTuple):
    status: int
    out: str
    err: str

    @property
    def json(self):
        return json.loads(self.out)

    @property
    def error(self):
        """Bad input prints one line and nothing else."""
        assert (self.status, self.out, self.err.count("\n")) == (2, "", 1), self
        assert self.err.startswith("verified-rl: error: ")
        assert "unexpected" not in self.err.split(":")[2]
        return self.err


@pytest.fixture
def cli(tmp_path, monkeypatch, capfd):
    """Runs a command line in a folder that holds the checkpoints and `own_systems.py`."""
    shutil.copytree(ROOT / "tests/checkpoints", tmp_path, dirs_exist_ok=True)
    shutil.copy(ROOT / "tests/cli/own_systems.py", tmp_path)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))

    def run(line):
        capfd.readouterr()
        return Ran(main(shlex.split(line)), *capfd.readouterr())

    yield run
    sys.modules.pop("own_systems", None)
