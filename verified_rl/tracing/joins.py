"""Follows the paths through a piece of code apart from the rest, and joins them where it ends."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from types import CodeType, FunctionType
from typing import TYPE_CHECKING, Any

from verified_rl.graph.traced import Traced
from verified_rl.tracing.merging import Unmergeable, defined, merged
from verified_rl.tracing.paths import Leaf, Restart, Undefined, outcomes
from verified_rl.tracing.trees import fingerprint, overlap, walk

if TYPE_CHECKING:
    from verified_rl.tracing.world import World


def joined(world: World, code: CodeType, piece: Callable[[], Any], given: list[Any]) -> Any:
    """The result of `piece`, which can reach `given` and the world.

    If it branches and also changes any of those, the whole trace starts again with `code` among the inlined.
    """
    tracer: Any = world.tracer

    def snapshot() -> Any:
        if any(issubclass(type(part), Iterator | FunctionType) for _, part in walk(given)):
            return object()  # what they change cannot be seen
        draws = world.source and dict(world.source.counts)
        return fingerprint(given), world.changes(), draws, world.settled_optionals

    def run() -> Any:
        try:
            result = piece()
        except Undefined:
            if snapshot() != before:
                raise give_up(world, code) from None
            raise
        except Exception:
            if tracer.interruption is None:  # the caller may catch it
                raise give_up(world, code) from None
            raise
        if tracer.path.taken and snapshot() != before:
            raise give_up(world, code)
        return result

    before = snapshot()
    tree = world.explorer.branches(run)
    if isinstance(tree, Leaf):
        return tree.value
    if overlap(list(outcomes(tree)), [given, world.reachable()]):
        raise give_up(world, code)  # a joined result would no longer be the caller's own array
    covered = defined(tracer, tree)
    if not (tracer.path.decide(covered.slots.item(), in_loop=False) if type(covered) is Traced else covered):
        raise tracer.interrupt(Undefined())
    try:
        return _with_real_booleans(merged(tracer, tree))
    except Unmergeable:
        raise give_up(world, code) from None


def give_up(world: World, code: CodeType) -> Restart:
    world.explorer.inlined.add(code)
    world.tracer.interruption = Restart()
    return world.tracer.interruption


def _with_real_booleans(value: Any) -> Any:
    """Code may ask whether a Python boolean `is True`, which no stand-in can answer."""
    if type(value) in (list, tuple):
        return type(value)(map(_with_real_booleans, value))
    if type(value) is dict:
        return {key: _with_real_booleans(part) for key, part in value.items()}
    return bool(value) if type(value) is Traced and value.kinds == {"python bool"} else value
