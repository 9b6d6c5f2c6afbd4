"""Guards that a torch module depends on its observation and memory alone.

A trace sees one call. A random draw, or a counter kept in an attribute, would be frozen into a constant.
"""

from __future__ import annotations

import random
from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from itertools import islice
from types import CodeType, FunctionType, SimpleNamespace
from typing import Any

import numpy as np
import torch
from torch import nn

from verified_rl.errors import UnsupportedError
from verified_rl.policies.tensor import TracedTensor
from verified_rl.tracing.shadows import attributes_of
from verified_rl.tracing.trees import is_plain_class, is_users

_DEPTH, _MOST_PARTS = 5, 1000  # a replay buffer may hold millions
_TRAINERS = ("stable_baselines3", "sb3_contrib", "gymnasium", "verified_rl")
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
    classes = {cls for layer in module.modules() for cls in type(layer).__mro__ if _is_users(cls)}
    members = [(f"{cls.__name__}.{name}", value) for cls in classes for name, value in vars(cls).items()]
    held = (value for layer in module.modules() for value in vars(layer).values())
    outer = _outer_variables([*(value for _, value in members), *held])
    return marks | {name: _mark(value) for name, value in (*members, *outer) if "__" not in name}


def _is_users(thing: Any) -> bool:
    return is_users(thing) and (thing.__module__ or "").partition(".")[0] not in _TRAINERS


def _outer_variables(pending: list[Any]) -> Iterator[tuple[str, Any]]:
    """The globals and closures of the user's functions among `pending`, and of those that they call."""
    seen = set()
    while pending:
        function = pending.pop()
        if type(function) is FunctionType and function not in seen and _is_users(function):
            seen.add(function)
            named = {name: function.__globals__.get(name) for name in _names(function.__code__)}
            for name, cell in zip(function.__code__.co_freevars, function.__closure__ or (), strict=True):
                with suppress(ValueError):  # not yet assigned
                    named[name] = cell.cell_contents
            pending += named.values()
            yield from (
                (f"{name} (in {function.__qualname__.replace('__', '')})", value)
                for name, value in named.items()
            )


def _names(code: CodeType) -> set[str]:
    return set(code.co_names).union(*(_names(each) for each in code.co_consts if isinstance(each, CodeType)))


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
        newest = islice(reversed(value.values() if isinstance(value, dict) else value), _MOST_PARTS)
        return len(value), [_mark(each, depth - 1) for each in newest]
    if isinstance(value, set):
        return frozenset(value)
    if isinstance(value, nn.Parameter):
        return value.data_ptr(), value._version  # which counts the changes in place, except through `.data`
    if isinstance(value, torch.Tensor) and not isinstance(value, TracedTensor):
        return value.data_ptr(), value._version, value.detach().cpu().double().numpy().tobytes()
    plain = type(value) is SimpleNamespace or (is_plain_class(type(value)) and _is_users(type(value)))
    return _mark(attributes_of(value), depth - 1) if depth and plain else id(value)
