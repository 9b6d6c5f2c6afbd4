"""Starts some training episodes where the proof still fails."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import gymnasium
import numpy as np

from verified_rl.errors import VerifiedRLError


class GuidedStarts(gymnasium.Wrapper[Any, Any, Any, Any], gymnasium.utils.RecordConstructorArgs):
    """Start a `share` of the episodes from the latest counterexamples and unproven cells.

    It goes around a `Verifiable`, and `VerificationCallback` feeds it. Until then, once every spec holds, and
    in a reset with a seed or options, it changes nothing. `info["guided"]` tells a guided start.

    >>> from verified_rl.envs import Verifiable
    >>> env = GuidedStarts(Verifiable(gymnasium.make("Pendulum-v1")), share=1)
    >>> env.guide_starts([{"theta": 0.0, "theta_dot": 2.0}])
    >>> env.reset()
    (array([1., 0., 2.], dtype=float32), {'guided': True})
    """

    def __init__(self, env: gymnasium.Env[Any, Any], share: float = 0.25) -> None:
        if not (isinstance(share, int | float | np.number) and 0 <= share <= 1):
            raise VerifiedRLError(f"share is {share!r}: give a number from 0 to 1")
        if not (isinstance(env, gymnasium.Env) and env.has_wrapper_attr("starting_at")):
            raise VerifiedRLError(
                "GuidedStarts needs one Gymnasium environment that is verifiable: "
                "use GuidedStarts(Verifiable(env))"
            )
        with env.get_wrapper_attr("starting_at")({}):  # raises if the state cannot be set
            pass
        gymnasium.utils.RecordConstructorArgs.__init__(self, share=share)
        gymnasium.Wrapper.__init__(self, env)
        self.share = share
        self._starts: Sequence[Mapping[str, float]] = ()
        self._draws = np.random.default_rng()  # the environment's own draws stay as they were

    def guide_starts(self, starts: Sequence[Mapping[str, float]]) -> None:
        """From now on draw the guided starts from these."""
        self._starts = starts

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Any, dict[str, Any]]:
        if seed is not None:
            self._draws = np.random.default_rng(seed).spawn(1)[0]
        if seed is not None or options or not self._starts or self._draws.random() >= self.share:
            return self.env.reset(seed=seed, options=options)
        start = self._starts[int(self._draws.integers(len(self._starts)))]
        with self.env.get_wrapper_attr("starting_at")(start):
            observation, info = self.env.reset()
        return observation, {**info, "guided": True}
