"""Runs code once for each way through its branches."""

from __future__ import annotations

import dis
import linecache
import operator
import pickle
import random
import sys
import traceback
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from pathlib import Path
from types import CodeType, FrameType
from typing import Any

import numpy as np

from verified_rl.errors import UnsupportedError, VerifiedRLError
from verified_rl.graph.ir import Op
from verified_rl.graph.text import Text
from verified_rl.graph.traced import Traced
from verified_rl.graph.tracer import Tracer
from verified_rl.wording import one_line

SANDBOXED = "__sandboxed__"
"""A key in the globals of every function that is being traced."""
MOST_PATHS = 2048
LOOP_ROUNDS = 3
"""How often a `while` on traced values is followed. Past that, the model is undefined."""
_CROWD, _ENDLESS, _LARGEST_COUNT = 256, 64, 100
_COMPARISONS = {Op.LT: operator.lt, Op.LE: operator.le, Op.EQ: operator.eq}


class Restart(BaseException):
    """Something was learnt that changes how the paths are to be followed."""


class Undefined(BaseException):
    """The model says nothing of this path."""


@dataclass(frozen=True)
class Leaf:
    value: Any


@dataclass(frozen=True)
class Fork:
    condition: int
    yes: Tree
    no: Tree


Tree = Leaf | Fork | None
"""None stands for a path on which the code raises an error, or loops for longer than it is followed."""


def outcomes(tree: Tree) -> Iterator[Any]:
    if isinstance(tree, Fork):
        yield from outcomes(tree.yes)
        yield from outcomes(tree.no)
    elif tree is not None:
        yield tree.value


@dataclass
class Explorer:
    """What is learnt about some code while its paths are followed."""

    tracer: Tracer
    inlined: set[CodeType] = field(default_factory=set)
    """Helpers whose paths cannot be joined when they return."""
    crowded: bool = False
    """Whether there are so many paths that they are joined after each `if` statement."""
    assigned: dict[CodeType, set[Any]] = field(default_factory=dict)
    """What each such statement assigns, on any path."""
    loops: set[tuple[CodeType, int]] = field(default_factory=set)
    gaps: dict[str, None] = field(default_factory=dict)
    """Why some paths are undefined, as clauses."""
    foreign_reads: set[tuple[type, str]] = field(default_factory=set)
    """The attributes that were read from environments other than the one being traced."""
    outer_reads: dict[Any, tuple[str, Callable[[], Any]]] = field(default_factory=dict)
    """All that was read and is no attribute of an owner: its name, and a way to get the real thing."""
    forks_on_rows: bool = False
    """Whether code writes into a row that it has looked up, so that rows must be true views."""
    makes_text: bool = False
    """Whether code makes text from the state, so that its strings must be watched."""
    spells_out: bool = False
    """Whether it also reads such text."""

    def explore(self, run: Callable[[], Any]) -> Tree:
        """The results of `run` on every path. It must start afresh each time that it is called."""
        generators = _global_generators()
        while True:
            try:
                tree = self.branches(run)
            except Restart:
                continue
            if _global_generators() != generators:
                raise UnsupportedError(
                    "a class that is not traced draws random numbers: draw them from self.np_random"
                )
            if tree is None:
                raise UnsupportedError(f"no way through the code can be traced: {next(iter(self.gaps))}")
            return tree

    def branches(self, run: Callable[[], Any]) -> Tree:
        outer: Any = self.tracer.path
        script: list[bool] = []
        waiting: list[Tree] = []  # for each "no" in the script, the tree of its "yes"
        for count in range(MOST_PATHS):
            if count == _CROWD and not self.crowded:
                self.crowded = True
                raise self.tracer.interrupt(Restart())
            path = _Path(self, script, outer)
            tree, exhausted = self._follow(run, path, outer)
            while path.taken:
                condition, choice, counting = path.taken.pop()
                if choice and not (exhausted and counting):
                    script = [choice for _, choice, _ in path.taken] + [False]
                    waiting.append(tree)
                    break
                yes, no = (tree, None) if choice else (waiting.pop(), tree)
                tree, exhausted = None if yes is None and no is None else Fork(condition, yes, no), False
            else:
                return tree
        raise self.tracer.refuse(
            f"{path.last_place}: there are over {MOST_PATHS} ways through the branches; "
            "use min, max or np.where, or move some into a helper that changes nothing"
        )

    def _follow(self, run: Callable[[], Any], path: _Path, outer: Any) -> tuple[Tree, bool]:
        """The path's leaf, and whether it ran off the end of a list."""
        self.tracer.path = path
        failure: BaseException | None = None
        try:
            with np.errstate(all="ignore"):
                leaf = Leaf(run())
        except (Exception, Restart, Undefined) as error:
            failure = error
        finally:
            failure = self.tracer.interruption or failure
            self.tracer.path, self.tracer.interruption = outer, None
        if failure is None:
            return leaf, False
        if isinstance(failure, Undefined):
            return None, False
        if isinstance(failure, Exception):
            place, raised = _origin(failure)
            cause = one_line(f"{type(failure).__name__}: {failure}")
            expected = isinstance(failure, AssertionError | LookupError | ZeroDivisionError)
            if (raised or expected) and not isinstance(failure, VerifiedRLError):
                self.gaps[f"{place} raises {cause:.120}"] = None
                return None, isinstance(failure, IndexError)
            if outer is None and isinstance(failure, VerifiedRLError):
                raise type(failure)(f"{place}: {failure}" if place else str(failure)) from None
            if outer is None:
                raise UnsupportedError(f"{place or 'the code'} cannot be traced ({cause})") from failure
        raise self.tracer.interrupt(failure)


class _Path:
    def __init__(self, explorer: Explorer, script: list[bool], outer: _Path | None) -> None:
        self._explorer, self._tracer, self._script = explorer, explorer.tracer, script
        self._truths: dict[int, bool] = dict(outer._truths) if outer else {}
        self._values: dict[int, frozenset[float]] = dict(outer._values) if outer else {}
        self._visits: dict[tuple[CodeType, int], int] = {}
        self._last_line: tuple[CodeType, int] | None = None
        self.taken: list[tuple[int, bool, bool]] = []

    @property
    def last_place(self) -> str:
        return place_of(*self._last_line) if self._last_line else "the code"

    def decide(self, condition: int, *, in_loop: bool = True, counting: bool = False) -> bool:
        tracer = self._tracer
        op, operands = tracer.producers[condition].op, tracer.operands(condition)
        if op == Op.SUB and tracer.number_in(operands[0]) == 1:
            return not self.decide(operands[1], in_loop=in_loop)
        if condition in self._truths:
            return self._truths[condition]
        subject, sides = self._sides(op, operands)
        if sides and not all(sides):
            return bool(sides[True])
        if in_loop:
            self._visit()
        choice = self._script[len(self.taken)] if len(self.taken) < len(self._script) else True
        self.taken.append((condition, choice, counting))
        self._truths[condition] = choice
        if sides:
            self._values[subject] = sides[choice]
        return choice

    @property
    def forks_on_rows(self) -> bool:
        return self._explorer.forks_on_rows

    def fork_on_rows(self) -> None:
        if not self.forks_on_rows:
            self._explorer.forks_on_rows = True
            raise self._tracer.interrupt(Restart())

    def text(self) -> str:
        if not self._explorer.makes_text:
            self._explorer.makes_text = True
            raise self._tracer.interrupt(Restart())
        return Text(self._tracer)

    @property
    def spells_out(self) -> bool:
        return self._explorer.spells_out

    def spell_out(self) -> None:
        if not self.spells_out:
            self._explorer.spells_out = True
            raise self._tracer.interrupt(Restart())

    def count(self, value: Traced) -> float:
        slot = value.slots.item()

        def below(number: float, counting: bool = False) -> bool:
            condition = self._tracer.emit(Op.LT, np.array(slot), self._tracer.constant(number))
            return self.decide(int(condition), in_loop=False, counting=counting)

        def above(number: float) -> bool:
            condition = self._tracer.emit(Op.LT, self._tracer.constant(number), np.array(slot))
            return self.decide(int(condition), in_loop=False, counting=True)

        if domain := self._domain(slot):
            return next(number for number in sorted(domain) if below(number + 0.5))
        negative = below(-0.5)
        for number in range(-1, -_LARGEST_COUNT, -1) if negative else range(_LARGEST_COUNT):
            if above(number - 0.5) if negative else below(number + 0.5, True):
                self._values[slot] = frozenset({number})
                return number
        raise self._undefined(f"a whole number in {current_place()} passes {_LARGEST_COUNT}")

    def _domain(self, slot: int) -> frozenset[float] | None:
        return self._values.get(slot) or self._tracer.domains.get(slot)

    def _sides(self, op: Op, operands: list[int]) -> tuple[int, list[frozenset[float]]]:
        """If a few-valued slot is compared with a constant: it, and its values that fail and that pass."""
        for side, subject in enumerate(operands if op in _COMPARISONS else ()):
            domain, other = self._domain(subject), self._tracer.number_in(operands[1 - side])
            if domain and other is not None:
                yes = frozenset(x for x in domain if _COMPARISONS[op](*((other, x) if side else (x, other))))
                return subject, [domain - yes, yes]
        return 0, []

    def _visit(self) -> None:
        if (frame := _traced_frame()) is None:
            return
        site, self._last_line = (frame.f_code, frame.f_lasti), (frame.f_code, frame.f_lineno)
        visits = self._visits[site] = self._visits.get(site, 0) + 1
        if site in self._explorer.loops and visits > LOOP_ROUNDS:
            raise self._undefined(f"the loop at {self.last_place} goes round more than {LOOP_ROUNDS} times")
        if visits > _ENDLESS:
            self._explorer.loops.add(site)
            raise self._tracer.interrupt(Restart())

    def _undefined(self, clause: str) -> Undefined:
        self._explorer.gaps[clause] = None
        return self._tracer.interrupt(Undefined())


def _global_generators() -> Any:
    return pickle.dumps(np.random.get_state()), random.getstate()  # noqa: NPY002


def place_of(code: CodeType, line: int) -> str:
    text = linecache.getline(code.co_filename, line).strip()
    return f"{Path(code.co_filename).name}, line {line}" + (
        f" (`{text:.100}`)" if text else f" (in {code.co_name})"
    )


def current_place() -> str:
    frame = _traced_frame()
    return place_of(frame.f_code, frame.f_lineno) if frame else "the code"


def _traced_frame() -> FrameType | None:
    frame: FrameType | None = sys._getframe(1)
    while frame is not None and SANDBOXED not in frame.f_globals:
        frame = frame.f_back
    return frame


def _origin(error: BaseException) -> tuple[str, bool]:
    """The innermost traced line that `error` came through, and whether it is a `raise` statement."""
    traced = [each for each in traceback.walk_tb(error.__traceback__) if SANDBOXED in each[0].f_globals]
    if not traced:
        return "", False
    frame, line = traced[-1]
    return place_of(frame.f_code, line), dis.opname[frame.f_code.co_code[frame.f_lasti]] == "RAISE_VARARGS"
