import json
import os
import pty
import socket
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

import gymnasium as gym
import pytest
from stable_baselines3 import PPO
from stable_baselines3.common.vec_env import DummyVecEnv, VecFrameStack, VecNormalize

import verified_rl as vrl

NEAR = "--initial theta=-0.1:0.1 --initial theta_dot=-0.1:0.1"
UPRIGHT = f"--spec 'G[0,20] abs(theta) <= 0.5' {NEAR}"
PENDULUM = f"verify pendulum16.zip --env Pendulum-v1 {NEAR}"
DECAY = "verify --env own_systems:Decay"


@pytest.mark.parametrize(
    ("options", "status", "verdict"),
    [
        ("--spec 'G[0,20] abs(theta) <= 0.5'", 0, "holds"),
        ("--spec 'G[0,20] abs(theta) <= 0.05'", 1, "violated"),
        ("--spec 'G[0,200] abs(theta) <= 0.5' --method interval", 3, "unknown"),
    ],
)
def test_the_status_is_the_verdict(cli, options, status, verdict):
    plain, stored = cli(f"{PENDULUM} {options}"), cli(f"{PENDULUM} {options} --json")
    assert (plain.status, stored.status) == (status, status)
    assert plain.out.startswith(f"{verdict.upper()}: G")
    assert stored.json["verdict"] == verdict
    assert vrl.Result.from_dict(stored.json).initial == {"theta": (-0.1, 0.1), "theta_dot": (-0.1, 0.1)}


def test_several_specs_give_the_worst_status_and_clean_json(cli):
    ran = cli(f"{DECAY} --spec 'wide=G[0,5] x <= 1.5' --spec 'tight=G[0,5] x <= 0.5' --json")
    assert {name: each["verdict"] for name, each in ran.json.items()} == {
        "wide": "holds",
        "tight": "violated",
    }
    assert ran.status == 1
    assert "chatter from Python" in ran.err
    assert "chatter from C" in ran.err


@pytest.mark.parametrize(
    ("options", "status"),
    [
        ("", 0),
        ("--env-kwargs rate=0.9", 1),
        ("""--env-kwargs '{"rate": 0.9}' --initial 'x <= 0.5'""", 0),
        ("--env-kwargs rate=0.9 --initial x={0,1/2}", 0),
        ("--env own_systems.py:Decay --initial x=2", 1),
    ],
)
def test_keywords_and_initial_sets_reach_the_proof(cli, options, status):
    assert cli(f"{DECAY} --spec 'X x <= 0.7' {options}").status == status


@pytest.mark.parametrize("env", ["Pendulum-v1 --observe 0,1", "own_systems:blind_pendulum"])
def test_a_policy_behind_a_wrapper(cli, env):
    assert cli(f"verify balance16_blind.zip --env {env} {UPRIGHT}").status == 0


def test_vector_wrappers_and_statistics_beside_the_checkpoint(cli):
    stacked = VecNormalize(VecFrameStack(DummyVecEnv([lambda: gym.make("Pendulum-v1")]), 2))
    stacked.obs_rms.mean += 1
    model = PPO("MlpPolicy", stacked, seed=0, policy_kwargs={"net_arch": [4]})
    Path("lr=0.1").mkdir()
    model.save("lr=0.1/model.zip")
    stacked.save("lr=0.1/vecnormalize.pkl")
    ran = cli(f"verify lr=0.1/model.zip --env Pendulum-v1 --wrapper 'VecFrameStack(2)' {UPRIGHT} --json")
    assert "vecnormalize.pkl" in ran.err
    start, action = ran.json["counterexample"]["initial"], ran.json["counterexample"]["actions"][0]
    core = stacked.unwrapped.envs[0].unwrapped
    core.state = [start["theta"], start["theta_dot"]]
    seen = stacked.normalize_obs([0, 0, 0, *core._get_obs()] + 0 * stacked.obs_rms.mean)
    assert action == pytest.approx(model.predict(seen, deterministic=True)[0], rel=1e-4)


@pytest.mark.parametrize(
    ("options", "status"),
    [
        ("own_systems:drain", 0),
        ("free", 1),
        ("own_systems:drain --action-noise 0.5", 1),
        ("own_systems:drain --observation-noise 0.5", 1),
        ("own_systems:drain --observation-noise [0.1]", 0),
    ],
)
def test_a_users_own_environment_and_policy(cli, options, status):
    ran = cli(
        f"verify {options} --env own_systems:Tank --state level --initial level=0:1 --spec 'X level <= 0.6'"
    )
    assert ran.status == status, ran


def test_agents_by_name(cli):
    spaces = {"observation_space": gym.spaces.Box(-9, 9, (12,)), "action_space": gym.spaces.Discrete(5)}
    PPO("MlpPolicy", type("Agent", (gym.Env,), spaces)(), policy_kwargs={"net_arch": []}).save("agent.zip")
    world = "--env simple_spread_v4 --env-kwargs N=2 --spec 'X agent_0.x <= 1.01'"
    assert cli(f"verify agent.zip {world}").status == 0
    assert cli(f"verify agent_0=agent.zip agent_1=free {world}").status == 0
    assert "agent_1" in cli(f"verify agent_0=agent.zip {world}").error


def test_the_checkpoint_may_come_last(cli):
    assert cli(f"verify --env Pendulum-v1 {UPRIGHT} pendulum16.zip").status == 0


def test_a_ray_address_where_nothing_answers(cli):
    pytest.importorskip("ray")
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{deaf.getsockname()[1]}"
        assert address in cli(f"{PENDULUM} --spec 'G[0,20] theta <= 0.5' --ray {address}").error


def test_a_plot_is_saved_with_the_share_that_is_proven(cli):
    ran = cli(f"{DECAY} --spec 'G[0,5] x <= 0.75' --plot out/tube.svg --json")
    assert (ran.status, 0.7 < ran.json["proven_share"] <= 0.75) == (1, True)
    assert "<svg" in Path("out/tube.svg").read_text()


def test_a_checkpoint_without_its_ending_may_follow_the_ranges(cli):
    assert cli("verify --env Pendulum-v1 --spec 'theta < 1' --initial theta=0 pendulum16").status == 0


@pytest.mark.parametrize("name", ["mpe2:simple_push_v3", "mpe2.simple_push_v3"])
def test_a_world_may_be_named_with_its_package(cli, name):
    assert cli(f"verify free --env {name} --spec 'agent_0.x < 2'").status == 0


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("", "required"),
        ("prove", "invalid choice"),
        (PENDULUM, "there is no spec"),
        (f"{PENDULUM} --spec 'G theta <='", "column"),
        (f"{PENDULUM} --spec 'G angle <= 1'", "theta_dot"),
        (f"{PENDULUM} --spec 'G(theta=3)'", "column 8"),
        (f"{PENDULUM} --spec 'theta < 1' --vecnormalize ''", "--vecnormalize is empty"),
        (f"{PENDULUM} --spec specs.toml", "--config specs.toml"),
        (f"{PENDULUM} --config missing.toml", "cannot read missing.toml"),
        (f"{PENDULUM} --spec 'theta < 1' --initial theta=0", "twice"),
        (f"{PENDULUM} --spec 'theta < 1' --timeout nan", "timeout"),
        (f"{PENDULUM} --spec 'theta < 1' --share-budget nan", "--share-budget"),
        (f"{PENDULUM} --spec 'theta < 1' --timeout soon", "--timeout"),
        (f"{PENDULUM} --spec 'theta < 1' --plot pendulum16.zip/tube.png", "cannot write"),
        (f"{PENDULUM} --spec 'theta < 1' --vecnormalize missing.pkl", "missing.pkl"),
        (f"{PENDULUM} --spec 'theta < 1' --wrapper 'ClipAction(print(1))'", "plain values"),
        (f"{PENDULUM} --spec 'theta < 1' --wrapper VecNormalize", "--vecnormalize"),
        (f"{PENDULUM} --spec 'theta < 1' --observe 7", "--observe 7"),
        (f"{DECAY} --spec 'x < 1' --initial x=1:0", "empty"),
        (f"{DECAY} --spec 'x < 1' --initial x=0:inf", "not finite"),
        (f"{DECAY} --spec 'x < 1' --initial x=0,1", "LOW:HIGH"),
        (f"{DECAY} --spec 'x < 1' --env-kwargs speed=1", "speed"),
        (f"verify pendulum16.zip {UPRIGHT}", "--env"),
        (f"verify --env Pendulum-v1 {UPRIGHT}", "there is no checkpoint"),
        (f"verify missing.zip --env Pendulum-v1 {UPRIGHT}", "missing.zip"),
        (f"verify cut.zip --env Pendulum-v1 {UPRIGHT}", "cut.zip"),
        (f"verify cut.zip pendulum16.zip --env Pendulum-v1 {UPRIGHT}", "verified-rl select"),
        (f"verify cartpole16.zip --env Pendulum-v1 {UPRIGHT}", "observ"),
        (f"verify pendulum16.zip --env Pendulom-v1 {UPRIGHT}", "Pendulum"),
        (f"verify pendulum16.zip --env Hopper-v5 {UPRIGHT}", "dynamics="),
        (f"verify pendulum16.zip --env own_systems:Absent {UPRIGHT}", "Absent"),
        (f"verify pendulum16.zip --env own_systems:gives_up {UPRIGHT}", "SystemExit"),
    ],
)
def test_bad_input_is_one_line_and_status_2(cli, line, cause):
    Path("cut.zip").write_bytes(Path("pendulum16.zip").read_bytes()[:5000])
    assert cause in cli(line).error


@pytest.mark.parametrize(("failure", "status"), [(ZeroDivisionError, 2), (KeyboardInterrupt, 130)])
def test_a_failure_of_the_verifier_cannot_pass_for_a_verdict(cli, monkeypatch, failure, status):
    def fail(*arguments, **keywords):
        raise failure

    monkeypatch.setattr("verified_rl.cli.verify.solve", fail)
    assert cli(f"{PENDULUM} --spec 'theta < 1'")[:2] == (status, "")


def test_a_terminal_shows_progress_apart_from_the_answer(cli):
    ours, theirs = pty.openpty()
    command = [sys.executable, "-m", "verified_rl", *DECAY.split(), "--spec", "G[0,5] x <= 2", "--json"]
    terminal = {"stderr": theirs, "env": os.environ | {"TERM": "xterm"}}
    with subprocess.Popen(command, stdout=subprocess.PIPE, **terminal) as process:
        os.close(theirs)
        shown = b""
        with suppress(OSError):  # which is how a terminal ends
            while chunk := os.read(ours, 4096):
                shown += chunk
        assert json.load(process.stdout)["verdict"] == "holds"
    os.close(ours)
    assert b"proving" in shown
