"""Linear forms over a model's variables, each of which stands for one value of the real program."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from verified_rl.arrays import Floats

EPSILON = 2.0**-52


@dataclass(slots=True, eq=False)
class Expression:
    """A value that lies within `radius` of `constant` plus the `terms`, and between `low` and `high`.

    The radius covers the program's rounding and our own, so that neither costs a variable.
    """

    terms: dict[int, float]
    constant: float
    low: float
    high: float
    radius: float = 0.0
    size: float = 0.0
    """A bound on the sum of the terms' and the constant's magnitudes, which our own rounding scales with."""
    choices: Floats | None = None
    """All the values that it can take, in order, if they are few."""
    flags: dict[float, Expression] | None = None
    """For each of those values, the 0/1 expression that says it is taken, once there are such."""

    @property
    def is_constant(self) -> bool:
        return self.low == self.high

    @property
    def is_boolean(self) -> bool:
        return self.choices is not None and set(self.choices[:3].tolist()) <= {0, 1}

    @property
    def magnitude(self) -> float:
        return max(-self.low, self.high)

    def narrow(self, low: float, high: float) -> Expression:
        """Record that the value lies in this range too. Bounds that leave no value at all are ignored."""
        low, high = max(self.low, float(low)), min(self.high, float(high))
        if self.choices is not None:
            return self.among(self.choices[(low <= self.choices) & (self.choices <= high)])
        if low == high:
            return self.among([low])
        if low < high:
            self.low, self.high = low, high
        return self

    def among(self, choices: ArrayLike) -> Expression:
        """Record that the value is one of `choices`."""
        values = np.unique(np.asarray(choices, dtype=np.float64))
        values = values[(self.low <= values) & (values <= self.high)]
        if len(values) > 0:
            self.choices, self.low, self.high = values, float(values[0]), float(values[-1])
        if len(values) == 1:
            self.terms, self.constant, self.radius, self.size = {}, self.low, 0.0, abs(self.low)
        return self

    def widened(self, error: float) -> Expression:
        """Another value, within `error` of this one."""
        reach = error + 2 * EPSILON * (self.magnitude + error)
        radius = (self.radius + error) * (1 + 2 * EPSILON)
        return Expression(self.terms, self.constant, self.low - reach, self.high + reach, radius, self.size)

    def __add__(self, other: Expression | float) -> Expression:
        return weighted_sum([(1.0, self), (1.0, _lifted(other))])

    def __sub__(self, other: Expression | float) -> Expression:
        return weighted_sum([(1.0, self), (-1.0, _lifted(other))])

    def __rsub__(self, other: float) -> Expression:
        return weighted_sum([(-1.0, self)], other)

    def __mul__(self, factor: float) -> Expression:
        return weighted_sum([(factor, self)])

    def __neg__(self) -> Expression:
        terms = {variable: -weight for variable, weight in self.terms.items()}
        choices = None if self.choices is None else -self.choices[::-1]
        return Expression(terms, -self.constant, -self.high, -self.low, self.radius, self.size, choices)

    __radd__ = __add__
    __rmul__ = __mul__


def constant(value: float) -> Expression:
    value = float(value)
    return Expression({}, value, value, value, 0.0, abs(value), np.array([value]))


ZERO, ONE = constant(0), constant(1)


def negation(truth: Expression) -> Expression:
    return (1 - truth).among((0, 1))


def weighted_sum(parts: Iterable[tuple[float, Expression]], offset: float = 0.0) -> Expression:
    terms: dict[int, float] = {}
    base = low = high = offset = float(offset)
    radius, size, magnitude, count = 0.0, abs(offset), abs(offset), 2
    for factor, part in parts:
        factor = float(factor)
        for variable, weight in part.terms.items():
            terms[variable] = terms.get(variable, 0.0) + factor * weight
        base += factor * part.constant
        low += factor * (part.low if factor > 0 else part.high)
        high += factor * (part.high if factor > 0 else part.low)
        radius += abs(factor) * part.radius
        size += abs(factor) * part.size
        magnitude += abs(factor) * part.magnitude
        count += 1
    rounding = count * EPSILON
    terms = {variable: weight for variable, weight in terms.items() if weight}
    pad = rounding * magnitude
    return Expression(terms, base, low - pad, high + pad, radius + rounding * (size + radius), size)


def total(parts: Iterable[Expression]) -> Expression:
    return weighted_sum((1.0, part) for part in parts)


def affine_map(
    weight: Floats, bias: Floats, inputs: Sequence[Expression], errors: Floats
) -> list[Expression]:
    """`weight @ inputs + bias`, give or take `errors`: a `weighted_sum` for each row, by matrix products."""
    variables = np.array(sorted({variable for x in inputs for variable in x.terms}), dtype=np.int64)
    matrix = np.zeros((len(inputs), len(variables)))
    for row, x in zip(matrix, inputs, strict=True):
        row[np.searchsorted(variables, list(x.terms))] = list(x.terms.values())
    base, low, high, radius, size = np.array(
        [(x.constant, x.low, x.high, x.radius, x.size) for x in inputs]
    ).T
    absolute, rounding = np.abs(weight), (len(inputs) + 4) * EPSILON
    above, below = np.maximum(weight, 0), np.minimum(weight, 0)
    pad = errors + rounding * (absolute @ np.maximum(-low, high) + np.abs(bias) + errors)
    size = absolute @ size + np.abs(bias)
    radius = absolute @ radius + errors
    columns = (
        weight @ base + bias,
        above @ low + below @ high + bias - pad,
        above @ high + below @ low + bias + pad,
        radius + rounding * (size + radius),
        size,
    )
    return [
        Expression(dict(zip(variables[row != 0].tolist(), row[row != 0].tolist(), strict=True)), *numbers)
        for row, numbers in zip(weight @ matrix, np.stack(columns, axis=1).tolist(), strict=True)
    ]


def _lifted(value: Expression | float) -> Expression:
    return value if isinstance(value, Expression) else constant(value)
