"""Joins paths after each `if` statement, for code that has too many to follow one by one.

It needs the source text, and a join forgets which types go with which values. So it is a last resort.
"""

from __future__ import annotations

import ast
import linecache
from collections.abc import Iterator
from functools import lru_cache
from types import CellType, CodeType, FunctionType
from typing import TYPE_CHECKING, Any

from verified_rl.tracing.joins import joined
from verified_rl.tracing.merging import UNBOUND
from verified_rl.tracing.paths import Restart
from verified_rl.tracing.shadows import body_of

if TYPE_CHECKING:
    from verified_rl.tracing.world import Key, World

JOIN = "__join__"
_LEAVING = (
    ast.Return,
    ast.Break,
    ast.Continue,
    ast.Yield,
    ast.YieldFrom,
    ast.Await,
    ast.Delete,
    ast.Try,
    ast.Match,
)
_BINDING = (ast.FunctionDef, ast.ClassDef, ast.Import, ast.ImportFrom, ast.AnnAssign, ast.comprehension)
_ABSENT = object()


@lru_cache(maxsize=256)
def with_joins(code: CodeType) -> CodeType:
    """`code`, with each self-contained `if` made a function that is given to JOIN, if that can be done."""
    try:
        module = ast.parse("".join(linecache.getlines(code.co_filename)))
        if code not in _codes(compile(module, code.co_filename, "exec", dont_inherit=True)):
            return code  # the file has changed since it was imported
        module = ast.fix_missing_locations(_Outliner().visit(module))
        rebuilt = _codes(compile(module, code.co_filename, "exec", dont_inherit=True))
    except SyntaxError:
        return code
    same = [each for each in rebuilt if _signature(each) == _signature(code)]
    return same[0] if len(same) == 1 else code


def _signature(code: CodeType) -> tuple[Any, ...]:
    return code.co_qualname, code.co_firstlineno, code.co_freevars


def _codes(code: CodeType) -> Iterator[CodeType]:
    yield code
    for each in code.co_consts:
        if isinstance(each, CodeType):
            yield from _codes(each)


class _Outliner(ast.NodeTransformer):
    def __init__(self) -> None:
        self._assigned: set[str] | None = None  # by the statements outlined from the present function

    def visit_ClassDef(self, node: ast.ClassDef) -> ast.AST:
        outer, self._assigned = self._assigned, None
        self.generic_visit(node)
        self._assigned = outer
        return node

    def visit_FunctionDef(self, node: ast.FunctionDef) -> ast.AST:
        if any(isinstance(each, ast.Global | ast.Nonlocal) for each in ast.walk(node)):
            return node
        outer, self._assigned = self._assigned, set()
        self.generic_visit(node)
        node.body += [
            _parsed(f"{name}: object", node)[0] for name in sorted(self._assigned)
        ]  # keeps it local
        self._assigned = outer
        return node

    def visit_If(self, node: ast.If) -> Any:
        parts = list(ast.walk(node))
        names = [each for each in parts if isinstance(each, ast.Name)]
        if (
            self._assigned is None
            or any(isinstance(each, _LEAVING + _BINDING) for each in parts)
            or any(each.id in ("super", "locals") for each in names)
        ):
            return self.generic_visit(node)
        assigned = sorted({each.id for each in names if isinstance(each.ctx, ast.Store)})
        self._assigned.update(assigned)
        scope = f"nonlocal {', '.join(assigned)}" if assigned else "pass"
        function, call = _parsed(f"def __statement__(): {scope}\n{JOIN}(__statement__)", node)
        function.body.append(self.generic_visit(node))
        return [function, call]


def _parsed(text: str, at: ast.AST) -> list[Any]:
    module = ast.parse(text)
    for each in ast.walk(module):
        ast.copy_location(each, at)
    return module.body


def join(world: World, statement: FunctionType) -> None:
    """Run an outlined statement, and leave the joined values in all that it assigns."""
    if statement.__code__ in world.explorer.inlined:
        statement()
        return
    cells = statement.__closure__ or ()
    before = [_contents(cell) for cell in cells]
    bodies = [body_of(owner) for owner in world.owners]
    known: set[int | Key] = world.explorer.assigned.setdefault(statement.__code__, set())

    def piece() -> dict[int | Key, Any]:
        earlier, world.assignments = world.assignments, set()
        loaded = [dict(body.loaded) for body in bodies]
        try:
            statement()
            news = world.assignments | {i for i, cell in enumerate(cells) if _contents(cell) is not before[i]}
            if not news <= known:  # every path must give the same names
                known.update(news)
                raise world.tracer.interrupt(Restart())
            return {
                name: _contents(cells[name]) if isinstance(name, int) else _attribute(world, name)
                for name in known
            }
        finally:
            for cell, value in zip(cells, before, strict=True):
                _fill(cell, value)
            for owner, name in world.assignments:
                world.take_back((owner, name), loaded[owner])
            world.assignments = earlier

    for name, value in joined(world, statement.__code__, piece, before).items():
        if isinstance(name, int):
            _fill(cells[name], value)
        elif value is not _ABSENT:
            setattr(world.owners[name[0]], name[1], value)


def _attribute(world: World, key: Key) -> Any:
    return getattr(world.owners[key[0]], key[1], _ABSENT)


def _contents(cell: CellType) -> Any:
    try:
        return cell.cell_contents
    except ValueError:
        return UNBOUND


def _fill(cell: CellType, value: Any) -> None:
    cell.cell_contents = value
    if value is UNBOUND:
        del cell.cell_contents
