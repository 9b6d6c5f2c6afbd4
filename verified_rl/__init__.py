"""Prove temporal-logic properties of recurrent reinforcement-learning policies."""

from pathlib import Path as _Path

from verified_rl.errors import VerifiedRLError
from verified_rl.result import Counterexample, Result, Verdict

# In a checkout, `envs` and `callbacks` lie beside this package; a wheel installs them inside it.
if not (_Path(__file__).parent / "envs").is_dir():
    __path__.append(str(_Path(__file__).parent.parent))

__all__ = ["Counterexample", "Result", "Verdict", "VerifiedRLError"]
