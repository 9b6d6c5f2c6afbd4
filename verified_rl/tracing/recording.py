"""Runs `reset` or `step` along every path, and records what each path reads, draws and changes."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from verified_rl.graph.kinds import Kinds
from verified_rl.graph.traced import Traced, kinds_of
from verified_rl.graph.tracer import Tracer
from verified_rl.tracing.draws import Draw, Source
from verified_rl.tracing.paths import Explorer, Tree, current_place
from verified_rl.tracing.shadows import stored
from verified_rl.tracing.trees import Path, fingerprint
from verified_rl.tracing.world import Key, World

Method = Callable[[Any], tuple[Any, Any]]
"""Calls `reset` or `step` on the outermost owner, and gives the observations and `terminated`."""


class Drawn(NamedTuple):
    slot: int
    forced: bool
    line: str


@dataclass
class Outcome:
    """The end of one path."""

    observations: Any
    terminated: Any
    values: dict[Key, Any]
    """Of the attributes that were assigned or changed."""
    changed: dict[Key, list[Path]]
    reads: set[Key]
    assignments: set[Key]
    overwritten: set[Key]
    """The attributes that were changed in place."""
    held: dict[Key, Any]
    """All that was touched, globals included."""

    @property
    def goes_on(self) -> bool:
        return isinstance(self.terminated, Traced) or not self.terminated


class Recorder:
    """Records one method. Its draws keep their slots from one recording to the next."""

    def __init__(self, explorer: Explorer, owners: Sequence[Any]) -> None:
        self._explorer, self._owners = explorer, owners
        self.draws: dict[Draw, Drawn] = {}

    def record(
        self, method: Method, given: Mapping[Key, Any], pinned: Mapping[Key, Any] | None = None
    ) -> Tree:
        """A tree of outcomes. `given` and `pinned` are as for `World`."""
        return self._explorer.explore(lambda: self._outcome(method, given, pinned))

    def _outcome(self, method: Method, given: Mapping[Key, Any], pinned: Mapping[Key, Any] | None) -> Outcome:
        world = World(self._explorer, self._owners, given, Source(self._drawn, self._explorer.tracer), pinned)
        observations, terminated = method(world.owners[0])
        changed, overwritten = {}, set()
        for key, after in world.changes().items():
            source = given[key] if key in given else stored(self._owners[key[0]], key[1])
            before = world.first_reads.get(key) or fingerprint(world.translate(source))
            changed[key] = [path for path, mark in before.items() if after.get(path) != mark]
            if key in world.first_reads and fingerprint(world.translate(source)) != before:
                overwritten.add(key)
        values, reads = {key: world.held(key) for key in changed}, set(world.first_reads)
        effects = values, changed, reads, world.assignments, overwritten
        return Outcome(observations, terminated, *effects, world.reachable())

    def _drawn(self, draw: Draw, forced: bool) -> Traced:
        tracer = self._explorer.tracer
        if draw not in self.draws:
            self.draws[draw] = Drawn(unknown(tracer, (), kinds_of(0.0)).slots.item(), forced, current_place())
            if draw.values.choices:
                tracer.domains[self.draws[draw].slot] = frozenset(draw.values.choices)
        return tracer.values(np.array(self.draws[draw].slot))


def unknown(tracer: Tracer, shape: tuple[int, ...], kinds: Kinds) -> Traced:
    """A new input."""
    return tracer.input(str(len(tracer.inputs)), int(np.prod(shape))).reshape(shape).with_kinds(kinds)
