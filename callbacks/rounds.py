"""Verifies snapshots one after the other, here or in the background."""

from __future__ import annotations

import dataclasses
import signal
import threading
import weakref
from collections.abc import Iterator
from concurrent.futures import Future
from types import FrameType
from typing import Any

from verified_rl.callbacks.exam import Exam, one_line
from verified_rl.callbacks.ranking import Standing
from verified_rl.callbacks.snapshot import Snapshot
from verified_rl.callbacks.worker import Worker

from verified_rl.errors import VerifiedRLError
from verified_rl.loop.system import System
from verified_rl.result import Counterexample


class Rounds:
    """One snapshot is being verified and at most one waits; a newer one takes the waiting one's place."""

    def __init__(self, exam: Exam, seeds: dict[str, Counterexample]) -> None:
        self.skipped = 0
        self._exam = exam
        self._seeds = seeds
        self._waiting: Snapshot | None = None
        self._running: tuple[Snapshot, Future[Standing]] | None = None

    def submit(self, snapshot: Snapshot) -> None:
        self.skipped += self._waiting is not None
        self._waiting = snapshot

    def finished(self, wait: bool = False) -> Iterator[tuple[Snapshot, Standing]]:
        """Move the work on, and give the rounds that have ended, oldest first."""
        while self._running or self._waiting:
            if self._running is None:
                assert self._waiting
                self._running, self._waiting = (self._waiting, self._start(self._waiting)), None
            snapshot, answer = self._running
            if not (wait or answer.done()):
                return
            error = answer.exception()
            standing = self._exam.failed(error) if error else answer.result()
            self._running = None
            results = standing.results.items()
            self._seeds |= {name: each.counterexample for name, each in results if each.counterexample}
            reward = snapshot.training_reward if standing.reward is None else standing.reward
            yield snapshot, dataclasses.replace(standing, timesteps=snapshot.timesteps, reward=reward)

    def close(self) -> None:
        """Give up what has not ended."""

    def _start(self, snapshot: Snapshot) -> Future[Standing]:
        failure: Future[Standing] = Future()
        try:
            if isinstance(snapshot.system, Exception):
                raise snapshot.system
            return self._take(snapshot.system)
        except Exception as error:
            failure.set_exception(error)
            return failure

    def _take(self, system: System) -> Future[Standing]:
        answer: Future[Standing] = Future()
        answer.set_result(self._exam.take(system, self._seeds))
        return answer


class BackgroundRounds(Rounds):
    def __init__(self, exam: Exam, seeds: dict[str, Counterexample], first: System) -> None:
        threads = exam.search.workers or max(1, exam.search.threads - 1)  # one core is left to training
        super().__init__(exam.searching(workers=threads), seeds)
        self._worker = _Attended()
        weakref.finalize(self, self._worker.close)
        try:
            self._worker.submit(exam.rehearse, first)  # it imports its libraries while training begins
        except Exception as error:
            self.close()
            raise VerifiedRLError(
                f"the environment or policy cannot be sent to another process ({one_line(error)}): "
                "use background=False"
            ) from error

    def close(self) -> None:
        self._worker.close()

    def _take(self, system: System) -> Future[Standing]:
        return self._worker.submit(self._exam.take, system, self._seeds)


class _Attended(Worker):
    """Ends on Ctrl-C even where the interpreter lives on, as in a notebook: SB3 tells no callback of it."""

    def __init__(self) -> None:
        super().__init__()
        self._usual: Any = signal.getsignal(signal.SIGINT)
        if callable(self._usual) and _in_main_thread():
            signal.signal(signal.SIGINT, self._interrupt)

    def close(self) -> None:
        super().close()
        if signal.getsignal(signal.SIGINT) == self._interrupt and _in_main_thread():
            signal.signal(signal.SIGINT, self._usual)

    def _interrupt(self, number: int, frame: FrameType | None) -> None:
        try:
            self._usual(number, frame)
        except BaseException:
            self.close()
            raise


def _in_main_thread() -> bool:
    return threading.current_thread() is threading.main_thread()
