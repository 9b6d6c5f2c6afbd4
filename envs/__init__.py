"""Environments as the verifier sees them."""

from verified_rl.envs.guided import GuidedStarts
from verified_rl.envs.verifiable import Verifiable

__all__ = ["GuidedStarts", "Verifiable"]
