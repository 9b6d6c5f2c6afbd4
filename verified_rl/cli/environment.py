"""Makes the environment that `--env` names."""

from __future__ import annotations

import functools
import importlib
import re
import sys
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from verified_rl.errors import VerifiedRLError


def make_environment(name: str, keywords: Mapping[str, Any]) -> Any:
    """From a Gymnasium id, or from `module:Name` or `file.py:Name`: a class, a factory or an instance."""
    import gymnasium

    source, _, attribute = name.rpartition(":")
    try:
        module = _imported(source) if source else None
        if module is None or attribute in gymnasium.registry or not re.fullmatch(r"[\w.]+", attribute):
            return gymnasium.make(attribute, **keywords)
        found = functools.reduce(getattr, attribute.split("."), module)
        if keywords and not callable(found):
            raise TypeError("it is an instance already, and takes no --env-kwargs")
        return found(**keywords) if callable(found) else found
    except VerifiedRLError:
        raise
    except (Exception, SystemExit) as error:
        raise VerifiedRLError(f"cannot make --env {name}: {type(error).__name__}: {error}") from error


def _imported(source: str) -> Any:
    is_file = source.endswith(".py")
    if is_file and not Path(source).is_file():
        raise FileNotFoundError(f"there is no file {source}")
    sys.path.insert(0, str(Path(source).resolve().parent if is_file else Path.cwd()))
    importlib.invalidate_caches()
    module = importlib.import_module(Path(source).stem if is_file else source)
    if is_file and Path(module.__file__ or "").resolve() != Path(source).resolve():
        raise ImportError(f"another module is called {module.__name__} too, so rename the file")
    return module
