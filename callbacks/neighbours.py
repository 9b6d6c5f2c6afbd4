"""Checks how a verifying callback stands among the other callbacks of a run."""

from __future__ import annotations

import warnings
from collections.abc import Iterator
from typing import Any

from stable_baselines3.common.callbacks import BaseCallback, EvalCallback, EventCallback
from verified_rl.callbacks.run_folder import best_folder

from verified_rl.errors import VerifiedRLError

_CHILDREN = ("callback", "callback_on_new_best", "callback_after_verify")


def check_parent(ours: BaseCallback) -> None:
    """SB3 does not pass every event on to a callback within another."""
    mend = "give both to learn, as a list"
    if isinstance(ours.parent, EvalCallback) and ours.parent.callback_on_new_best is ours:
        raise VerifiedRLError(f"EvalCallback never tells its callback_on_new_best of the training: {mend}")
    if isinstance(ours.parent, EventCallback):
        warnings.warn(
            f"within {type(ours.parent).__name__} the final weights are not verified: {mend}", stacklevel=2
        )


def refuse_shared_folder(ours: Any, outermost: Any) -> None:
    own = ours.best_model_save_path
    for other in _within(outermost):
        if isinstance(other, EvalCallback | type(ours)) and other is not ours:
            theirs = other.best_model_save_path
            if theirs is not None and own is not None and best_folder(theirs) == best_folder(own):
                raise VerifiedRLError(
                    f"{type(other).__name__} would overwrite the verified best_model.zip in {theirs}: "
                    "give each callback a best_model_save_path of its own"
                )


def _within(callback: Any) -> Iterator[BaseCallback]:
    if isinstance(callback, BaseCallback):
        yield callback
        listed = getattr(callback, "callbacks", ())
        for child in (*listed, *(getattr(callback, name, None) for name in _CHILDREN)):
            yield from _within(child)
