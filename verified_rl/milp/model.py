"""A growing mixed-integer model. Every real run of the system extends to one of its solutions."""

from __future__ import annotations

import copy
import math
from array import array
from collections.abc import Iterable
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from scipy.sparse import csr_array

from verified_rl.milp.expression import EPSILON, ONE, ZERO, Expression, constant, negation, total
from verified_rl.milp.program import ROOM, Program
from verified_rl.search.budget import Budget

if TYPE_CHECKING:
    from verified_rl.milp.tightening import Tightener

WIDEST = 1e8
"""Past this, a big-M drowns a solver's tolerance, and a value counts as having no bound."""
_NARROW = 2.0**-6  # a narrower variable is rescaled, or a solver would take it for a constant
_NEGLIGIBLE = 1e-8  # HiGHS drops coefficients under 1e-9, so we move these into the row's bounds first
_MOST_COEFFICIENTS = 2_000_000


class OutOfBudget(Exception):
    """The model cannot be built any further. The message says why."""


class Switch(NamedTuple):
    """One side of a jump: the real program takes it where `value` is below 0, and at 0 unless `strict`."""

    taken: Expression
    value: Expression
    strict: bool


class Model:
    def __init__(self, budget: Budget) -> None:
        self.switches: list[Switch] = []
        self.tightener: Tightener | None = None
        self._budget = budget
        self._low, self._high, self._integer = array("d"), array("d"), array("b")
        self._row_low, self._row_high = array("d"), array("d")
        self._starts, self._columns, self._weights = array("i", [0]), array("i"), array("d")

    @property
    def statistics(self) -> dict[str, float]:
        return {
            "binaries": sum(self._integer),
            "variables": len(self._low),
            "constraints": len(self._row_low),
        }

    def copy(self) -> Model:
        """A model that can be added to without changing this one."""
        twin = copy.copy(self)
        vars(twin).update(
            {name: each[:] for name, each in vars(self).items() if isinstance(each, array | list)}
        )
        twin.tightener = None
        return twin

    def spend(self, work: float) -> None:
        self._budget.spend(work)
        if self._budget.exhausted:
            raise OutOfBudget("the time-out or budget ended while the MILP was being built")
        if len(self._weights) > _MOST_COEFFICIENTS:
            raise OutOfBudget(f"the MILP has grown past {_MOST_COEFFICIENTS:,} coefficients")

    def variable(self, low: float, high: float) -> Expression:
        low, high = float(low), float(high)
        if low == high:
            return constant(low)
        if high - low >= _NARROW and max(-low, high) <= 1e4 * (high - low):
            return self._column(low, high, integer=False)
        share = self._column(0.0, 1.0, integer=False)
        return (share * ((high - low) * (1 + 2 * EPSILON)) + low).narrow(low, high)

    def integer(self, low: float, high: float) -> Expression:
        return self._column(float(low), float(high), integer=True)

    def binary(self) -> Expression:
        return self.integer(0, 1).among((0, 1))

    def one_of(self, count: int) -> list[Expression]:
        """So many 0/1 values, of which exactly one is 1."""
        if count == 1:
            return [ONE]
        if count == 2:
            return [negation(second := self.binary()), second]
        flags = [self.binary() for _ in range(count)]
        self.constrain(total(flags), 1, 1)
        return flags

    def any_of(self, truths: Iterable[Expression]) -> Expression:
        open_ = [truth for truth in dict.fromkeys(truths) if truth.high > 0]
        if not open_ or any(truth.low > 0 for truth in open_):
            return ONE if open_ else ZERO
        if len(open_) == 1:
            return open_[0]
        result = self.binary()
        for truth in open_:
            self.constrain(truth - result, high=0)
        self.constrain(total(open_) - result, low=0)
        return result

    def all_of(self, truths: Iterable[Expression]) -> Expression:
        return negation(self.any_of(map(negation, truths)))

    def implies(self, indicator: Expression, value: Expression) -> None:
        """Where the 0/1 `indicator` is 1, `value` is at most 0. The big-M is the value's proven bound."""
        big = self.tightened(value).high
        if big > 0 and indicator.high > 0:
            self.constrain(value + indicator * big, high=big)

    def name(self, value: Expression) -> Expression:
        """Give `value` a variable of its own, so that what is built on it inherits no terms or radius."""
        variable = self.variable(value.low, value.high)
        self.constrain(value - variable, 0, 0)
        value.terms, value.constant = variable.terms, variable.constant
        value.radius, value.size = variable.radius, variable.size
        return value

    def tightened(self, value: Expression) -> Expression:
        """`value`, narrowed by the bounds of its variables, which see terms cancel."""
        low, high = self._extent(value.terms)
        pad = value.radius + (len(value.terms) + 4) * EPSILON * (value.size + value.radius)
        return value.narrow(value.constant + low - pad, value.constant + high + pad)

    def optimised(self, value: Expression, *, for_sign: bool = False) -> Expression:
        """The same for a value that is about to cost binaries, which may be worth a solver's time."""
        self.tightened(value)
        if self.tightener and np.isin(list(value.terms), self._columns).any():  # else its bounds are exact
            self.tightener(value, for_sign=for_sign)
        return value

    def constrain(self, value: Expression, low: float = -math.inf, high: float = math.inf) -> None:
        """Add the row that every value from `low` to `high` satisfies, unless it says nothing."""
        self.spend(2 + len(value.terms) / 20)
        largest = max(map(abs, value.terms.values()), default=1.0)
        scale = 2.0 ** -max(math.floor(math.log2(largest)), -200) if largest < 1 else 1.0
        terms = {v: w * scale for v, w in value.terms.items() if abs(w) * scale >= _NEGLIGIBLE}
        least, most = self._extent({v: w for v, w in value.terms.items() if v not in terms})
        pad = value.radius + 4 * EPSILON * (value.size + value.radius)
        low = (low - value.constant - most - pad - 4 * EPSILON * abs(low)) * scale
        high = (high - value.constant - least + pad + 4 * EPSILON * abs(high)) * scale
        whole = all(self._integer[variable] and weight % 1 == 0 for variable, weight in terms.items())
        if whole and np.ceil(low) <= np.floor(high):
            low, high = float(np.ceil(low)), float(np.floor(high))
        least, most = self._extent(terms)
        if least < low or high < most:
            self._row_low.append(low)
            self._row_high.append(high)
            self._columns.extend(terms)
            self._weights.extend(terms.values())
            self._starts.append(len(self._columns))

    def program(self, objective: Expression, enough: float = math.inf) -> Program:
        """What a solver takes, to maximise `objective`."""
        costs = np.zeros(len(self._low))
        costs[list(objective.terms)] = list(objective.terms.values())
        entries = np.array(self._weights), np.array(self._columns), np.array(self._starts)
        matrix = csr_array(entries, shape=(len(self._row_low), len(costs)))
        integer = np.array(self._integer, dtype=bool)
        room = ROOM * (abs(matrix) @ ~integer > 0)
        return Program(
            costs,
            matrix,
            np.array(self._row_low) - room,
            np.array(self._row_high) + room,
            np.array(self._low),
            np.array(self._high),
            integer,
            enough - objective.constant,
        )

    def _column(self, low: float, high: float, *, integer: bool) -> Expression:
        self._low.append(low)
        self._high.append(high)
        self._integer.append(integer)
        return Expression({len(self._low) - 1: 1.0}, 0.0, low, high, 0.0, max(-low, high))

    def _extent(self, terms: dict[int, float]) -> tuple[float, float]:
        low = high = 0.0
        for variable, weight in terms.items():
            first, second = weight * self._low[variable], weight * self._high[variable]
            low, high = (low + first, high + second) if weight > 0 else (low + second, high + first)
        return low, high
