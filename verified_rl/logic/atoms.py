"""Comparisons, and the value of the expressions in them. All of it runs on arrays and on traced values."""

from __future__ import annotations

import functools
import math
from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from verified_rl.logic.syntax import Term

FUNCTIONS: dict[str, np.ufunc] = {
    "abs": np.absolute,
    "min": np.minimum,
    "max": np.maximum,
    "sin": np.sin,
    "cos": np.cos,
}
DISTANCES = ("dist", "dist1")
_ARITHMETIC: dict[str, np.ufunc] = {"+": np.add, "-": np.subtract, "*": np.multiply, "/": np.divide}

Signals = Mapping[str, Any]


@dataclass(frozen=True)
class Atom:
    """`left < right` if it is strict, else `left <= right`."""

    left: Term
    right: Term
    strict: bool

    def __str__(self) -> str:
        return f"{self.left} {'<' if self.strict else '<='} {self.right}"

    def opposite(self) -> Atom:
        return Atom(self.right, self.left, not self.strict)

    def margin(self, signals: Signals) -> Any:
        """Positive where the atom is true, negative where it is false. At zero it is true unless strict."""
        quantity, limit, is_upper = self.threshold
        with np.errstate(all="ignore"):
            if (
                isinstance(quantity, Term)
                and quantity.kind == "call"
                and quantity.detail == "dist"
                and 1e-100 < limit < 1e100
            ):
                # Squares, because a root is infinitely steep at 0 and no linear bound fits it there.
                room = _square_of(limit, largest=is_upper != self.strict) - _squared_distance(
                    quantity, signals
                )
                return room * ((0.5 if is_upper else -0.5) / limit)
            return np.subtract(value(self.right, signals), value(self.left, signals))

    @functools.cached_property
    def threshold(self) -> tuple[Hashable, float, bool]:
        """The atom as a limit on a quantity: the quantity, the limit, and whether it is an upper one."""
        for quantity, limit, is_upper in (self.left, self.right, True), (self.right, self.left, False):
            if all(term.kind != "name" for term in limit.walk()):
                with np.errstate(all="ignore"):
                    return quantity, float(value(limit, {})), is_upper
        return frozenset({self.left, self.right}), 0.0, str(self.left) <= str(self.right)


def value(term: Term, signals: Signals) -> Any:
    if term.kind == "number":
        return np.float64(term.detail)
    if term.kind == "name":
        return signals[term.detail]
    if term.detail == "dist":
        return np.sqrt(np.maximum(_squared_distance(term, signals), 0.0))  # bounds may dip below 0
    if term.detail == "dist1":
        across, up = _offsets(term, signals)
        return np.abs(across) + np.abs(up)
    first, *rest = (value(part, signals) for part in term.parts)
    if term.kind == "minus":
        return np.negative(first)
    if term.kind == "call":
        return (
            functools.reduce(FUNCTIONS[term.detail], rest, first) if rest else FUNCTIONS[term.detail](first)
        )
    for sign, operand in zip(term.detail, rest, strict=True):
        first = _ARITHMETIC[sign](first, operand)
    return first


def _offsets(distance: Term, signals: Signals) -> list[Any]:
    a, b = (part.detail for part in distance.parts)
    return [signals[f"{a}.{axis}"] - signals[f"{b}.{axis}"] for axis in "xy"]


def _squared_distance(distance: Term, signals: Signals) -> Any:
    across, up = _offsets(distance, signals)
    return across * across + up * up


def _square_of(root: float, *, largest: bool) -> float:
    """The largest or the smallest float whose rounded root is `root`, so that squaring changes no answer."""
    square = root * root
    while math.sqrt(beyond := math.nextafter(square, math.inf if largest else 0.0)) == root:
        square = beyond
    return square
