import shutil
from pathlib import Path

import pytest

TOML = """\
env = "Pendulum-v1"
episodes = 1
budget = 20_000
[specs]
"[bold]upright" = "G[0,50] abs(theta) <= 0.5"
[initial]
theta = [-0.2, 0.2]
theta_dot = [-0.2, 0.2]
"""


@pytest.fixture
def folder(cli):
    Path("saved").mkdir()
    shutil.copy("pendulum16_early.zip", "saved/a.zip")
    Path("saved/b.zip").write_bytes(Path("pendulum16.zip").read_bytes()[:5000])
    shutil.copy("pendulum16.zip", "saved/c.zip")
    Path("specs.toml").write_text(TOML, "utf-16", newline="\r\n")


def test_json_lists_the_best_first_and_the_damaged_last(cli, folder):
    ran = cli("select saved --config specs.toml --json")
    assert ran.status == 0
    assert [(each["path"], bool(each["error"])) for each in ran.json] == [
        ("saved/c.zip", False),
        ("saved/a.zip", False),
        ("saved/b.zip", True),
    ]
    Path("ranking.json").write_text(ran.out)
    assert cli("replay ranking.json --config specs.toml").out.startswith("REPRODUCED")


def test_the_table_says_why(cli, folder):
    header, first, second, _, why, damaged = cli("select saved --config specs.toml").out.splitlines()
    assert header.split() == ["checkpoint", "timesteps", "[bold]upright", "reward"]
    assert first.split()[:2] + first.split()[3:4] == ["1", "saved/c.zip", "holds"]
    assert "violated" in second
    assert why.startswith("best: saved/c.zip. It has more specs proven")
    assert damaged.startswith("not ranked: saved/b.zip")


def test_the_status_is_the_best_checkpoints(cli, folder):
    assert cli("select saved/a.zip --config specs.toml").status == 1


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("nowhere", "not a folder"),
        ("saved/b.zip", "no checkpoint could be verified"),
        ("saved --priorities fast", "'fast'"),
        ("saved --spec 'G angle < 1'", "theta_dot"),
    ],
)
def test_bad_input(cli, folder, arguments, cause):
    assert cause in cli(f"select {arguments} --config specs.toml").error
