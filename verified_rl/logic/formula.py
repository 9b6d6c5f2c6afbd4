"""Formulas in negation normal form, over numbered atoms.

`F p` is `true U p`, `G p` is `false R p`, and `X[k] p` is `true U[k,k] p`.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import dataclass


@dataclass(frozen=True)
class Literal:
    atom: int
    positive: bool = True


@dataclass(frozen=True)
class And:
    parts: tuple[Formula, ...]


@dataclass(frozen=True)
class Or:
    parts: tuple[Formula, ...]


@dataclass(frozen=True)
class Until:
    """`right` at some step from `low` to `high` (None: no end), and `left` at every step before it."""

    left: Formula
    right: Formula
    low: int = 0
    high: int | None = None


@dataclass(frozen=True)
class Release:
    """At every step from `low` to `high` (None: no end): `right` there, or `left` at some step before it."""

    left: Formula
    right: Formula
    low: int = 0
    high: int | None = None


Formula = Literal | And | Or | Until | Release
TRUE = And(())
FALSE = Or(())


def joined(kind: type[And] | type[Or], parts: Iterable[Formula]) -> Formula:
    """A flat conjunction or disjunction, with no part twice."""
    flat = dict.fromkeys(
        each for part in parts for each in (part.parts if isinstance(part, kind) else (part,))
    )
    return next(iter(flat)) if len(flat) == 1 else kind(tuple(flat))


def negation(formula: Formula) -> Formula:
    if isinstance(formula, Literal):
        return Literal(formula.atom, not formula.positive)
    if isinstance(formula, And | Or):
        return (Or if isinstance(formula, And) else And)(tuple(map(negation, formula.parts)))
    dual = Release if isinstance(formula, Until) else Until
    return dual(negation(formula.left), negation(formula.right), formula.low, formula.high)


def horizon(formula: Formula) -> int | None:
    """The last step that the formula looks at; None if there is no last."""
    if isinstance(formula, Literal):
        return 0
    if isinstance(formula, And | Or):
        ends = [horizon(part) for part in formula.parts]
        return None if None in ends else max((end or 0 for end in ends), default=0)
    left, right = horizon(formula.left), horizon(formula.right)
    if formula.high is None or left is None or right is None:
        return None
    return formula.high + max(right, left - 1)


def subformulas(formula: Formula) -> Iterator[Formula]:
    pending = [formula]
    while pending:
        yield (each := pending.pop())
        if isinstance(each, And | Or):
            pending += each.parts
        elif not isinstance(each, Literal):
            pending += each.left, each.right
