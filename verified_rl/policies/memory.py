"""How a user's own policy says what its memory is at first."""

from __future__ import annotations

from collections.abc import Callable, Set
from dataclasses import dataclass
from inspect import Parameter, signature
from typing import Any

import numpy as np

from verified_rl.errors import VerifiedRLError
from verified_rl.loop.ranges import Range


@dataclass(frozen=True)
class WithMemory:
    """A function or a `torch.nn.Module` of the form `(observation, memory) -> (action, memory)`.

    :param initial_memory: A number, an array, a tuple of arrays, or a list whose entries are each a number,
        `(low, high)` or a set of numbers. A proof covers every memory that the entries allow.
    """

    policy: Any
    initial_memory: Any


@dataclass(frozen=True)
class MemoryLayout:
    """Converts between the policy's own memory, an array or a tuple of them, and one flat vector."""

    shapes: tuple[tuple[int, ...], ...]
    is_tuple: bool
    initial: tuple[Range, ...]

    @classmethod
    def of(cls, given: Any) -> MemoryLayout:
        given = given() if callable(given) else given
        is_tuple = (
            isinstance(given, tuple | list) and bool(given) and all(getattr(x, "ndim", 0) for x in given)
        )
        if isinstance(given, tuple) and not is_tuple:
            raise VerifiedRLError(
                f"initial_memory is {given!r:.60}, which could mean two things: "
                "write [0.0, 1.0] for two entries, or [(0.0, 1.0)] for one range"
            )
        given = tuple(given) if is_tuple else given
        shapes: list[tuple[int, ...]]
        if isinstance(given, Set):
            shapes, entries = [()], [given]
        elif isinstance(given, list):
            shapes, entries = [(len(given),)], list(given)
        else:
            parts = [np.asarray(part.tolist() if hasattr(part, "tolist") else part) for part in _parts(given)]
            shapes, entries = [part.shape for part in parts], [x for part in parts for x in part.flat]
        initial = (Range.parse(f"initial_memory[{index}]", entry) for index, entry in enumerate(entries))
        return cls(tuple(shapes), is_tuple, tuple(initial))

    def unpack(self, vector: Any, convert: Callable[[Any], Any]) -> Any:
        ends = np.cumsum([0, *(int(np.prod(shape)) for shape in self.shapes)])
        parts = [
            convert(vector[a:b].reshape(s)) for a, b, s in zip(ends, ends[1:], self.shapes, strict=False)
        ]
        return tuple(parts) if self.is_tuple else parts[0]

    def pack(self, memory: Any, convert: Callable[[Any], Any]) -> Any:
        parts = [convert(part) for part in (memory if self.is_tuple else [memory])]
        shapes = tuple(tuple(part.shape) for part in parts)
        if shapes != self.shapes:
            raise VerifiedRLError(
                f"the policy was given a memory of the shape {_listed(self.shapes)} and returned one of "
                f"{_listed(shapes)}: make initial_memory look like what it returns"
            )
        return np.concatenate([part.flatten().astype(np.float64) for part in parts])


def memory_parameter(function: Callable[..., Any]) -> Parameter | None:
    """The second positional parameter, if there is one."""
    try:
        parameters = signature(function).parameters.values()
    except (TypeError, ValueError):  # built-in functions may have no signature
        return None
    positional = [
        each for each in parameters if each.kind in (each.POSITIONAL_ONLY, each.POSITIONAL_OR_KEYWORD)
    ]
    return positional[1] if len(positional) > 1 else None


def action_and_memory(output: Any) -> tuple[Any, Any]:
    if not isinstance(output, tuple | list) or len(output) != 2:
        raise VerifiedRLError("a policy with memory must return a pair: write `return action, memory`")
    return output[0], output[1]


def _parts(memory: Any) -> tuple[Any, ...]:
    return memory if isinstance(memory, tuple) else (memory,)


def _listed(shapes: tuple[tuple[int, ...], ...]) -> str:
    return " and ".join(map(str, shapes))
