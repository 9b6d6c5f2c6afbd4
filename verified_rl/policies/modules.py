"""Users' own torch modules as agents."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import nn

from verified_rl.arrays import Floats
from verified_rl.errors import VerifiedRLError
from verified_rl.graph.traced import Traced
from verified_rl.graph.tracer import Tracer
from verified_rl.loop.parts import Agent
from verified_rl.policies.actions import as_action
from verified_rl.policies.arithmetic import cast
from verified_rl.policies.memory import MemoryLayout, action_and_memory, memory_parameter
from verified_rl.policies.network import Network, refuse_non_finite
from verified_rl.policies.tensor import TracedTensor, lift, numpy_dtype
from verified_rl.wording import one_line

_SAMPLES = 4
_GIVE_MEMORY = "give the module an `initial_memory` attribute, such as torch.zeros(1, 16)"


@dataclass(frozen=True)
class _Call:
    """One way to call a module."""

    batch_dims: int
    layout: MemoryLayout | None


class ModuleAgent(Agent):
    """`observation -> action`, or `(observation, memory) -> (action, memory)`.

    Modules do not declare whether they want a batch axis, or what their memory looks like. So each usual way
    to call one is tried, and all that work must act alike.
    """

    def __init__(self, module: nn.Module, initial_memory: Any, observation: Any, action_space: Any) -> None:
        """`observation` is a traced one, and serves for its shapes."""
        self._network, self._space = Network(module), action_space
        self._module, self._name = self._network.module, type(module).__name__
        self.assumptions = self._network.assumptions
        refuse_non_finite(self._module)
        if any(layer.training and _trains_differently(layer) for layer in module.modules()):
            self._network.assumptions.append(f"{self._name} is in training mode, but will act after .eval()")
        tensors = (*self._module.parameters(), *self._module.buffers())
        self._dtype = numpy_dtype(next((x.dtype for x in tensors if x.is_floating_point()), torch.float32))
        with self._network.tracing():
            self._call = self._find_call(initial_memory, observation)
        self.initial_memory = self._call.layout.initial if self._call.layout else ()
        if self.initial_memory and initial_memory is None:
            self._network.assumptions.append(f"the memory of {self._name} starts at zero")

    def act(self, observation: Any, memory: Traced) -> tuple[Traced, Traced]:
        with self._network.tracing():
            return self._run(self._call, observation, memory, _Tracing(memory.tracer, self._dtype))

    def predict(self, observation: Any, memory: Floats) -> tuple[Any, Floats]:
        with torch.no_grad():
            action, memory = self._run(self._call, observation, memory, _Running(self._dtype))
        return action[()], memory

    def _run(self, call: _Call, observation: Any, memory: Any, side: _Tracing | _Running) -> tuple[Any, Any]:
        seen = _batch(observation, call.batch_dims, side)
        if call.layout is None:
            output = self._module(seen)
        else:
            output, kept = action_and_memory(self._module(seen, call.layout.unpack(memory, side.tensor)))
            memory = call.layout.pack(kept, side.array)
        if isinstance(output, tuple | list | Mapping | torch.distributions.Distribution):
            raise VerifiedRLError(
                f"it returns a {type(output).__name__}: return the action alone, as a tensor"
            )
        action = side.array(output)
        for _ in range(call.batch_dims):
            action = action[0] if action.shape[:1] == (1,) else action
        if self._space is None and action.dtype.kind == "f" and not action.ndim:
            action = action.reshape(1)
        return as_action(action, self._space), memory

    def _find_call(self, initial_memory: Any, observation: Any) -> _Call:
        rng = np.random.default_rng(0)
        samples = [_sample(observation, rng) for _ in range(_SAMPLES)]
        declared = getattr(self._module, "batch_dims", None)
        working: list[tuple[_Call, Floats]] = []
        failures: list[Exception] = []
        for batch_dims in (1, 0, 2) if declared is None else (declared,):
            if batch_dims == 2 and working:
                break
            for layout in self._layouts(initial_memory, samples[0], batch_dims, failures):
                try:
                    working.append(
                        (_Call(batch_dims, layout), self._trial(_Call(batch_dims, layout), samples))
                    )
                    break
                except Exception as error:  # the user's code may fail in any way
                    failures.append(error)
        if not working:
            raise self._refusal(failures, samples[0])
        (call, actions), *others = working
        for _, other in others:
            if other.shape != actions.shape or not np.allclose(other, actions, 1e-3, 1e-4, equal_nan=True):
                raise VerifiedRLError(
                    f"{self._name} acts differently with and without a batch axis: "
                    "set its `batch_dims` to 1 or 0"
                )
        return call

    def _trial(self, call: _Call, samples: list[Any]) -> Floats:
        memory = np.array([each.low for each in call.layout.initial] if call.layout else [])
        actions = []
        for sample in samples:
            action, memory = self._run(call, sample, memory, _Running(self._dtype))
            actions.append(np.ravel(action))
        return np.concatenate(actions).astype(np.float64)

    def _layouts(
        self, initial_memory: Any, sample: Any, batch_dims: int, failures: list[Exception]
    ) -> Iterator[MemoryLayout | None]:
        if initial_memory is not None:
            given = MemoryLayout.of(initial_memory)
            for extra in range(3):
                yield dataclasses.replace(given, shapes=tuple((1,) * extra + each for each in given.shapes))
            return
        second, side = memory_parameter(self._module.forward), _Running(self._dtype)
        if second is None or second.default not in (None, second.empty):
            yield None
            return
        seen = _batch(sample, batch_dims, side)
        try:
            output = self._module(seen, None)
        except Exception as error:
            failures.append(error)
            yield from _layouts_of_cells(self._module)
            return
        if not isinstance(output, tuple | list) or len(output) != 2:
            yield None
            return
        kept = output[1]
        zeros = (
            tuple(map(torch.zeros_like, kept)) if isinstance(kept, tuple | list) else torch.zeros_like(kept)
        )
        layout, again = MemoryLayout.of(zeros), self._module(seen, zeros)
        first, second_time = ([side.array(x[0]), layout.pack(x[1], side.array)] for x in (output, again))
        if not all(np.array_equal(a, b, equal_nan=True) for a, b in zip(first, second_time, strict=True)):
            raise VerifiedRLError(f"{self._name} does not take None for a memory of zeros: {_GIVE_MEMORY}")
        yield layout

    def _refusal(self, failures: list[Exception], sample: Any) -> VerifiedRLError:
        """Our own errors say more than torch's, since the module ran to its end."""
        own = next((each for each in failures if isinstance(each, VerifiedRLError)), None)
        if own:
            return VerifiedRLError(f"{self._name}: {own}")
        if memory_parameter(self._module.forward) and "NoneType" in str(failures[-1]):
            return VerifiedRLError(f"the size of {self._name}'s memory is not known: {_GIVE_MEMORY}")
        shape = (
            {key: part.shape for key, part in sample.items()} if isinstance(sample, dict) else sample.shape
        )
        return VerifiedRLError(
            f"the policy does not fit: {self._name} fails on an observation of the shape {shape} "
            f"({one_line(str(failures[0]))}); give the environment that it was made for"
        )


class _Running:
    """Converts between NumPy's arrays and the module's tensors."""

    def __init__(self, dtype: np.dtype[Any]) -> None:
        self._dtype = dtype

    def tensor(self, values: Any) -> torch.Tensor:
        array = np.asarray(values)
        return torch.from_numpy(array.astype(np.int64 if _is_index(array) else self._dtype))

    def array(self, tensor: Any) -> Any:
        return np.array(tensor.detach().numpy() if isinstance(tensor, torch.Tensor) else tensor)


class _Tracing:
    """The same for traced values."""

    def __init__(self, tracer: Tracer, dtype: np.dtype[Any]) -> None:
        self._tracer, self._dtype = tracer, dtype

    def tensor(self, values: Any) -> Any:
        array = self._tracer.lift(values).copy()
        return TracedTensor(cast(array, np.int64 if _is_index(array) else self._dtype))

    def array(self, tensor: Any) -> Any:
        return lift(self._tracer, tensor).copy()


def _trains_differently(layer: nn.Module) -> bool:
    random_or_adaptive = (nn.modules.dropout._DropoutNd, nn.modules.batchnorm._BatchNorm)
    code = getattr(layer.forward, "__code__", None)
    if isinstance(layer, nn.RNNBase):
        return layer.dropout > 0
    return isinstance(layer, random_or_adaptive) or (code is not None and "training" in code.co_names)


def _is_index(array: Any) -> bool:
    return array.ndim == 0 and array.dtype.kind in "iu"


def _batch(observation: Any, batch_dims: int, side: _Tracing | _Running) -> Any:
    if isinstance(observation, Mapping):
        return {key: _batch(part, batch_dims, side) for key, part in observation.items()}
    return side.tensor(observation)[(None,) * batch_dims]


def _sample(observation: Any, rng: np.random.Generator) -> Any:
    if isinstance(observation, Mapping):
        return {key: _sample(part, rng) for key, part in observation.items()}
    if observation.dtype.kind != "f":
        return np.zeros(observation.shape, observation.dtype)
    return rng.normal(size=observation.shape)


def _layouts_of_cells(module: nn.Module) -> Iterator[MemoryLayout]:
    """Zeros of the size of the module's one recurrent layer, as torch itself would start it."""
    cells = [part for part in module.modules() if isinstance(part, nn.RNNBase | nn.RNNCellBase)]
    if len(cells) == 1:
        (cell,) = cells
        layers = (cell.num_layers,) if isinstance(cell, nn.RNNBase) else ()
        for batch in ((1,), ()):
            zeros = np.zeros((*layers, *batch, cell.hidden_size))
            yield MemoryLayout.of((zeros, zeros) if isinstance(cell, nn.LSTM | nn.LSTMCell) else zeros)
