"""A formula on a path of finite length, as a Boolean circuit over its literals at each step."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterable
from typing import NamedTuple

from verified_rl.logic.formula import And, Formula, Literal, Or, Release, Until
from verified_rl.milp.expression import ONE, Expression, total
from verified_rl.milp.model import OutOfBudget
from verified_rl.milp.query import Query


class Goal(NamedTuple):
    """A literal at step `last`, or else all or any of the goals that `parts` number."""

    first: int
    """The earliest step by which it can be true."""
    last: int
    literal: Literal | None = None
    parts: tuple[int, ...] = ()
    needs_all: bool = False


NEVER, ALWAYS = 0, 1
_LARGEST = 3_000_000  # about 100 MB of goals


class Goals:
    """Numbers goals, equal ones alike and parts before wholes, so that a deeper search knows the old ones."""

    def __init__(self, known: Callable[[Literal, int], bool | None], spend: Callable[[float], None]) -> None:
        """`known` gives a literal's truth at a step, where bounds have settled it."""
        self._known, self._spend = known, spend
        self._goals = [Goal(0, 0), Goal(0, 0, needs_all=True)]
        self._numbers: dict[Goal, int] = {}
        self._size = 0

    def __getitem__(self, number: int) -> Goal:
        return self._goals[number]

    def ways(self, formula: Formula, depth: int, *, beyond: bool) -> list[int]:
        """Goals, earliest first, one of which a path meets if and only if it meets `formula`.

        What comes after step `depth` counts as `beyond`.
        """
        pending, seen = [self._expansion(formula, depth, ALWAYS if beyond else NEVER)], set()
        while pending:
            if (number := pending.pop()) not in seen:
                seen.add(number)
                pending += () if self[number].needs_all else self[number].parts
        ways = (each for each in seen if self[each].needs_all or self[each].literal)
        return sorted(ways, key=lambda each: (self[each].last, each))

    def demand(self, query: Query, number: int) -> None:
        """Leave in `query` only the paths that meet the goal."""
        model, pending, members = query.model, [number], set()
        while pending:
            if (each := pending.pop()) not in members:
                members.add(each)
                pending += self[each].parts
        flags: dict[int, Expression] = {}
        for each in sorted(members):
            goal = self[each]
            if goal.literal:
                flags[each] = query.literal(goal.literal, goal.last)
                continue
            flags[each] = ONE if each == number else model.binary()
            parts = [flags[part] for part in goal.parts]
            for enough in parts if goal.needs_all else [total(parts)]:
                model.constrain(enough - flags[each], low=0)
        model.constrain(flags[number], low=1)

    def _expansion(self, whole: Formula, depth: int, beyond: int) -> int:
        done: dict[tuple[int, int], int] = {}

        def at(formula: Formula, step: int) -> int:
            if (id(formula), step) not in done:
                self._spend(0.2)
                done[id(formula), step] = expand(formula, step)
            return done[id(formula), step]

        def expand(formula: Formula, step: int) -> int:
            if isinstance(formula, And | Or):
                return self._join((at(part, step) for part in formula.parts), isinstance(formula, And))
            if isinstance(formula, Literal):
                truth = self._known(formula, step)
                return self._number(Goal(step, step, formula)) if truth is None else int(truth)
            return self._join(window(formula, step), isinstance(formula, Release))

        def window(formula: Until | Release, step: int) -> Iterable[int]:
            is_until = isinstance(formula, Until)
            before = ALWAYS if is_until else NEVER
            for offset in itertools.count():
                self._spend(0.1)
                if step + offset > depth:
                    yield self._join((before, beyond), is_until)
                    return
                if offset >= formula.low:
                    yield self._join((before, at(formula.right, step + offset)), is_until)
                if offset == formula.high:
                    return
                before = self._join((before, at(formula.left, step + offset)), is_until)

        return at(whole, 0)

    def _join(self, numbers: Iterable[int], needs_all: bool) -> int:
        neutral, decisive = (ALWAYS, NEVER) if needs_all else (NEVER, ALWAYS)
        parts = set()
        for number in numbers:
            if number == decisive:
                return decisive
            parts.add(number)
        parts.discard(neutral)
        if len(parts) < 2:
            return parts.pop() if parts else neutral
        first = (max if needs_all else min)(self[part].first for part in parts)
        last = max(self[part].last for part in parts)
        return self._number(Goal(first, last, None, tuple(sorted(parts)), needs_all))

    def _number(self, goal: Goal) -> int:
        if goal not in self._numbers:
            self._size += 4 + len(goal.parts)
            if self._size > _LARGEST:
                raise OutOfBudget("the spec, written out step by step, has grown too large for the MILP")
            self._numbers[goal] = len(self._goals)
            self._goals.append(goal)
        return self._numbers[goal]


def can_be_met_in_time(formula: Formula) -> bool:
    """Whether some finite path can meet the formula whatever follows, going by its shape."""
    if isinstance(formula, Literal):
        return True
    if isinstance(formula, And | Or):
        return (all if isinstance(formula, And) else any)(map(can_be_met_in_time, formula.parts))
    left, right = can_be_met_in_time(formula.left), can_be_met_in_time(formula.right)
    if isinstance(formula, Until):
        return right and (left or formula.low == 0)
    return (left and formula.low > 0) or (right and (left or formula.high is not None))
