import os
import signal
import time

import pytest
from verified_rl.callbacks.worker import Worker


@pytest.fixture
def worker():
    worker = Worker()
    yield worker
    worker.close()


def test_a_death_costs_a_retry(worker, tmp_path):
    def die_once(mark):
        if not mark.exists():
            mark.touch()
            os.kill(os.getpid(), signal.SIGKILL)
        print("noise on the channel")
        return "answer"

    assert worker.submit(die_once, tmp_path / "died").result(60) == "answer"


def test_a_call_that_always_kills_fails_and_the_next_one_works(worker):
    with pytest.raises(RuntimeError, match="died 2 times"):
        worker.submit(os._exit, 3).result(60)
    with pytest.raises(RuntimeError, match="ValueError"):
        worker.submit(int, "x").result(60)
    assert worker.submit(int, "7").result(60) == 7


def test_closing_ends_a_busy_process_at_once(worker):
    pid = worker.submit(os.getpid).result(60)
    answer = worker.submit(time.sleep, 600)
    worker.close()
    assert isinstance(answer.exception(60), RuntimeError)
    with pytest.raises(ProcessLookupError):
        os.kill(pid, 0)
