"""The `s` and `w` that a `Dynamics` is given."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import Any

from verified_rl.errors import VerifiedRLError


class Named:
    """Values by name: `s.x`, `s["x"]`, or `s.agent_0.x` for "agent_0.x". It unpacks in order."""

    __slots__ = ("_values",)

    def __init__(self, values: Mapping[str, Any]) -> None:
        self._values = values

    def __getattr__(self, name: str) -> Any:
        if name.startswith("__"):
            raise AttributeError(name)
        return self[name]

    def __getitem__(self, name: str | int) -> Any:
        if not isinstance(name, str):
            return list(self)[name]
        if name in self._values:
            return self._values[name]
        prefix = f"{name}."
        group = {
            key.removeprefix(prefix): each for key, each in self._values.items() if key.startswith(prefix)
        }
        if not group:
            raise VerifiedRLError(f"{name!r} is unknown; the names are {', '.join(self._values) or 'none'}")
        return Named(group)

    def __iter__(self) -> Iterator[Any]:
        return iter(self._values.values())

    def __len__(self) -> int:
        return len(self._values)
