"""Reads what a user's own policy returns as an action of the environment."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from gymnasium import spaces

from verified_rl.errors import VerifiedRLError


def as_action(output: Any, space: Any) -> Any:
    """`output` is a real or a traced array. Scores for discrete actions give the first best one."""
    if space is None:
        return output
    is_whole, size = output.dtype.kind in "biu", math.prod(space.shape or ())
    if not isinstance(space, spaces.Discrete | spaces.MultiDiscrete):
        if output.size == size:
            return output.reshape(space.shape)
        raise VerifiedRLError(
            f"the policy does not fit: it returns {output.size} numbers, but an action in {space} has {size}"
        )
    if is_whole and output.size == size:
        return output.astype(np.int64).reshape(space.shape)
    ends = np.cumsum([0, *np.ravel(space.n if isinstance(space, spaces.Discrete) else space.nvec)])
    if is_whole or output.size != ends[-1]:
        raise VerifiedRLError(
            f"the policy does not fit: it returns {output.size} of {output.dtype}, but {space} needs "
            f"{ends[-1]} scores, or the action itself as whole numbers"
        )
    scores = output.reshape(-1)
    best = np.stack([np.argmax(scores[a:b]) for a, b in zip(ends, ends[1:], strict=False)]).reshape(
        space.shape
    )
    return best + space.start if np.any(space.start) else best
