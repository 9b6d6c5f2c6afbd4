"""Calls functions in one other process, which cannot outlive this one.

The process runs this file, not the user's script, so a script needs no `__main__` guard. Up here the file
imports little, so that the process watches its parent from its first moment.
"""

from __future__ import annotations

import os
import pickle
import queue
import subprocess
import sys
import threading
from collections.abc import Callable
from concurrent.futures import Future
from contextlib import suppress
from typing import Any, BinaryIO

import cloudpickle

ATTEMPTS = 2


class Worker:
    """Works through calls in order. If the process dies in one, a new process tries it again."""

    def __init__(self) -> None:
        self._calls: queue.SimpleQueue[tuple[bytes, Future[Any]] | None] = queue.SimpleQueue()
        self._process: subprocess.Popen[bytes] | None = None
        self._closed = False
        self._lock = threading.RLock()
        threading.Thread(target=self._relay, name="verified-rl relay", daemon=True).start()

    def submit(self, function: Callable[..., Any], *args: Any) -> Future[Any]:
        answer: Future[Any] = Future()
        self._calls.put((cloudpickle.dumps((function, args)), answer))
        return answer

    def close(self) -> None:
        """End the process now. Calls that are under way fail."""
        self._closed = True
        self._calls.put(None)
        self._kill()

    def _relay(self) -> None:
        while item := self._calls.get():
            call, answer = item
            try:
                answer.set_result(self._ask(call))
            except Exception as error:
                answer.set_exception(error)

    def _ask(self, call: bytes) -> Any:
        for _ in range(ATTEMPTS):
            process = self._started()
            assert process.stdin and process.stdout
            try:
                pickle.dump(call, process.stdin)
                process.stdin.flush()
                failure, value = pickle.load(process.stdout)
            except (EOFError, OSError, ValueError, pickle.UnpicklingError):
                self._kill()
                continue
            if failure:
                raise RuntimeError(f"the background process failed with {failure}")
            return value
        raise RuntimeError(
            f"the background process died {ATTEMPTS} times, last with status {process.returncode}"
        )

    def _started(self) -> subprocess.Popen[bytes]:
        with self._lock:
            if self._closed:
                raise RuntimeError("the background process was stopped")
            if self._process is None:
                search_path = os.pathsep.join(os.path.abspath(entry) for entry in sys.path)
                self._process = subprocess.Popen(
                    [sys.executable, "-P", __file__],
                    stdin=subprocess.PIPE,
                    stdout=subprocess.PIPE,
                    env={**os.environ, "PYTHONPATH": search_path, "OMP_NUM_THREADS": "1"},
                    start_new_session=True,  # Ctrl-C is the parent's to handle
                )
            return self._process

    def _kill(self) -> None:
        with self._lock:
            if process := self._process:
                self._process = None
                process.kill()
                with suppress(OSError), process:  # closes the pipes
                    process.wait()


def _serve() -> None:
    answers = os.fdopen(os.dup(sys.stdout.fileno()), "wb")
    os.dup2(sys.stderr.fileno(), sys.stdout.fileno())  # a stray print must not pass for an answer
    calls: queue.SimpleQueue[bytes] = queue.SimpleQueue()
    threading.Thread(target=_listen, args=(sys.stdin.buffer, calls), daemon=True).start()
    while True:
        try:
            function, args = pickle.loads(calls.get())
            answer = pickle.dumps(("", function(*args)))
        except Exception as error:
            answer = pickle.dumps((repr(error), None))
        with suppress(BrokenPipeError):  # the parent is gone, and `_listen` is about to notice
            answers.write(answer)
            answers.flush()


def _listen(pipe: BinaryIO, calls: queue.SimpleQueue[bytes]) -> None:
    """The pipe closes when the parent ends, however it ends."""
    try:
        while True:
            calls.put(pickle.load(pipe))
    finally:
        os._exit(0)


if __name__ == "__main__":
    _serve()
