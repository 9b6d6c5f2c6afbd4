import json
from pathlib import Path

import numpy as np
import pytest
from PIL import Image, ImageSequence

from tests.report.samples import HOLDS, write_log
from verified_rl.cli.stored import find_counterexample
from verified_rl.storage import append_record

FALLS = "--spec 'G[0,30] abs(theta) <= 0.6' --initial theta=0.4:0.5 theta_dot=0"
QUESTIONS = {
    "Pendulum-v1": f"pendulum16_early.zip {FALLS}",
    "Pendulum-v1 --action-noise 0.3": f"pendulum16_early.zip {FALLS} --observation-noise 0.01",
    "Pendulum-v1 --observe 0 1": f"balance16_blind.zip {FALLS}",
    "CartPole-v1": "cartpole16.zip --spec 'G[0,50] !terminated' --initial theta=0.15 theta_dot=1.5",
    "simple_spread_v4 --env-kwargs N=2": "free --spec 'G[0,4] agent_0.x <= 0.1' --initial agent_0.x=0",
    "LunarLander-v3": "free --spec 'G[0,10] angle <= 0.05'",
}


def store(cli, env):
    ran = cli(f"verify {QUESTIONS[env]} --env {env} --json")
    assert ran.status == 1, ran
    Path("result.json").write_text(ran.out, "utf-16")
    return ran.json["counterexample"]


@pytest.mark.parametrize("env", QUESTIONS)
def test_a_counterexample_is_reproduced_and_filmed(cli, env):
    stored = store(cli, env)
    ran = cli(f"replay result.json --env {env} --gif run.gif --json")
    assert ran.status == 0, ran
    assert ran.json["deviation"] < 1e-9
    assert 0 < ran.json["breaks_at"] < len(stored["states"])
    frames = [np.array(frame.convert("RGB")) for frame in ImageSequence.Iterator(Image.open("run.gif"))]
    assert len(frames) == len(stored["states"])
    assert (frames[0][40:] != frames[-1][40:]).any(), "more than the caption must move"


def test_another_environment_is_told(cli):
    store(cli, "Pendulum-v1")
    ran = cli("replay result.json --env Pendulum-v1 --env-kwargs g=0")
    assert ran.status == 3
    assert ran.out.startswith("NOT REPRODUCED")
    assert "from step 1 on" in ran.out
    assert "another environment" in cli("replay result.json --env MountainCar-v0").error
    assert "--env" in cli("replay result.json").error


def test_a_log_names_its_environment_but_never_a_module(cli):
    store(cli, "Pendulum-v1")
    result = json.loads(Path("result.json").read_text("utf-16"))
    for folder, name in ("known", "Pendulum-v1"), ("foreign", "own_systems:blind_pendulum"):
        append_record(f"{folder}/verifications.jsonl", result | {"environment": {"id": name, "kwargs": {}}})
    assert cli("replay known").status == 0
    assert "give --env" in cli("replay foreign").error


def test_the_latest_counterexample_is_taken_unless_one_is_named(tmp_path):
    write_log(tmp_path, ("a", "b"))
    chosen = [find_counterexample(tmp_path, *wish) for wish in [(None, None), ("a", None), ("a", 1000)]]
    assert [(each["name"], each["timesteps"]) for each in chosen] == [("b", 4000), ("a", 4000), ("a", 1000)]


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("missing.json", "cannot read"),
        ("pendulum16.zip", "the run's folder"),
        ("own_systems.py", "not JSON"),
        ("holds.json", "no spec in it is violated"),
        ("run --name other", "use 'safe'"),
        ("run --timesteps 3000", "use 1000, 4000"),
        ("run --gif pendulum16.zip", ".gif"),
    ],
)
def test_bad_input(cli, arguments, cause):
    write_log(Path("run"))
    Path("holds.json").write_text(json.dumps(HOLDS.to_dict()))
    assert cause in cli(f"replay {arguments} --env Pendulum-v1").error
