"""The specs that `Verifiable` follows, and how many training episodes break them."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Mapping
from typing import Any

from stable_baselines3.common.vec_env import SubprocVecEnv
from verified_rl.envs.settings import Verifying

from verified_rl.errors import SpecError
from verified_rl.result import Verdict

_INNER = ("venv", "par_env", "aec_env", "env", "envs", "vec_envs")
"""Where the wrappers and vectors of SB3, Gymnasium, PettingZoo and SuperSuit keep their environments."""


def followed_specs(env: Any) -> dict[str, str]:
    """Those of the outermost `Verifiable` that has any."""
    while env is not None:
        if isinstance(env, Verifying) and env.specs:
            return env.specs
        # To ask a worker for what it does not have would kill it.
        is_remote = isinstance(env, SubprocVecEnv) and env.has_attr("starting_at")
        if is_remote and (specs := env.get_attr("specs", 0)[0]):
            return dict(specs)
        own = getattr(env, "__dict__", {})
        inner = next((own[name] for name in _INNER if name in own), None)
        env = inner[0] if isinstance(inner, list) else inner
    raise SpecError("there is no spec: give some to VerificationCallback, or to Verifiable(env, specs=...)")


class Episodes:
    def __init__(self) -> None:
        self._broke: dict[str, list[bool]] = defaultdict(list)

    def watch(self, step: Mapping[str, Any]) -> None:
        """`step` holds the algorithm's local variables."""
        for done, info in zip(step.get("dones", ()), step.get("infos", ()), strict=False):
            if done and isinstance(verdicts := info.get("specs"), Mapping):
                for name, verdict in verdicts.items():
                    self._broke[name].append(verdict == Verdict.VIOLATED)

    def violated_shares(self) -> dict[str, float]:
        """By spec, among the episodes that have ended since the last call."""
        shares = {name: sum(broke) / len(broke) for name, broke in self._broke.items()}
        self._broke.clear()
        return shares
