"""Guards that a policy depends on its observation and memory alone.

A trace sees one call. A random draw, or a counter kept in an attribute, would be frozen into a constant.
"""

from __future__ import annotations

import random
import sys
from collections import deque
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from inspect import getclosurevars, isclass, isfunction, ismodule
from types import SimpleNamespace
from typing import Any

import numpy as np

from verified_rl.errors import UnsupportedError

_DEPTH = 3


@contextmanager
def randomness_refused() -> Iterator[None]:
    """Raise if the block draws from a global generator, and put the generator back."""
    torch = sys.modules.get("torch")
    python_state, numpy_state = random.getstate(), np.random.get_state()  # noqa: NPY002
    torch_state = torch and torch.get_rng_state()
    try:
        yield
    finally:
        drew = random.getstate() != python_state or _mark(np.random.get_state()) != _mark(numpy_state)  # noqa: NPY002
        if drew:
            random.setstate(python_state)
            np.random.set_state(numpy_state)  # noqa: NPY002
        if torch and not torch.equal(torch.get_rng_state(), torch_state):
            torch.set_rng_state(torch_state)
            drew = True
    if drew:
        raise UnsupportedError("the policy draws random numbers; give its deterministic form")


def surroundings_of(function: Any) -> list[tuple[str, Any]]:
    """Where a callable could keep state: its object, its closure, its defaults and the globals it names."""
    owner = getattr(function, "__self__", function)
    body = getattr(function, "__func__", function if isfunction(function) else type(function).__call__)
    if not isfunction(body):
        return [("", owner)]
    variables = getclosurevars(body)
    named = {**variables.globals, **variables.nonlocals, "default arguments": body.__defaults__}
    objects = [(name, each) for name, each in named.items() if not (ismodule(each) or isclass(each))]
    return [("", owner), ("", SimpleNamespace(**named)), *objects]


def attributes_of(owners: Iterable[tuple[str, Any]]) -> dict[str, Any]:
    """A mark for each attribute of the named objects, which changes when the attribute does."""
    marks = {}
    for prefix, owner in owners:
        own = getattr(owner, "__dict__", {})
        for name, value in (*own.items(), *own.get("_buffers", {}).items()):
            # A hook such as weight_norm's sets the weight anew, from parameters, before each call.
            derived = own.get("_forward_pre_hooks") and any(
                each.startswith(f"{name}_") for each in own["_parameters"]
            )
            if not derived and name not in _TORCH_BOOKKEEPING and "hook" not in name:
                marks[f"{prefix}.{name}".lstrip(".")] = _mark(value)
    return marks


_TORCH_BOOKKEEPING = frozenset({"_buffers", "_modules", "_flat_weights", "_flat_weight_refs"})


def refuse_changes(before: Mapping[str, Any], after: Mapping[str, Any]) -> None:
    for name, mark in after.items():
        if name not in before or before[name] != mark:
            raise UnsupportedError(
                f"the policy changes its own {name!r} when it acts, which a proof cannot follow: "
                "keep all state "
                "in the memory, as `(observation, memory) -> (action, memory)`"
            )


def _mark(value: Any, depth: int = _DEPTH) -> Any:
    if isinstance(value, int | float | str | None):
        return repr(value)
    if isinstance(value, np.ndarray | np.generic):
        return value.tobytes()
    if isinstance(value, np.random.Generator):
        return repr(value.bit_generator.state)
    if isinstance(value, np.random.RandomState):
        return _mark(value.get_state())
    if isinstance(value, random.Random):
        return value.getstate()
    if depth and isinstance(value, list | tuple | deque | dict):
        return [_mark(each, depth - 1) for each in (value.values() if isinstance(value, dict) else value)]
    return id(value), getattr(value, "_version", None)  # a tensor counts its changes in place
