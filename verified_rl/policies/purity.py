"""Guards that a torch module depends on its observation and memory alone.

A trace sees one call. A random draw, or a counter kept in an attribute, would be frozen into a constant.
"""

from __future__ import annotations

import random
from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch
from torch import nn

from verified_rl.errors import UnsupportedError

_DEPTH = 3
_TORCH_BOOKKEEPING = frozenset(vars(nn.Module())) | {"_flat_weights", "_flat_weight_refs"}


@contextmanager
def purely(module: nn.Module) -> Iterator[None]:
    """Raise if the block changes `module` or draws from a global generator. The generators are put back."""
    attributes, states = _attributes(module), _generator_states()
    try:
        yield
    finally:
        now = _generator_states()
        drew = now[0] != states[0] or _mark(now[1]) != _mark(states[1]) or not torch.equal(now[2], states[2])
        if drew:
            random.setstate(states[0])
            np.random.set_state(states[1])  # noqa: NPY002
            torch.set_rng_state(states[2])
    if drew:
        raise UnsupportedError("the policy draws random numbers; give its deterministic form")
    for name, mark in _attributes(module).items():
        if name not in attributes or attributes[name] != mark:
            raise UnsupportedError(
                f"the policy changes its own {name!r} when it acts, which a proof cannot follow: "
                "keep all state in the memory, as `(observation, memory) -> (action, memory)`"
            )


def _generator_states() -> tuple[Any, Any, torch.Tensor]:
    return random.getstate(), np.random.get_state(), torch.get_rng_state()  # noqa: NPY002


def _attributes(module: nn.Module) -> dict[str, Any]:
    """A mark for each attribute of each layer, which changes when the attribute does."""
    marks = {}
    for prefix, layer in module.named_modules():
        for name, value in (*vars(layer).items(), *layer._buffers.items(), *layer._parameters.items()):
            # A hook such as weight_norm's sets the weight anew, from parameters, before each call.
            derived = layer._forward_pre_hooks and any(
                each.startswith(f"{name}_") for each in layer._parameters
            )
            if not derived and name not in _TORCH_BOOKKEEPING:
                marks[f"{prefix}.{name}".lstrip(".")] = _mark(value)
    return marks


def _mark(value: Any, depth: int = _DEPTH) -> Any:
    if isinstance(value, int | float | str | None):
        return repr(value)
    if isinstance(value, np.ndarray | np.generic):
        return value.tobytes()
    if isinstance(value, np.random.Generator):
        return repr(value.bit_generator.state)
    if isinstance(value, np.random.RandomState | torch.Generator):
        return _mark(
            value.get_state() if isinstance(value, np.random.RandomState) else value.get_state().numpy()
        )
    if isinstance(value, random.Random):
        return value.getstate()
    if depth and isinstance(value, list | tuple | deque | dict):
        return [_mark(each, depth - 1) for each in (value.values() if isinstance(value, dict) else value)]
    if isinstance(value, torch.Tensor):
        return value.data_ptr(), value._version  # which counts the changes in place
    return id(value)
