"""Where provers run: on this machine's threads, or on a Ray cluster."""

from __future__ import annotations

import functools
import pickle
import threading
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, Protocol

from verified_rl.bounds.warm_up import warm_up
from verified_rl.result import Verdict
from verified_rl.search.prover import Prover
from verified_rl.search.tasks import Goal, Report, Task

_WINDOW = 32  # the same for any number of threads up to 16, so that the same pieces are tried in turn
_GRACE_SECONDS = 0.5


class Crew(Protocol):
    window: int
    """How many tasks may be under way."""

    def submit(self, goal: Goal, task: Task) -> Callable[[], Report]:
        """Start a task. Calling the result waits for it."""

    def close(self) -> None: ...


class Threads:
    def __init__(self, count: int, deadline: float) -> None:
        self.window = max(_WINDOW, 2 * count)
        self._pool = ThreadPoolExecutor(count, "verified-rl") if count > 1 else None
        self._deadline = deadline
        self._own = threading.local()

    def submit(self, goal: Goal, task: Task) -> Callable[[], Report]:
        if self._pool is None:
            return functools.partial(self._work, goal, task)
        return self._pool.submit(self._work, goal, task).result

    def close(self) -> None:
        self._deadline = -1.0
        if self._pool:
            self._pool.shutdown(cancel_futures=True)

    def _work(self, goal: Goal, task: Task) -> Report:
        try:
            provers, role = vars(self._own), "whole" if goal.horizon is None else "horizon"
            if role not in provers or provers[role].goal is not goal:
                provers[role] = Prover(goal, lambda: time.monotonic() >= self._deadline)
            report: Report = provers[role].work(task)
        except MemoryError:
            return _lost(task)
        return report


class Cluster:
    def __init__(self, ray: Any, deadline: float) -> None:
        self._ray = ray
        self.window = max(_WINDOW, 4 * int(self._ray.cluster_resources().get("CPU", 1)))
        self._remote = self._ray.remote(max_retries=2)(_work_remotely)
        self._deadline = deadline
        self._goal: Goal | None = None
        self._running: set[Any] = set()

    def submit(self, goal: Goal, task: Task) -> Callable[[], Report]:
        # Plain bytes, since Ray hands over arrays read-only, for which Numba would compile anew.
        if self._goal is not goal:
            self._goal, self._sent = goal, self._ray.put(pickle.dumps(goal))
        reference = self._remote.remote(self._sent, pickle.dumps(task), self._deadline - time.monotonic())
        self._running.add(reference)
        return functools.partial(self._wait, reference, task)

    def close(self) -> None:
        for reference in self._running:
            self._ray.cancel(reference)

    def _wait(self, reference: Any, task: Task) -> Report:
        seconds = min(max(0.0, self._deadline + _GRACE_SECONDS - time.monotonic()), 1e6)
        try:
            report: Report = pickle.loads(self._ray.get(reference, timeout=seconds))
        except self._ray.exceptions.GetTimeoutError:
            return Report(open=[task.piece])
        except self._ray.exceptions.RayError:
            report = _lost(task)
        self._running.discard(reference)
        return report


def _lost(task: Task) -> Report:
    return Report(settled=[(task.piece, Verdict.UNKNOWN)], lost=True)


def _work_remotely(goal: bytes, task: bytes, seconds: float) -> bytes:
    deadline = time.monotonic() + seconds
    prover = _remote_prover(goal)
    prover.should_stop = lambda: time.monotonic() >= deadline
    return pickle.dumps(prover.work(pickle.loads(task)))


@functools.lru_cache(maxsize=2)
def _remote_prover(goal: bytes) -> Prover:
    warm_up()
    return Prover(pickle.loads(goal), bool)
