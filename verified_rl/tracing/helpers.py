"""Users' functions, rebuilt over a world's stand-ins."""

from __future__ import annotations

from functools import cached_property, lru_cache, partial
from types import CellType, CodeType, FunctionType
from typing import TYPE_CHECKING, Any

from verified_rl.tracing.identity import with_probes
from verified_rl.tracing.joins import joined
from verified_rl.tracing.paths import SANDBOXED
from verified_rl.tracing.statements import with_joins
from verified_rl.tracing.texts import with_text_filters

if TYPE_CHECKING:
    from verified_rl.tracing.world import World


@lru_cache(maxsize=1024)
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
        code = with_probes(with_joins(function.__code__) if world.explorer.crowded else function.__code__)
        code = with_text_filters(code) if world.explorer.makes_text else code
        real = function.__globals__.get(SANDBOXED, function.__globals__)
        known = {name: real.get(name) for name in ("__name__", "__package__")}
        names = world.globals.setdefault(id(real), {**known, SANDBOXED: real, "__builtins__": world.builtins})
        for name in _names(function.__code__):
            if name in real and name not in names:
                names[name] = world.translate(real[name])
                world.watch(f"the global {name}", partial(names.get, name), (id(names), name))
                world.explorer.outer_reads[id(real), name] = f"the global {name}", partial(real.get, name)
        cells = tuple(map(self._cell, function.__code__.co_freevars, function.__closure__ or ()))
        label = f"a default argument of {function.__name__}"
        defaults = function.__defaults__ and world.outer(label, function.__defaults__)
        rebuilt = FunctionType(code, names, function.__name__, defaults, cells)
        rebuilt.__kwdefaults__ = function.__kwdefaults__ and world.outer(label, function.__kwdefaults__)
        return rebuilt

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        world, function = self._world, self.inline
        if function.__code__ in world.explorer.inlined or function.__name__ in ("step", "reset", "__init__"):
            return function(*args, **kwargs)
        return joined(world, function.__code__, partial(function, *args, **kwargs), [args, kwargs])

    def _cell(self, name: str, real: CellType) -> CellType:
        world = self._world
        try:
            contents = real.cell_contents
        except ValueError:
            return CellType()
        cell = CellType(world.translate(contents))
        world.watch(f"the outer variable {name}", lambda: cell.cell_contents, (id(self), name))
        world.explorer.outer_reads[id(real)] = f"the outer variable {name}", lambda: real.cell_contents
        return cell
