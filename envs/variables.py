"""Names the numbers that make up a traced environment's state."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from verified_rl.errors import VerifiedRLError
from verified_rl.graph.traced import Traced
from verified_rl.tracing.episode import Episode, Place
from verified_rl.tracing.paths import outcomes
from verified_rl.tracing.trees import PRESENT, at, children, with_part


class Entry(NamedTuple):
    """One number of the array, or the lone number, at a place."""

    place: Place
    position: int

    def slot(self, values: Mapping[Place, Traced]) -> int:
        return int(values[self.place].slots.flat[self.position])

    def read(self, owners: Sequence[Any]) -> float:
        (owner, name), path = self.place
        value = at(getattr(owners[owner], name), path)
        return 0.0 if value is None else float(np.ravel(value)[self.position])

    def write(self, owners: Sequence[Any], number: float) -> None:
        """Set it in the real environment, with the type that is there."""
        (owner, name), path = self.place
        setattr(owners[owner], name, self._written(getattr(owners[owner], name), path, number))

    def _written(self, value: Any, path: tuple[Any, ...], number: float) -> Any:
        if value is None or path == (PRESENT,):
            return value
        if path:
            return with_part(
                value, path[0], self._written((children(value) or {})[path[0]], path[1:], number)
            )
        if isinstance(value, np.ndarray | list | tuple):
            value = np.asarray(value)
            whole = value.dtype.kind != "f" and number != int(number)
            array = value.astype(np.float64 if whole else value.dtype)
            array.flat[self.position] = number
            return array
        return (
            type(value)(number) if number == int(number) or isinstance(value, float | np.floating) else number
        )


def name_entries(
    episode: Episode, base: int, given: Sequence[str] | None, usual: Sequence[str]
) -> tuple[dict[str, Entry], dict[str, Entry]]:
    """The entries that a spec may name, and the rest.

    :param base: The owner that is the environment itself.
    :param given: The user's names: of attributes, or of the entries of `env.state` in order.
    :param usual: The names of those entries in a known environment.
    """
    entries = {
        _label(place, value.shape, index, base): Entry(place, index)
        for place, value in episode.variables.items()
        for index in range(value.size)
    }
    in_state = [entry for entry in entries.values() if entry.place.key == (base, "state")]
    read = {key for outcome in outcomes(episode.steps) for key in outcome.reads}
    names = given or (usual if len(usual) == len(in_state) else ())
    attributes = [
        {label: e for label, e in entries.items() if name in (label, str(e.place), e.place.key[1])}
        for name in names
    ]
    derived = (base, "state") not in read and any(entry.place.key in read for entry in entries.values())
    if not names:
        own = [(label, entry) for label, entry in entries.items() if not (derived and entry in in_state)]
        visible = dict(sorted(own, key=lambda item: item[1].place.key not in read))
    elif all(attributes) and (
        derived
        or len(names) != len(in_state)
        or all(e in in_state for each in attributes for e in each.values())
    ):
        visible = {label: entry for each in attributes for label, entry in each.items()}
    elif derived and len(names) == len(in_state):
        others = ", ".join(label for label, entry in entries.items() if entry.place.key in read)
        raise VerifiedRLError(f"step never reads env.state: let `state` name attributes, among {others}")
    elif len(names) == len(in_state):
        visible = dict(zip(names, in_state, strict=True))
    else:
        missing = next(name for name, found in zip(names, attributes, strict=True) if not found)
        cause = (
            f"env.state holds {len(in_state)} numbers, not {len(names)}"
            if in_state
            else "there is no env.state"
        )
        raise VerifiedRLError(
            f"state names {missing!r}, which is no numeric attribute, and {cause}: "
            f"name each entry of env.state, or choose among {', '.join(entries) or 'the attributes'}"
        )
    hidden = {
        f"self.{label}" if label in visible else label: entry
        for label, entry in entries.items()
        if entry not in visible.values()
    }
    return visible, hidden


def _label(place: Place, shape: tuple[int, ...], index: int, base: int) -> str:
    name = str(place).removeprefix("state.") + (f"[{index}]" if shape else "")
    return name if place.key[0] == base else f"wrapper_{base - place.key[0]}.{name}"
