"""Runs users' plain Python on traced values.

The code itself runs, once for each way through its branches, over stand-ins for all that it can reach. So
no source text is needed, and nothing real is changed.
"""

from verified_rl.tracing.calling import call
from verified_rl.tracing.named import Named

__all__ = ["Named", "call"]
