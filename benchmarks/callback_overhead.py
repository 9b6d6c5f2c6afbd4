"""What VerificationCallback adds to the demo's training time."""

from __future__ import annotations

import tempfile
import time
from collections import Counter
from collections.abc import Callable
from pathlib import Path
from typing import Any

from stable_baselines3.common.logger import configure
from verified_rl.callbacks import VerificationCallback

from benchmarks.harness import main, table
from examples import demo

_HOOKS = ("on_training_start", "update_locals", "on_step", "on_training_end")
_TARGET = 0.10


def timed_run(clock: Callable[[], float] = time.perf_counter) -> tuple[float, Counter[str]]:
    """The seconds that training took by itself, and those in each of the callback's hooks."""
    spent: Counter[str] = Counter()

    def timed(hook: Callable[..., Any]) -> Callable[..., Any]:
        def call(*args: Any) -> Any:
            began = clock()
            answer = hook(*args)
            spent[hook.__name__] += clock() - began  # type: ignore[assignment]
            return answer

        return call

    with tempfile.TemporaryDirectory() as run:
        model = demo.make_model()
        model.set_logger(configure(run, ["csv", "tensorboard"]))
        callback = VerificationCallback(demo.SPEC, log_path=run, best_model_save_path=run, verbose=0)
        for name in _HOOKS:
            setattr(callback, name, timed(getattr(callback, name)))
        began = clock()
        model.learn(demo.TIMESTEPS, callback)
        assert callback.best and callback.best.proven
        return clock() - began - spent.total(), spent


def measure(shared: Path) -> str:
    """What VerificationCallback adds to the demo's training time."""
    training, spent = timed_run()
    start, share = spent["on_training_start"], spent.total() / training
    row = [
        f"{training:.1f} s",
        f"{start:.2f} s",
        f"{spent.total() - start:.2f} s",
        f"{share:.1%}",
        f"under {_TARGET:.0%}: {'met' if share < _TARGET else 'missed'}",
    ]
    return (
        f"The demo's {demo.TIMESTEPS:,} timesteps, with the callback in the foreground at its defaults, "
        "its files and its TensorBoard pictures. All time inside the callback is set against the rest of the "
        "same run.\n\n" + table(["Training", "Checks at the start", "All rounds", "Added", "Target"], [row])
    )


if __name__ == "__main__":
    main(measure)
