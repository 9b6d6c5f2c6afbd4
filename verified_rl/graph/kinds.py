"""NumPy's promotion of types, for values whose type may differ from run to run.

`min(action[0], 1.0)` is a float32 or a Python float, and the arithmetic that follows is rounded accordingly.
A kind is a dtype's name, or "python float", "python int" or "python bool".
"""

from __future__ import annotations

from functools import cache
from itertools import product
from typing import Any

import numpy as np

Kinds = frozenset[str]

_PYTHON = {"python bool": False, "python int": 0, "python float": 0.0}
_PYTHON_OF = {"b": "python bool", "i": "python int", "u": "python int", "f": "python float"}


@cache
def of(dtype: np.dtype[Any], weak: bool = False) -> Kinds:
    return frozenset({_PYTHON_OF[dtype.kind] if weak else dtype.name})


@cache
def widest(kinds: Kinds) -> np.dtype[Any]:
    """The dtype that holds a value of any of these kinds."""
    return np.result_type(*strong(kinds))


@cache
def strong(kinds: Kinds) -> Kinds:
    """What `np.asarray` makes of them."""
    return frozenset(np.asarray(_PYTHON[kind]).dtype.name if kind in _PYTHON else kind for kind in kinds)


@cache
def python(kinds: Kinds) -> Kinds:
    """What `.item()` makes of them."""
    return frozenset(_PYTHON_OF[np.dtype(kind).kind] for kind in strong(kinds))


@cache
def promote(*operands: Kinds, floating: bool = False) -> Kinds:
    """The dtypes in which NumPy may compute with these operands."""
    choices = product(*dict.fromkeys(operands))
    results = frozenset(np.result_type(*(_PYTHON.get(kind, kind) for kind in each)).name for each in choices)
    if floating:
        return frozenset(kind if np.dtype(kind).kind == "f" else "float64" for kind in results)
    return results


@cache
def after_operator(result: Kinds, *operands: Kinds) -> Kinds:
    """Python's operators, unlike NumPy's functions, give a Python number for Python numbers."""
    if all(kinds <= _PYTHON.keys() for kinds in operands):
        return python(result)
    return result | python(result) if all(map(may_be_python, operands)) else result


def may_be_python(kinds: Kinds) -> bool:
    return not kinds.isdisjoint(_PYTHON)


def may_be_single(kinds: Kinds) -> bool:
    """Whether some of these kinds are float32, and some are not."""
    return len(kinds) > 1 and "float32" in kinds
