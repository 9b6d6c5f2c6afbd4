"""Traces a stateful `reset` and `step`, and finds out which attributes make up the state."""

from __future__ import annotations

from collections import deque
from collections.abc import Collection, Iterator, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from verified_rl.errors import UnsupportedError
from verified_rl.graph.kinds import Kinds
from verified_rl.graph.traced import Traced, kinds_of
from verified_rl.graph.tracer import Tracer
from verified_rl.tracing.aliases import refuse_aliases, written_by
from verified_rl.tracing.merging import Unmergeable, defined, merged
from verified_rl.tracing.paths import Explorer, Tree, outcomes
from verified_rl.tracing.recording import Method, Outcome, Recorder, unknown
from verified_rl.tracing.shadows import Log, stored
from verified_rl.tracing.trees import (
    PRESENT,
    Optional,
    Path,
    at,
    children,
    fingerprint,
    is_number,
    replaced,
    walk,
)
from verified_rl.tracing.world import Key, World

_MOST_ROUNDS = 12
_CONTAINERS = (list, deque, dict, set)


class Place(NamedTuple):
    """Where a number or an array lies: in an attribute, or deeper within it."""

    key: Key
    path: Path = ()

    def __str__(self) -> str:
        return self.key[1] + "".join(
            f"[{part}]" if isinstance(part, int) else f".{part}" for part in self.path
        )


class Episode:
    """`variables` stand for the attributes that differ between steps or episodes. The rest are constants."""

    def __init__(self, tracer: Tracer, owners: Sequence[Any]) -> None:
        self.tracer, self._owners = tracer, owners
        self.explorer = Explorer(tracer)
        self.variables: dict[Place, Traced] = {}
        self.carried: dict[Place, Traced] = {}
        """What `reset` finds left over from earlier episodes."""
        self.first: dict[Place, Traced] = {}
        """Every number that `reset` leaves in an attribute that matters."""
        self.resetting, self.stepping = Recorder(self.explorer, owners), Recorder(self.explorer, owners)
        self.resets: Tree = None
        self.steps: Tree = None
        self._before: dict[Key, Any] = {}
        self._after: dict[Key, Any] = {}
        self.logs: set[Place] = set()
        """The containers that grow or shrink."""
        self._optional: set[Place] = set()

    def trace(
        self, reset: Method | None, step: Method, wanted: Collection[Key], left_over: Collection[Key]
    ) -> None:
        """With `reset` None, the owners have just been reset.

        :param wanted: Attributes to make variables of, whether or not they change.
        :param left_over: Attributes whose value before `reset` is not known.
        """
        for key in left_over:
            self._carry(key, self._value(key), [path for path, _ in self._numbers(self._value(key))])
        for _ in range(_MOST_ROUNDS):
            self._trace_reset(reset, wanted)
            self._trace_step(step)
            if reset is None or not self._carry_over():
                break
        else:
            raise UnsupportedError("reset depends on earlier episodes in a way that cannot be traced")
        changing = {key[1] for each in self._outcomes() for key in each.values}
        if stale := changing & {name for _, name in self.explorer.foreign_reads}:
            raise UnsupportedError(
                f"{min(stale)} is read from another environment object; read it through self"
            )
        resets, steps = list(outcomes(self.resets)), list(outcomes(self.steps))
        refuse_aliases(self._owners, self.explorer, resets, steps, {place.key for place in self.variables})

    def reads(self) -> set[Key]:
        """The attributes that some path reads before it assigns them."""
        return {key for each in self._outcomes() for key in each.reads}

    def renewed(self) -> set[Key]:
        """The attributes that `reset` always assigns, whatever they held."""
        assigned = [each.assignments - each.reads for each in outcomes(self.resets)]
        return set.intersection(*assigned) if assigned else set()

    def rewritten(self) -> list[Place]:
        """What changes within the very arrays and objects that the owners hold now."""
        written, renewed = written_by(self._outcomes()), self.renewed()
        places = [*(place for place in self.variables if place.key in written), *self.logs]
        return [place for place in places if place.key not in renewed]

    def following(self, outcome: Outcome, place: Place) -> Traced:
        """A variable's value at the end of a path."""
        own = self.variables[place]
        value = (
            self._number(at(outcome.values[place.key], place.path)) if place.key in outcome.values else own
        )
        if value is None and place in self._optional and place.key in outcome.values:
            return self.first[place]
        return own if value is None or value.shape != own.shape else value

    def left_by_reset(self, outcome: Outcome, place: Place) -> Traced:
        """A variable's value at the end of a path through `reset`."""
        if place.key in outcome.values and place not in self._optional:
            return self.tracer.lift(at(outcome.values[place.key], place.path))
        return self.first[place]

    def pinned_reset(self, reset: Method) -> Tree:
        """`reset`, where whatever it assigns to a variable is replaced by the variable."""
        pinned = self._with_variables()
        return self.resetting.record(
            reset, self._before, {place.key: pinned[place.key] for place in self.variables}
        )

    def _trace_reset(self, reset: Method | None, wanted: Collection[Key]) -> None:
        self._after, self.first = dict(self._before), dict(self.carried)
        if reset is not None:
            try:
                self.resets = self.resetting.record(reset, self._before)
                if defined(self.tracer, self.resets) is not True:
                    raise UnsupportedError(next(iter(self.explorer.gaps)))
                self._read_reset()
            except (UnsupportedError, Unmergeable) as error:
                raise UntraceableReset(str(error)) from error
        for key in wanted:
            for path, value in self._numbers(self._value(key)):
                self.first.setdefault(Place(key, path), value)
        self.variables = {}
        for place, value in self.first.items():
            if place.key in wanted or value.concrete() is None:
                self._widen(place, value.shape, value.kinds)

    def _read_reset(self) -> None:
        leaves = list(outcomes(self.resets))
        for key in dict.fromkeys(key for each in leaves for key in each.values):
            values = {id(each): each.values.get(key, self._value(key)) for each in leaves}
            self._after[key] = values[id(leaves[0])]
            if len(leaves) > 1 and any(_form(value) != _form(self._after[key]) for value in values.values()):
                raise Unmergeable(f"reset leaves {key[1]} in different forms")
            for path, _ in self._numbers(self._after[key]):
                picked = {leaf: at(value, path) for leaf, value in values.items()}
                joined = merged(self.tracer, self.resets, partial(_by_identity, picked))
                self.first[Place(key, path)] = self.tracer.lift(joined)

    def _trace_step(self, step: Method) -> None:
        for _ in range(_MOST_ROUNDS):
            self.steps = self.stepping.record(step, self._with_variables())
            leaves = list(outcomes(self.steps))
            read = {key for each in leaves for key in each.reads} | {place.key for place in self.variables}
            changes = [(each, key) for each in leaves if each.goes_on for key in each.values if key in read]
            if not sum(self._learn(key, each.values[key], each.changed[key]) for each, key in changes):
                for each in leaves:
                    self._add_unread(each, read)
                return
        raise UnsupportedError("the attributes that step changes never settle on one form")

    def _add_unread(self, outcome: Outcome, read: Collection[Key]) -> None:
        """What `reset` and `step` both write is state too, since the observation may be made from it."""
        for place, first in self.first.items():
            if place.key in outcome.values and place.key not in read:
                value = self._number(at(outcome.values[place.key], place.path))
                if value is not None and value.shape == first.shape:
                    self._widen(place, first.shape, first.kinds | value.kinds)

    def _learn(self, key: Key, after: Any, changed: list[Path]) -> bool:
        """Make variables of what step changes in one attribute. Tells whether that is news."""
        news, before = False, self._value(key)
        for path in changed:
            place, old, new = Place(key, path), at(before, path), at(after, path)
            if any(log.key == key and path[: len(log.path)] == log.path for log in self.logs):
                continue
            number = self._number(new)
            if is_number(old) and number is not None and number.shape == np.shape(old):
                self.first.setdefault(place, self.tracer.lift(old))
                parts = new if isinstance(new, list | tuple) else [new]
                news |= self._widen(place, number.shape, self.first[place].kinds.union(*map(kinds_of, parts)))
            elif old is None and is_number(new):
                flag, kinds = Place(key, (*path, PRESENT)), kinds_of(new)
                self._optional.add(place)
                self.first[place] = self.tracer.lift(np.zeros(np.shape(new))).with_kinds(kinds)
                self.first[flag] = self.tracer.lift(False)
                news |= self._widen(place, np.shape(new), kinds) | self._widen(flag, (), kinds_of(False))
            elif old is None and new is None:
                continue
            elif isinstance(old, list | tuple) and number is not None and number.shape[:1] == (len(old),):
                continue  # the same numbers in another container
            elif isinstance(old, _CONTAINERS):
                self.logs.add(place)
                news = True
            else:
                raise UnsupportedError(
                    f"step changes self.{place} from {_described(old)} to {_described(new)}, "
                    "but state must be numbers of one shape from reset on"
                )
        return news

    def _carry_over(self) -> bool:
        """Let `reset` find unknown values in what episodes change and it does not simply overwrite."""
        resets, steps = list(outcomes(self.resets)), list(outcomes(self.steps))
        overwritten, read = self.renewed(), self.reads() | {place.key for place in self.variables}
        news, used = False, set(self._before)
        for each in resets + steps:
            for key in (each.values.keys() & read) - overwritten:
                news |= self._carry(key, self._value(key), each.changed[key], key in used)
        return news

    def _carry(self, key: Key, value: Any, paths: list[Path], used: bool = False) -> bool:
        """`used` says that `reset` has been traced with this attribute as an earlier episode left it."""
        news, before = False, self._before.get(key, value)
        for path in paths:
            place, part = Place(key, path), at(value, path)
            if place in self.carried or type(at(before, path)) is Log:
                continue
            if is_number(part):
                self.carried[place] = part = unknown(self.tracer, np.shape(part), kinds_of(part))
            elif isinstance(part, _CONTAINERS) and (used or place in self.logs or not children(part)):
                part = self._log(place)
            elif children(part) is not None:
                news |= not used
                continue
            else:
                raise UnsupportedError(
                    f"self.{place} carries over from one episode to the next; set it in reset"
                )
            before, news = replaced(before, path, part), True
        self._before[key] = before
        return news

    def _with_variables(self) -> dict[Key, Any]:
        given = dict(self._after)
        values: dict[Place, Any] = {**self.variables, **{place: self._log(place) for place in self.logs}}
        for place in self._optional & values.keys():
            values[place] = Optional(values.pop(Place(place.key, (*place.path, PRESENT))), values[place])
        for place, value in values.items():
            given[place.key] = replaced(given.get(place.key, self._value(place.key)), place.path, value)
        return given

    def _widen(self, place: Place, shape: tuple[int, ...], kinds: Kinds) -> bool:
        known = self.variables.get(place)
        self.variables[place] = (
            unknown(self.tracer, shape, kinds) if known is None else known.with_kinds(known.kinds | kinds)
        )
        return known is None or not kinds <= known.kinds

    def _log(self, place: Place) -> Log:
        return Log(
            World(self.explorer), f"self.{place} grows or shrinks from step to step, so it cannot be read"
        )

    def _value(self, key: Key) -> Any:
        return self._after[key] if key in self._after else stored(self._owners[key[0]], key[1])

    def _numbers(self, value: Any) -> Iterator[tuple[Path, Traced]]:
        return ((path, self.tracer.lift(part)) for path, part in walk(value) if is_number(part))

    def _number(self, value: Any) -> Traced | None:
        parts = value if isinstance(value, list | tuple) and value else [value]
        alike = all(is_number(part) and np.shape(part) == np.shape(parts[0]) for part in parts)
        return self.tracer.lift(value) if alike else None

    def _outcomes(self) -> list[Outcome]:
        return [*outcomes(self.resets), *outcomes(self.steps)]


class UntraceableReset(UnsupportedError):
    """`step` may still be traced, but the initial set must be given."""


def _by_identity(values: Mapping[int, Any], outcome: Outcome) -> Any:
    return values[id(outcome)]


def _form(value: Any) -> dict[Path, Any]:
    """All but the numbers."""
    return {path: mark for path, mark in fingerprint(value).items() if not is_number(at(value, path))}


def _described(value: Any) -> str:
    if is_number(value):
        return f"an array of shape {np.shape(value)}" if np.ndim(value) else "a number"
    return f"{value!r:.40}"
