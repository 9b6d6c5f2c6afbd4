"""Finds what `module:Name` or `file.py:Name` names."""

from __future__ import annotations

import functools
import importlib
import sys
from pathlib import Path
from types import ModuleType
from typing import Any


def find(reference: str) -> Any:
    source, _, name = reference.rpartition(":")
    return functools.reduce(getattr, name.split("."), import_source(source))


def import_source(source: str) -> ModuleType:
    """A module is looked for in the working folder first, as under `python -m`."""
    is_file = source.endswith(".py")
    if is_file and not Path(source).is_file():
        raise FileNotFoundError(f"there is no file {source}")
    folder = str(Path(source).resolve().parent if is_file else Path.cwd())
    if sys.path[:1] != [folder]:
        sys.path.insert(0, folder)
    importlib.invalidate_caches()
    module = importlib.import_module(Path(source).stem if is_file else source)
    if is_file and Path(module.__file__ or "").resolve() != Path(source).resolve():
        raise ImportError(f"another module is called {module.__name__} too, so rename the file")
    return module
