"""Plain Python and NumPy functions as agents."""

from __future__ import annotations

import copy
from collections.abc import Mapping
from typing import Any

import numpy as np

from verified_rl import tracing
from verified_rl.arrays import Floats
from verified_rl.errors import VerifiedRLError
from verified_rl.graph.traced import Traced
from verified_rl.loop.parts import Agent
from verified_rl.policies.actions import as_action
from verified_rl.policies.memory import MemoryLayout, action_and_memory, memory_parameter


class FunctionAgent(Agent):
    """`observation -> action`, or `(observation, memory) -> (action, memory)`."""

    def __init__(self, function: Any, initial_memory: Any, action_space: Any) -> None:
        second = memory_parameter(function)
        if initial_memory is None and second and second.default is second.empty:
            raise VerifiedRLError(
                f"the policy takes {second.name!r}, but its first value is not known: "
                "give verified_rl.policies.WithMemory(policy, initial_memory)"
            )
        self._function, self._space = copy.deepcopy(function), action_space
        self._layout = None if initial_memory is None else MemoryLayout.of(initial_memory)
        self.initial_memory = self._layout.initial if self._layout else ()

    def act(self, observation: Any, memory: Traced) -> tuple[Traced, Traced]:
        output = tracing.call(self._function, *self._arguments(observation, memory))
        return self._read(output, memory, memory.tracer.lift)

    def predict(self, observation: Any, memory: Floats) -> tuple[Any, Floats]:
        action, memory = self._read(self._function(*self._arguments(observation, memory)), memory, np.asarray)
        return action[()], memory

    def _arguments(self, observation: Any, memory: Any) -> list[Any]:
        """Copies, since the function may write into them."""
        seen = _copied(observation)
        return [seen, self._layout.unpack(memory, _copied)] if self._layout else [seen]

    def _read(self, output: Any, memory: Any, as_array: Any) -> tuple[Any, Any]:
        try:
            if self._layout:
                output, kept = action_and_memory(output)
                memory = self._layout.pack(kept, as_array)
            return as_action(as_array(output), self._space), memory
        except (TypeError, ValueError) as error:
            raise VerifiedRLError(f"the policy must return numbers or arrays of them: {error}") from error


def _copied(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {key: _copied(part) for key, part in value.items()}
    return value.copy() if hasattr(value, "copy") else value
