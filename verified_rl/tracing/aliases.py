"""Arrays and objects that go by two names. Each variable is traced as a thing of its own."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np

from verified_rl.errors import UnsupportedError
from verified_rl.graph.traced import Traced
from verified_rl.tracing.paths import Explorer
from verified_rl.tracing.recording import Outcome
from verified_rl.tracing.shadows import attributes_of, stored
from verified_rl.tracing.trees import Path, at, children, overlap, walk
from verified_rl.tracing.world import Key


def written_by(ends: Sequence[Outcome]) -> set[Key]:
    """The attributes that some path changes in place."""
    return {key for each in ends for key in each.overwritten}


def refuse_aliases(
    owners: Sequence[Any],
    explorer: Explorer,
    resets: Sequence[Outcome],
    steps: Sequence[Outcome],
    variables: Collection[Key],
) -> None:
    """What is changed in place must have no second name through which the change would be missed."""
    ends, written = [*resets, *steps], written_by(steps).intersection(variables)
    real = {key: stored(owners[key[0]], key[1]) for each in ends for key in each.reads}
    real |= {(-1 - i, name): read() for i, (name, read) in enumerate(explorer.outer_reads.values())}
    for held in [real, *(each.held for each in ends)] if written else ():
        _refuse_overlaps(held, written, held.keys(), "step")
    unseen = real.keys() - {key for each in resets for key in each.values}
    _refuse_overlaps(real, written_by(resets), unseen, "reset")
    assigned = {key for each in resets for key in each.assignments}
    for owner, name in (written | written_by(resets).intersection(variables)) - assigned:
        if name not in attributes_of(owners[owner]):
            raise UnsupportedError(
                f"self.{name} belongs to the class, so all environments change it: make it in __init__"
            )


def holders(owners: Sequence[Any], key: Key, path: Path) -> list[Any]:
    """The array at a place, and the lists, dicts and objects on the way to it."""
    parts = (at(stored(owners[key[0]], key[1]), path[:depth]) for depth in range(len(path) + 1))
    return [
        part
        for part in parts
        if type(part) is np.ndarray or (children(part) is not None and not isinstance(part, tuple))
    ]


def refuse_outer_aliases(
    originals: Sequence[Any], explorer: Explorer, reads: Collection[Key], places: Collection[tuple[Key, Path]]
) -> None:
    """Copies of the `originals` were traced, and a copy shares nothing with a global or a class."""
    outer = [(name, read()) for name, read in explorer.outer_reads.values()]
    outer += [
        (f"the class's {name}", stored(originals[owner], name))
        for owner, name in sorted(reads)
        if name not in attributes_of(originals[owner])
    ]
    for key, path in places:
        for holder in holders(originals, key, path):
            for name, value in outer:
                is_array = type(holder) is np.ndarray
                if any(part is holder for _, part in walk(value)) or (is_array and overlap(holder, value)):
                    raise UnsupportedError(
                        f"self.{key[1]} and {name} are one array, list or object, which changes: "
                        "use one name, or a copy"
                    )


def _refuse_overlaps(
    held: Mapping[Key, Any], written: Collection[Key], others: Collection[Key], method: str
) -> None:
    for key in sorted(held.keys() & written):
        names = [other[1] for other in others if other != key and overlap(held[key], held[other])]
        if any(type(part) is Traced and not part.slots.flags.writeable for _, part in walk(held[key])):
            names.append("a row of a table")
        if names:
            raise UnsupportedError(
                f"self.{key[1]} and {min(names)} are one array, list or object, and {method} changes it: "
                "use one name, or a copy"
            )
