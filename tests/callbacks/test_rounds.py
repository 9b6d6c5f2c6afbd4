import contextlib
import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import pytest
from stable_baselines3.common.callbacks import BaseCallback
from verified_rl.callbacks import exam

from tests.callbacks.training_runs import (
    ROLLOUT,
    Script,
    are_same,
    balancing,
    best_record,
    column,
    learner,
    train,
    verifier,
    weights_in,
)

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="finds processes in /proc")


def workers(parent):
    found = []
    for children in Path(f"/proc/{parent}/task").glob("*/children"):
        with contextlib.suppress(OSError):
            pids = children.read_text().split()
            found += [int(pid) for pid in pids if b"worker.py" in Path(f"/proc/{pid}/cmdline").read_bytes()]
    return found


def is_alive(pid):
    try:
        return "State:\tZ" not in Path(f"/proc/{pid}/status").read_text()
    except OSError:
        return False


def wait_for(condition):
    deadline = time.monotonic() + 120
    while not (found := condition()):
        assert time.monotonic() < deadline
        time.sleep(0.02)
    return found


class At(BaseCallback):
    def __init__(self, actions):
        super().__init__()
        self.actions = actions

    def _on_step(self):
        self.actions.get(self.num_timesteps, lambda: None)()
        return True


def signal_worker(number):
    os.kill(wait_for(lambda: workers(os.getpid()))[0], number)


def test_a_stuck_worker_holds_up_nothing_and_its_death_costs_a_retry(tmp_path):
    trouble = At({1: lambda: signal_worker(signal.SIGSTOP), 64: lambda: signal_worker(signal.SIGKILL)})
    script = Script("good", "bad", "bad", "bad")
    learner().learn(4 * ROLLOUT, [script, verifier(tmp_path, background=True), trouble])

    assert column(tmp_path, "timesteps") == [16, 64]  # 32 and 48 gave way to a newer snapshot
    assert column(tmp_path, "verdict") == ["holds", "violated"]
    assert are_same(weights_in(tmp_path / "best_model.zip"), balancing())
    assert best_record(tmp_path)["timesteps"] == 16
    assert not workers(os.getpid())


def test_ctrl_c_ends_the_worker_even_if_the_interpreter_lives_on(tmp_path):
    def interrupt():
        wait_for(lambda: workers(os.getpid()))
        signal.raise_signal(signal.SIGINT)

    usual = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        callback = verifier(tmp_path, background=True)
        with pytest.raises(KeyboardInterrupt):
            learner().learn(ROLLOUT, [callback, At({2: interrupt})])
        assert not workers(os.getpid())
        assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
    finally:
        signal.signal(signal.SIGINT, usual)


def test_a_busy_worker_does_not_outlive_a_killed_parent():
    program = (
        "import time; from verified_rl.callbacks.worker import Worker; "
        "worker = Worker(); worker.submit(int).result(); print(flush=True); "
        "worker.submit(time.sleep, 600).result()"
    )
    with subprocess.Popen([sys.executable, "-c", program], stdout=subprocess.PIPE) as parent:
        parent.stdout.readline()
        (worker,) = workers(parent.pid)
        parent.kill()
    assert wait_for(lambda: not is_alive(worker))


def test_each_round_starts_from_the_last_counterexample_even_after_a_resume(tmp_path, monkeypatch):
    seeds, solve = [], exam.solve

    def watched(problem, options):
        seeds.append([each.initial for each in options.seeds])
        return solve(problem, options)

    monkeypatch.setattr(exam, "solve", watched)
    train(verifier(tmp_path), "bad", "bad")
    train(verifier(tmp_path), "bad")
    first, second, _ = (each["initial"] for each in column(tmp_path, "counterexample"))
    assert seeds == [[], [], [first], [], [second]]  # a run begins with a rehearsal
