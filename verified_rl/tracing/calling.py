"""Traces a function that has no effects."""

from __future__ import annotations

from collections.abc import Callable
from types import MethodType
from typing import Any

from verified_rl.errors import UnsupportedError
from verified_rl.graph.traced import Traced
from verified_rl.graph.tracer import Tracer
from verified_rl.tracing.helpers import Helper
from verified_rl.tracing.merging import Unmergeable, defined, merged, only_where
from verified_rl.tracing.named import Named
from verified_rl.tracing.paths import Explorer
from verified_rl.tracing.trees import fingerprint, overlap, walk
from verified_rl.tracing.world import World


def call(
    function: Callable[..., Any],
    *args: Any,
    varies: Callable[[type, str], bool] | None = None,
    changing: Any = None,
    read_only: bool = False,
) -> Any:
    """`function(*args)`, where the arguments hold traced values and the function is plain Python and NumPy.

    The result is undefined where the function would raise an error.

    :param varies: Tells, by class and name, which attributes of environments it must not take for constants.
    :param changing: Holds arrays and objects that it must not take for constants, by whatever name.
    :param read_only: It must leave its arguments as they are.

    >>> x = Tracer().input("x", 1)[0]
    >>> call(lambda x: 2 * x if x > 0 else -1.0, x)
    Traced(shape=(), dtype=float64)
    """
    tracer = _tracer_of(args)
    if tracer is None:
        return function(*args)
    explorer = Explorer(tracer)

    def run() -> Any:
        world = World(explorer)
        given = world.translate(args)
        before = read_only and fingerprint(given)
        result = _inline(world.outer("the function", function))(*given)
        if read_only and fingerprint(given) != before:
            raise tracer.refuse("the code writes into its argument")
        world.changes()
        return result

    tree = explorer.explore(run)
    name = getattr(function, "__qualname__", type(function).__name__)
    stale = [read[1] for read in explorer.foreign_reads if varies and varies(*read)]
    stale += [
        label for label, read in explorer.outer_reads.values() if changing and overlap(read(), changing)
    ]
    if stale:
        raise UnsupportedError(f"{name} reads the environment's {min(stale)}; use only its arguments")
    try:
        return only_where(tracer, defined(tracer, tree), merged(tracer, tree))
    except Unmergeable as error:
        raise UnsupportedError(f"{name} gives {error}: return the same form on every path") from None


def _inline(function: Any) -> Any:
    if type(function) is MethodType:
        return MethodType(_inline(function.__func__), function.__self__)
    return function.inline if type(function) is Helper else function


def _tracer_of(args: Any) -> Tracer | None:
    for _, part in walk([list(arg) if type(arg) is Named else arg for arg in args]):
        if type(part) is Traced:
            return part.tracer
    return None
