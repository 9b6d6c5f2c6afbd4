"""The package as a user installs it. Its dependencies are borrowed from this environment."""

import json
import os
import shutil
import site
import subprocess
import sys
import zipfile

import pytest

from tests.sources import FOLDERS, ROOT, installed_paths

PIP = [sys.executable, "-m", "pip", "--quiet"]
OFFLINE = ["--no-deps", "--no-index", "--no-build-isolation"]
MAIN_JOB = """
import envs
import gymnasium as gym
from sb3_contrib import RecurrentPPO

from verified_rl.callbacks import VerificationCallback
from verified_rl.cli import main
from verified_rl.envs import Verifiable

env = Verifiable(gym.make(envs.NAME), initial={"theta": (-0.1, 0.1), "theta_dot": 0})
model = RecurrentPPO("MlpLstmPolicy", env, n_steps=16, batch_size=16, policy_kwargs={"lstm_hidden_size": 4})
specs = {"near": "G[0,2] abs(theta) <= 1"}
model.learn(16, callback=VerificationCallback(specs, log_path="run", best_model_save_path="run"))
assert main(["report", "run"]) == 0
"""


def run(*command, **options):
    done = subprocess.run(command, capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


@pytest.fixture
def checkout(tmp_path):
    copy = tmp_path / "checkout"
    for folder in FOLDERS:
        shutil.copytree(ROOT / folder, copy / folder, ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("pyproject.toml", "README.md", "LICENSE", ".gitignore"):
        shutil.copy(ROOT / name, copy)
    return copy


def from_wheel(checkout):
    run(*PIP, "wheel", *OFFLINE, "--wheel-dir", checkout.parent, checkout)
    (wheel,) = checkout.parent.glob("*.whl")
    packed = [name for name in zipfile.ZipFile(wheel).namelist() if ".dist-info/" not in name]
    assert sorted(packed) == installed_paths(), "list new subpackages and data files in pyproject.toml"
    return wheel


def from_git(checkout):
    git = ["git", "-C", checkout, "-c", "user.name=test", "-c", "user.email=test@example.org"]
    run(*git, "init")
    run(*git, "add", ".")
    run(*git, "commit", "--no-gpg-sign", "--message", "Copy the source")
    return f"git+{checkout.as_uri()}"


def installed(requirement, target):
    run(*PIP, "install", *OFFLINE, "--no-compile", "--target", target, requirement)
    files = [path for path in target.rglob("*") if path.is_file() and ".dist-info" not in str(path)]
    return {path.relative_to(target): path.read_bytes() for path in files}


def test_a_wheel_and_a_git_url_install_the_same_and_it_runs_the_main_job(checkout, tmp_path):
    target, project = tmp_path / "site", tmp_path / "project"
    assert installed(from_git(checkout), tmp_path / "cloned") == installed(from_wheel(checkout), target)
    shutil.rmtree(checkout)
    (project / "envs").mkdir(parents=True)
    (project / "envs" / "__init__.py").write_text("NAME = 'Pendulum-v1'\n")
    (project / "train.py").write_text(MAIN_JOB)

    # Under -S no .pth file is read, so the checkout's editable install cannot fill a gap.
    python = [sys.executable, "-S"]
    path = os.pathsep.join([str(target), *site.getsitepackages()])
    elsewhere = {"cwd": project, "env": os.environ | {"PYTHONPATH": path}}
    run(*python, "train.py", **elsewhere)
    assert "near" in (project / "run" / "report.html").read_text()
    command = [target / "bin" / "verified-rl", "verify", "run/best_model.zip", "--env", "Pendulum-v1"]
    problem = ["--spec", "G[0,2] abs(theta) <= 1", "--initial", "theta=-0.1:0.1", "--initial", "theta_dot=0"]
    assert json.loads(run(*python, *command, *problem, "--json", **elsewhere))["verdict"] == "holds"


def test_importing_the_package_loads_no_heavy_library():
    loaded = run(
        sys.executable, "-c", "import sys, verified_rl, verified_rl.cli; print(*sys.modules)"
    ).split()
    heavy = {"torch", "stable_baselines3", "matplotlib", "highspy", "gurobipy", "ray", "pettingzoo"}
    assert "verified_rl" in loaded
    assert heavy.isdisjoint(loaded)
