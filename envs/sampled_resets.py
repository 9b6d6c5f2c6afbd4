"""What real resets tell about a `reset` that cannot be traced."""

from __future__ import annotations

import random
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any

import gymnasium
import numpy as np
from verified_rl.envs.copying import copies_of
from verified_rl.envs.interface import Interface, private_randomness
from verified_rl.envs.variables import Entry

from verified_rl.errors import UnsupportedError
from verified_rl.tracing.episode import Episode
from verified_rl.tracing.paths import outcomes
from verified_rl.tracing.shadows import attributes_of, stored
from verified_rl.tracing.trees import at, fingerprint, is_number, walk
from verified_rl.tracing.world import Key

SAMPLED_RESETS = 100
_GENERATORS = (np.random.Generator, np.random.RandomState, random.Random)


class SampledResets:
    """`owners` are copies that have just been reset. `drawn` are their numeric attributes that differ."""

    def __init__(self, owners: Sequence[Any], interface: Interface) -> None:
        self.owners, self._interface = copies_of(owners), interface
        marks = [
            {
                (i, name): fingerprint(value)
                for i, each in enumerate(self.owners)
                for name, value in attributes_of(each).items()
                if any(is_number(part) for _, part in walk(value))
            }
            for _ in self._resets(self.owners)
        ]
        self.drawn = [key for key, mark in marks[-1].items() if any(each.get(key) != mark for each in marks)]

    def left_alone(self, episode: Episode) -> list[Key]:
        """The attributes that `step` changes, and that keep a changed value through a reset."""
        owners = copies_of(self.owners)
        changed = {key for each in outcomes(episode.steps) for key in each.values}
        entries = [
            Entry(place, index)
            for place, value in episode.variables.items()
            if place.key in changed and place not in episode.carried
            for index in range(value.size)
        ]
        usual = {entry: entry.read(owners) for entry in entries}
        for entry, number in usual.items():
            entry.write(owners, float(not number))
        with private_randomness():
            self._interface.reset(owners[0], seed=0)
        return list({entry.place.key: None for entry in entries if entry.read(owners) != usual[entry]})

    def refuse_changing_constants(self, episode: Episode, reason: str) -> None:
        """`step` has been traced with one value of all that is no number in an attribute."""
        owners, logs = copies_of(self.owners), {place.key for place in episode.logs}
        readers: list[tuple[str, Callable[[], Any], bool]] = [
            (f"self.{name}", partial(stored, owners[i], name), name not in attributes_of(owners[i]))
            for i, name in sorted({key for each in outcomes(episode.steps) for key in each.reads} - logs)
        ]
        readers += [(name, read, True) for name, read in episode.explorer.outer_reads.values()]
        first = [_marks(read(), numbers) for _, read, numbers in readers]
        differing = [
            name
            for _ in self._resets(owners)
            for (name, read, numbers), marks in zip(readers, first, strict=True)
            if _marks(read(), numbers) != marks
        ]
        if differing:
            raise UnsupportedError(
                f"{differing[0]} differs between episodes, and {reason}; keep it as numbers in an attribute"
            )

    def _resets(self, owners: Sequence[Any]) -> Iterator[None]:
        with private_randomness():
            for seed in range(SAMPLED_RESETS):
                self._interface.reset(owners[0], seed=seed)
                yield


def _marks(value: Any, numbers: bool) -> dict[Any, Any]:
    parts = ((path, at(value, path), mark) for path, mark in fingerprint(value).items())
    return {
        path: ("number", np.shape(part)) if is_number(part) and not numbers else mark
        for path, part, mark in parts
        if not isinstance(part, _GENERATORS)
    } | {path: part for path, part in walk(value) if isinstance(part, gymnasium.Space)}
