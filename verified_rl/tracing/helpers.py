"""Users' functions, rebuilt over a world's stand-ins. The paths of one without effects are joined as it returns."""

from __future__ import annotations

from functools import cache, cached_property, partial
from types import CellType, CodeType, FunctionType, GeneratorType
from typing import TYPE_CHECKING, Any

from verified_rl.graph.traced import Traced
from verified_rl.tracing.merging import Unmergeable, defined, merged
from verified_rl.tracing.paths import SANDBOXED, Fork, Leaf, Restart, Undefined, outcomes
from verified_rl.tracing.shadows import Shadow
from verified_rl.tracing.trees import fingerprint, walk

if TYPE_CHECKING:
    from verified_rl.tracing.world import World


@cache
def _names(code: CodeType) -> frozenset[str]:
    inner = (_names(each) for each in code.co_consts if isinstance(each, CodeType))
    return frozenset(code.co_names).union(*inner)


class Helper:
    def __init__(self, world: World, function: FunctionType) -> None:
        self._world, self.stands_for = world, function
        self.__name__ = function.__name__

    @cached_property
    def inline(self) -> FunctionType:
        """The same code, over translated globals, closure and defaults."""
        world, function = self._world, self.stands_for
        real = function.__globals__.get(SANDBOXED, function.__globals__)
        known = {name: real.get(name) for name in ("__name__", "__package__")}
        names = world.globals.setdefault(id(real), {**known, SANDBOXED: real, "__builtins__": world.builtins})
        for name in _names(function.__code__):
            if name in real and name not in names:
                names[name] = world.translate(real[name])
                world.watch(f"the global {name}", partial(names.get, name), (id(names), name))
        cells = tuple(map(self._cell, function.__code__.co_freevars, function.__closure__ or ()))
        label = f"a default argument of {function.__name__}"
        defaults = function.__defaults__ and world.outer(label, function.__defaults__)
        rebuilt = FunctionType(function.__code__, names, function.__name__, defaults, cells)
        rebuilt.__kwdefaults__ = function.__kwdefaults__ and world.outer(label, function.__kwdefaults__)
        return rebuilt

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        world, function = self._world, self.inline
        if function.__code__ in world.explorer.inlined or function.__name__ in ("step", "reset", "__init__"):
            return function(*args, **kwargs)
        before = self._snapshot(args, kwargs)

        def run() -> Any:
            try:
                result = function(*args, **kwargs)
            except Undefined:
                if self._snapshot(args, kwargs) != before:
                    raise self._give_up() from None
                raise
            except Exception:
                if world.tracer.interruption is None:  # the caller may catch it
                    raise self._give_up() from None
                raise
            if world.tracer.path.taken and self._snapshot(args, kwargs) != before:  # type: ignore[union-attr]
                raise self._give_up()
            return result

        tree = world.explorer.branches(run)
        if isinstance(tree, Leaf):
            return tree.value
        return self._joined(tree, args, kwargs)

    def _joined(self, tree: Fork | None, args: Any, kwargs: Any) -> Any:
        tracer = self._world.tracer
        outside = {_identity(part) for _, part in walk([args, kwargs, self._world.reachable()])} - {None}
        if any(_identity(part) in outside for value in outcomes(tree) for _, part in walk(value)):
            raise self._give_up()  # a joined result would no longer be the caller's own array
        covered = defined(tracer, tree)
        if isinstance(covered, Traced):
            covered = tracer.path.decide(covered.slots.item(), in_loop=False)  # type: ignore[union-attr, call-arg]
        if not covered:
            raise tracer.interrupt(Undefined())
        try:
            result = merged(tracer, tree)
        except Unmergeable:
            raise self._give_up() from None
        return bool(result) if type(result) is Traced and result.kinds == {"python bool"} else result

    def _snapshot(self, args: Any, kwargs: Any) -> Any:
        source = self._world.source
        given = [*args, *kwargs.values()]
        if any(isinstance(each, GeneratorType | FunctionType) for each in given):
            return object()  # what they would change cannot be seen
        return fingerprint(given), self._world.changes(), source and dict(source.counts)

    def _give_up(self) -> Restart:
        self._world.explorer.inlined.add(self.stands_for.__code__)
        self._world.tracer.interruption = Restart()
        return self._world.tracer.interruption

    def _cell(self, name: str, real: CellType) -> CellType:
        world = self._world
        try:
            contents = real.cell_contents
        except ValueError:
            return CellType()
        cell = CellType(world.translate(contents))
        world.watch(f"the outer variable {name}", lambda: cell.cell_contents, (id(self), name))
        return cell


def _identity(value: Any) -> int | None:
    """What two names for the same changeable thing have in common."""
    if type(value) is Traced and value.ndim:
        return id(value.slots if value.slots.base is None else value.slots.base)
    return id(value) if issubclass(type(value), list | dict | set | Shadow) else None
