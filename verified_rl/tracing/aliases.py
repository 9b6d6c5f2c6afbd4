"""Arrays and objects that go by two names. Each variable is traced as a thing of its own."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from typing import Any

from verified_rl.errors import UnsupportedError
from verified_rl.graph.traced import Traced
from verified_rl.tracing.paths import Explorer
from verified_rl.tracing.recording import Outcome
from verified_rl.tracing.shadows import attributes_of, stored
from verified_rl.tracing.trees import overlap, walk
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
