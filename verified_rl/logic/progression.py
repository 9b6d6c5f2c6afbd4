"""Carries a formula over one step: what is owed now, given this step's literals, is owed from the next."""

from __future__ import annotations

import math
from collections.abc import Callable, Set

from verified_rl.logic.formula import And, Formula, Literal, Or, Release, Until, joined, subformulas
from verified_rl.logic.residuals import IMPOSSIBLE, NOTHING, Choice, Duty, Residual, all_of, any_of, owing

_Rule = Callable[[Set[Literal]], Residual]


class Progression:
    def __init__(self, formula: Formula) -> None:
        self._operands: list[tuple[Formula, Formula]] = []
        self._rules: list[tuple[_Rule, _Rule]] = []
        self._asked: list[frozenset[Literal]] = []
        self._families: dict[tuple[type, Formula, Formula], int] = {}
        self.start = owing(self._duty(Until(And(()), formula, 0, 0)))

    def asked(self, choice: Choice) -> frozenset[Literal]:
        """The literals that may bear on `choice`."""
        return frozenset().union(*(self._asked[duty.family] for cube in choice for duty in cube))

    def after(self, choice: Choice, true: Set[Literal]) -> Residual:
        """What is left of `choice` after a step at which the literals `true` hold, and no others."""
        return any_of(all_of(self._after(duty, true) for duty in cube) for cube in choice)

    def formula(self, residual: Residual) -> Formula:
        def of(duty: Duty) -> Formula:
            high = None if duty.high == math.inf else int(duty.high)
            return (Until if duty.is_until else Release)(*self._operands[duty.family], duty.low, high)

        return joined(
            And, (joined(Or, (joined(And, map(of, cube)) for cube in choice)) for choice in residual)
        )

    def _after(self, duty: Duty, true: Set[Literal]) -> Residual:
        left, right = self._rules[duty.family]
        if duty.high == 0:
            return right(true)
        inner, outer = (all_of, any_of) if duty.is_until else (any_of, all_of)
        later = inner(
            (left(true), owing(Duty(duty.family, duty.is_until, max(duty.low - 1, 0), duty.high - 1)))
        )
        return later if duty.low > 0 else outer((right(true), later))

    def _duty(self, formula: Until | Release) -> Duty:
        key = type(formula), formula.left, formula.right
        if key not in self._families:
            rules = self._rule(formula.left), self._rule(formula.right)
            self._families[key] = len(self._rules)
            self._rules.append(rules)
            self._operands.append((formula.left, formula.right))
            self._asked.append(frozenset(each for each in subformulas(formula) if isinstance(each, Literal)))
        high = math.inf if formula.high is None else formula.high
        return Duty(self._families[key], isinstance(formula, Until), formula.low, high)

    def _rule(self, formula: Formula) -> _Rule:
        if isinstance(formula, Literal):
            return lambda true: NOTHING if formula in true else IMPOSSIBLE
        if isinstance(formula, And | Or):
            join, parts = all_of if isinstance(formula, And) else any_of, [*map(self._rule, formula.parts)]
            return lambda true: join([part(true) for part in parts])
        duty = self._duty(formula)
        return lambda true: self._after(duty, true)
