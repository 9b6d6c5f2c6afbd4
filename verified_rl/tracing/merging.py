"""Joins the results of several paths into one traced value."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from verified_rl.graph.ir import Op
from verified_rl.graph.text import Text
from verified_rl.graph.traced import Traced
from verified_rl.graph.tracer import Tracer
from verified_rl.tracing.paths import Fork, Leaf, Tree

NUMBERS = (Traced, int, float, np.number, np.bool_)
UNBOUND = object()
"""A local variable that this path has not set. Whatever is computed from it is undefined."""
_DEEPEST = 250
_Pair = tuple[int, int]


class Unmergeable(Exception):
    """Two paths give results of different forms."""


class _Unlike(Unmergeable):
    """Worded only when it is shown, since to make text of a traced value starts the trace again."""

    def __str__(self) -> str:
        return "{!r:.60} on one path and {!r:.60} on another".format(*self.args)


def merged(tracer: Tracer, tree: Tree, pick: Callable[[Any], Any] = lambda value: value) -> Any:
    """What `pick` takes from each leaf, as one value. It is arbitrary where the tree is undefined."""
    if isinstance(tree, Leaf):
        return pick(tree.value)
    assert tree is not None
    if tree.yes is None or tree.no is None:
        return merged(tracer, tree.yes or tree.no, pick)
    return _Choice(tracer, tree.condition).between(
        merged(tracer, tree.yes, pick), merged(tracer, tree.no, pick)
    )


def defined(tracer: Tracer, tree: Tree) -> Any:
    """Whether the path that is taken is a defined one."""
    if not isinstance(tree, Fork):
        return tree is not None
    yes, no = defined(tracer, tree.yes), defined(tracer, tree.no)
    return _Choice(tracer, tree.condition).between(yes, no)


def only_where(tracer: Tracer, condition: Any, value: Any) -> Any:
    """`value`, with every number in it undefined unless `condition` holds."""
    if condition is True:
        return value
    if isinstance(value, dict):
        return {key: only_where(tracer, condition, each) for key, each in value.items()}
    if isinstance(value, list | tuple):
        return _like(value, [only_where(tracer, condition, each) for each in value])
    if not isinstance(value, NUMBERS):
        return value
    x = tracer.lift(value)
    return Traced(
        tracer, tracer.emit(Op.SELECT, condition.slots, x.slots, tracer.constant(np.nan)).copy(), x.kinds
    )


def _like(original: Any, parts: list[Any]) -> Any:
    return original._make(parts) if hasattr(original, "_make") else type(original)(parts)


class _Choice:
    """Selects by one condition. Where two values differ in one ingredient, it selects that ingredient."""

    def __init__(self, tracer: Tracer, condition: int) -> None:
        self._tracer, self._condition = tracer, condition
        self._differences: dict[_Pair, _Pair | None] = {}
        self._chosen: dict[_Pair, int] = {}

    def between(self, a: Any, b: Any) -> Any:
        if type(a) is type(b) is Text:
            return a if a.may_be_empty else b
        if a is b or (type(a) is type(b) and isinstance(a, str | int | float | np.generic) and a == b):
            return a
        if (a is UNBOUND and isinstance(b, NUMBERS)) or (b is UNBOUND and isinstance(a, NUMBERS)):
            bound = self._tracer.lift(b if a is UNBOUND else a)
            undefined = self._tracer.lift(np.full(bound.shape, np.nan)).with_kinds(bound.kinds)
            a, b = (undefined, b) if a is UNBOUND else (a, undefined)
        if isinstance(a, NUMBERS) and isinstance(b, NUMBERS) and np.shape(a) == np.shape(b):
            x, y = self._tracer.lift(a), self._tracer.lift(b)
            slots = [
                self._slot(pair)
                for pair in zip(x.slots.ravel().tolist(), y.slots.ravel().tolist(), strict=True)
            ]
            return Traced(self._tracer, np.array(slots, np.int64).reshape(x.shape), x.kinds | y.kinds)
        if isinstance(a, dict) and isinstance(b, dict) and a.keys() == b.keys():
            return {key: self.between(a[key], b[key]) for key in a}
        if isinstance(a, list | tuple) and type(a) is type(b) and len(a) == len(b):
            return _like(a, [self.between(*pair) for pair in zip(a, b, strict=True)])
        raise _Unlike(a, b)

    def _same(self, a: int, b: int) -> bool:
        return a == b or (
            (number := self._tracer.number_in(a)) is not None and number == self._tracer.number_in(b)
        )

    def _difference(self, pair: _Pair, depth: int = 0) -> _Pair | None:
        """The one pair of ingredients in which the two differ, at worst themselves; None if they do not."""
        if self._same(*pair):
            return None
        if pair not in self._differences:
            found: set[_Pair | None] = {pair}
            if depth < _DEEPEST and self._alike(*pair):
                operands = zip(*map(self._tracer.operands, pair), strict=True)
                found = {self._difference(each, depth + 1) for each in operands}
                found = {self._by_value(each) for each in found if each} or {None}
            self._differences[pair] = found.pop() if len(found) == 1 else pair
        return self._differences[pair]

    def _by_value(self, pair: _Pair) -> _Pair:
        numbers = map(self._tracer.number_in, pair)
        a, b = (s if n is None else int(self._tracer.constant(n)) for s, n in zip(pair, numbers, strict=True))
        return a, b

    def _alike(self, a: int, b: int) -> bool:
        x, y = self._tracer.producers[a], self._tracer.producers[b]
        settings = [(node.op, node.single, node.relative, node.absolute, node.forks) for node in (x, y)]
        return settings[0] == settings[1] and x.op not in (Op.INPUT, Op.CONST, Op.LINEAR, Op.ARGMAX)

    def _slot(self, pair: _Pair) -> int:
        if (difference := self._difference(pair)) is None:
            return pair[0]
        if pair not in self._chosen:
            if difference == pair:
                self._chosen[pair] = self._select(*self._by_value(pair))
            else:
                operands = [self._slot(each) for each in zip(*map(self._tracer.operands, pair), strict=True)]
                node = self._tracer.producers[pair[0]]
                self._chosen[pair] = int(self._tracer.emit_like(node, *map(np.array, operands)))
        return self._chosen[pair]

    def _select(self, a: int, b: int) -> int:
        tracer, condition = self._tracer, self._condition
        numbers = tracer.number_in(a), tracer.number_in(b)
        if numbers == (1, 0):
            return condition
        if tracer.producers[condition].op in (Op.LT, Op.LE):
            small, large = tracer.operands(condition)
            for op, (p, q) in ((Op.MIN, (small, large)), (Op.MAX, (large, small))):
                if self._same(a, p) and self._same(b, q):
                    return int(tracer.emit(op, np.array(a), np.array(b)))
        slot = int(tracer.emit(Op.SELECT, np.array(condition), np.array(a), np.array(b)))
        domains = [
            tracer.domains.get(s) if n is None else frozenset({n})
            for s, n in zip((a, b), numbers, strict=True)
        ]
        if domains[0] and domains[1] and all(float(n).is_integer() for n in domains[0] | domains[1]):
            tracer.domains[slot] = domains[0] | domains[1]
        return slot
