"""Compiles kernels with Numba, and caches them on disk by the content of their sources.

Numba's own cache watches only the file that defines a function, so it would go on serving a prover
built from an older rule in another file.
"""

from __future__ import annotations

import contextlib
import functools
import hashlib
import os
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

import numba
from numba.core import caching
from numba.extending import intrinsic as _intrinsic

from verified_rl.linking import INLINED, KERNEL, ROUTINE

_Function = TypeVar("_Function", bound=Callable[..., Any])
_OWN_IMPORT = re.compile(rb"^from verified_rl\.([\w.]+) import ([\w, ]*)", re.MULTILINE)
_PACKAGE = Path(__file__).parent
# Kernels allocate nothing, so they need no reference counts, which would cost more than the arithmetic.
_OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy", "_nrt": False, "no_cfunc_wrapper": True}


def kernel(function: _Function) -> _Function:
    """Compile a function that Python calls. It keeps IEEE arithmetic and releases the GIL."""
    dispatcher = numba.njit(pipeline_class=KERNEL, forceinline=False, fastmath=False, **_OPTIONS)(function)
    with contextlib.suppress(RuntimeError):  # no folder can be written: compile in every process
        dispatcher._cache = _Cache(function)
    return dispatcher


def routine(function: _Function) -> _Function:
    """Compile a function that only kernels call."""
    return _for_kernels(function, ROUTINE, fastmath=False)


def inline(function: _Function) -> _Function:
    """Compile a small routine into its callers."""
    return _for_kernels(function, INLINED, fastmath=False)


def vector_loop(function: _Function) -> _Function:
    """Compile a small routine whose sums may be reordered and fused. Its callers' error bounds allow that."""
    return _for_kernels(function, INLINED, fastmath={"reassoc", "contract", "nsz"})


def intrinsic(function: Callable[..., Any]) -> Callable[..., Any]:
    """Define an operation by the LLVM code that it stands for."""
    return _intrinsic(function)


def _for_kernels(function: _Function, pipeline: type, fastmath: Any) -> _Function:
    """A flag that is left unset would be taken from the first caller."""
    flags: dict[str, Any] = {
        "no_cpython_wrapper": True,
        "pipeline_class": pipeline,
        "forceinline": pipeline is INLINED,
        "fastmath": fastmath,
    }
    return numba.njit(**flags, **_OPTIONS)(function)


@functools.cache
def _digest(source: Path) -> str:
    """A hash of a file and of all the package's files that it imports, however indirectly."""
    texts: dict[Path, bytes] = {}
    pending = [source]
    while pending:
        path = pending.pop()
        if path not in texts and path.is_file():
            texts[path] = path.read_bytes()
            for module, names in _OWN_IMPORT.findall(texts[path]):
                place = _PACKAGE / module.decode().replace(".", "/")
                pending += [
                    place.with_suffix(".py"),
                    *(place / f"{n}.py" for n in names.decode().split(", ")),
                ]
    return hashlib.sha256(b"".join([numba.__version__.encode(), *sorted(texts.values())])).hexdigest()[:20]


class _Locator(caching._CacheLocator):
    def __init__(self, source: str) -> None:
        self._py_file = source

    def get_cache_path(self) -> str:
        root = os.environ.get("NUMBA_CACHE_DIR") or os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache"
        return os.path.join(root, "verified-rl")

    def get_source_stamp(self) -> str:
        return _digest(Path(self._py_file))

    get_disambiguator = get_source_stamp

    @classmethod
    def from_function(cls, function: Any, source: str) -> _Locator | None:
        locator = cls(source)
        try:
            locator.ensure_cache_path()
        except OSError:
            return None
        return locator


class _CacheImpl(caching.CompileResultCacheImpl):
    _locator_classes: Any = [_Locator]


class _Cache(caching.FunctionCache):
    _impl_class = _CacheImpl
