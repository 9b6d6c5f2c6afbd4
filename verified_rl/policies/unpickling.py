"""Reads a pickle as plain data. Nothing that it names is imported or called."""

from __future__ import annotations

import io
import pickle
from typing import Any

import numpy as np
from gymnasium import spaces


class Record:
    """Stands for any object: what it would have been built from, and the state it would have been given."""

    module = name = ""
    args: tuple[Any, ...]
    state: Any
    entries: dict[Any, Any]

    def __new__(cls, *args: Any, **kwargs: Any) -> Record:
        record = super().__new__(cls)
        record.args, record.state, record.entries = args, None, {}
        return record

    def __call__(self, *args: Any) -> Record:
        return Record(*args)

    def __setstate__(self, state: Any) -> None:
        self.state = state

    def __setitem__(self, key: Any, value: Any) -> None:
        self.entries[key] = value

    def extend(self, values: Any) -> None:
        """Lists of other types, such as a deque of episodes, are not needed."""

    def __getattr__(self, name: str) -> Any:
        state = self.__dict__.get("state")
        if not isinstance(state, dict) or name not in state:
            raise AttributeError(f"{self.name} has no {name}")
        return decoded(state[name])


class _Reader(pickle.Unpickler):
    def find_class(self, module: str, name: str) -> type[Record]:
        return type("Record", (Record,), {"module": module, "name": name})


def read(data: bytes) -> Any:
    """Arrays, spaces and containers come back as such; a class as a subclass of `Record`, the rest as one."""
    return decoded(_Reader(io.BytesIO(data)).load())


def decoded(value: Any) -> Any:
    if type(value) in (list, tuple):
        return type(value)(map(decoded, value))
    if isinstance(value, dict):
        return {key: decoded(each) for key, each in value.items()}
    if not isinstance(value, Record):
        return value
    library = value.module.partition(".")[0]
    if (library, value.name) == ("collections", "OrderedDict"):
        return decoded(value.entries or dict(*value.args))
    if library == "numpy":
        return _numpy(value)
    return _space(value) if library in ("gym", "gymnasium") else value


def _numpy(record: Record) -> Any:
    if record.name == "dtype":
        dtype = np.dtype(record.args[0]).newbyteorder(record.state[1])
        if dtype.kind not in "biuf":
            raise ValueError(f"an array holds {dtype}, not numbers")
        return np.dtype(dtype.str)
    if record.name == "scalar":
        return np.frombuffer(record.args[1], decoded(record.args[0]))[0]
    if record.name == "_frombuffer":
        data, dtype, shape, order = record.args[:4]
    elif record.name == "_reconstruct":
        _, shape, dtype, fortran, data = record.state
        order = "F" if fortran else "C"
    else:
        return record
    return np.frombuffer(data, decoded(dtype)).reshape(shape, order=order).copy()


def _space(record: Record) -> Any:
    if record.name == "Box":
        return spaces.Box(record.low, record.high, dtype=record.dtype.type)
    if record.name == "Discrete":
        return spaces.Discrete(int(record.n), start=int(getattr(record, "start", 0)))
    if record.name == "MultiDiscrete":
        return spaces.MultiDiscrete(record.nvec, start=getattr(record, "start", None))
    if record.name == "MultiBinary":
        return spaces.MultiBinary(record.n)
    if record.name == "Dict":
        return spaces.Dict(list(record.spaces.items()))  # a list keeps the order
    return record
