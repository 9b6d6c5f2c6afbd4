"""Ends training once there is a proof."""

from __future__ import annotations

from collections.abc import Collection

from stable_baselines3.common.callbacks import BaseCallback
from verified_rl.callbacks.verification import VerificationCallback

from verified_rl.errors import VerifiedRLError
from verified_rl.result import Verdict


class StopTrainingOnProof(BaseCallback):
    """Give it to `VerificationCallback` as `callback_on_new_best` or `callback_after_verify`.

    :param specs: The names of the specs that must hold; by default, all.
    :param verbose: 1 says why training ends.
    """

    parent: VerificationCallback

    def __init__(self, specs: Collection[str] | str | None = None, verbose: int = 0) -> None:
        super().__init__(verbose)
        if not isinstance(specs, Collection | None):
            raise VerifiedRLError(f"specs is {specs!r:.60}: give names of specs, and verbose by its keyword")
        self.specs = [specs] if isinstance(specs, str) else specs

    def _on_training_start(self) -> None:
        if not isinstance(self.parent, VerificationCallback):
            raise VerifiedRLError(
                "StopTrainingOnProof has no verdicts to look at: "
                "use VerificationCallback(..., callback_on_new_best=StopTrainingOnProof())"
            )
        for name in self.specs or ():
            if name not in self.parent.names:
                known = ", ".join(self.parent.names)
                raise VerifiedRLError(f"StopTrainingOnProof names {name!r}, which is not a spec; use {known}")

    def _on_step(self) -> bool:
        last = self.parent.last
        names = self.specs or self.parent.names
        if (
            last is None
            or last.error
            or any(last.results[name].verdict is not Verdict.HOLDS for name in names)
        ):
            return True
        if self.verbose:
            print(f"Stopping training: {', '.join(names)} proven at {last.timesteps} timesteps")
        return False
