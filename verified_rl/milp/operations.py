"""The MILP rule of each operation that works element by element."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from verified_rl.bounds.rounding import node_error
from verified_rl.graph.ir import Node, Op
from verified_rl.milp import piecewise
from verified_rl.milp.expression import EPSILON, ONE, ZERO, Expression, constant, negation, weighted_sum
from verified_rl.milp.model import WIDEST, Model
from verified_rl.milp.pieces import ACCURACY, CURVES, RECIPROCAL, SQUARE, Curve
from verified_rl.milp.smooth import EnclosedCurve, EnclosedProduct

_MOST_CASES = 16
_NEAR_ZERO = 1e-4  # closer to a pole that lies in its range, a value counts as undefined
_BY_CHOICES: dict[Op, Callable[..., Any]] = {
    Op.ADD: np.add,
    Op.SUB: np.subtract,
    Op.MUL: np.multiply,
    Op.DIV: np.divide,
    Op.ROUND32: lambda x: x.astype(np.float32),
    Op.ABS: np.abs,
    Op.MIN: np.minimum,
    Op.MAX: np.maximum,
}


@dataclass(frozen=True, eq=False)
class Value:
    """A slot's value: `number`, unless the 0/1 `undefined` is 1, when `number` is a harmless stand-in."""

    number: Expression
    undefined: Expression = ZERO

    @property
    def is_defined(self) -> bool:
        return self.undefined.high == 0


UNDEFINED = Value(ZERO, ONE)


class Operations:
    """Adds operations to a model, and keeps their enclosures."""

    def __init__(self, model: Model, precision: float | None, *, adaptive: bool) -> None:
        self.model, self.adaptive = model, adaptive
        self.enclosures: list[EnclosedCurve | EnclosedProduct] = []
        self._precision = precision
        self._comparisons: dict[tuple[object, object], Expression] = {}

    def apply(self, node: Node, *args: Expression) -> Value:
        """What the program computes, rounding included, from arguments that are defined."""
        if node.op in (Op.MIN, Op.MAX):
            value = Value(self._extreme(node.op, *args))
        elif node.op in (Op.LE, Op.LT, Op.EQ):
            return Value(self._comparison(node.op, *args))
        elif not all(x.magnitude < math.inf for x in args):
            return UNDEFINED
        else:
            value = self._exact(node.op, *args)
        number = value.number
        if error := float(node_error(node, number.magnitude)):
            number = number.widened(error)
        if node.op in _BY_CHOICES and value.is_defined:
            _record_choices(node, number, args)
        return Value(number, value.undefined)

    def select(self, condition: Value, a: Value, b: Value) -> Value:
        truth = condition.number
        if not truth.is_boolean:
            truth = self._at_most(constant(0.5), truth)
        if not truth.is_constant and not _hull_width(a.number, b.number) <= WIDEST:
            a, b = (a, UNDEFINED) if a.number.magnitude <= b.number.magnitude else (UNDEFINED, b)
            a, b = (each if each.number.magnitude <= WIDEST else UNDEFINED for each in (a, b))
        undefined = piecewise.select(self.model, truth, a.undefined, b.undefined)
        if a.undefined.low or b.undefined.low:
            number = b.number if a.undefined.low else a.number
        else:
            number = piecewise.select(self.model, truth, a.number, b.number)
        return Value(number, self.model.any_of([condition.undefined, undefined]))

    def _exact(self, op: Op, x: Expression, y: Expression = ZERO) -> Value:
        match op:
            case Op.ADD:
                return Value(x + y)
            case Op.SUB:
                return Value(ZERO if x is y else x - y)
            case Op.MUL:
                return self._product(x, y)
            case Op.DIV:
                inverse = self._reciprocal(y, x.magnitude)
                quotient = self._product(x, inverse.number)
                return Value(quotient.number, self.model.any_of([inverse.undefined, quotient.undefined]))
            case Op.ROUND32 | Op.SLACK:
                return Value(x)
            case Op.NEG:
                return Value(-x)
            case Op.ABS:
                return Value(self._absolute(x))
            case Op.FLOOR:
                return Value(piecewise.floor(self.model, x))
            case Op.SQRT:
                return self._curve_from(CURVES[op], x, 0.0)
            case Op.LOG:
                return self._curve_from(CURVES[op], x, x.low if x.low > 0 else _NEAR_ZERO)
            case Op.EXP:
                largest = constant(math.log(WIDEST) - 1)
                inside = self._extreme(Op.MIN, x, largest) if x.high > largest.low else x
                return Value(self._curve(CURVES[op], inside), negation(self._at_most(x, largest)))
        return Value(self._curve(CURVES[op], x))

    def _extreme(self, op: Op, a: Expression, b: Expression) -> Expression:
        if not _hull_width(a, b) <= WIDEST and (a.high <= b.low or b.high <= a.low):
            return b if (a.high <= b.low) == (op == Op.MAX) else a
        if op == Op.MAX:
            return piecewise.maximum(self.model, a, b, adaptive=self.adaptive)
        if a.is_boolean and b.is_boolean:
            return self.model.all_of([a, b])
        return -piecewise.maximum(self.model, -a, -b, adaptive=self.adaptive)

    def _absolute(self, x: Expression) -> Expression:
        return self._extreme(Op.MAX, x, -x).narrow(0, math.inf)

    def _comparison(self, op: Op, a: Expression, b: Expression) -> Expression:
        if op == Op.LE:
            return self._at_most(a, b)
        if op == Op.LT:
            return negation(self._at_most(b, a))
        for few, other in (a, b), (b, a):
            if other.is_constant and few.choices is not None:
                return piecewise.flags_of(self.model, few).get(other.low, ZERO)
        return self.model.all_of([self._at_most(a, b), self._at_most(b, a)])

    def _at_most(self, a: Expression, b: Expression) -> Expression:
        """Shared, so that a comparison and its opposite agree at a tie."""
        key = a.low if a.is_constant else a, b.low if b.is_constant else b
        if key not in self._comparisons:
            self._comparisons[key] = piecewise.at_most(self.model, a, b)
        return self._comparisons[key]

    def _product(self, x: Expression, y: Expression) -> Value:
        for factor, other in (x, y), (y, x):
            if not factor.terms:
                return Value(
                    (other * factor.constant).widened(factor.radius * other.magnitude * (1 + EPSILON))
                )
        if (x.high - x.low) * y.magnitude + (y.high - y.low) * x.magnitude > 4 * WIDEST:
            return UNDEFINED
        few, other = sorted((x, y), key=_case_count)
        if _case_count(few) <= _MOST_CASES:
            return Value(piecewise.product_by_cases(self.model, few, other))
        if x is y:
            return Value(self._curve(SQUARE, x))
        x, y = self.model.optimised(x), self.model.optimised(y)
        self.enclosures.append(product := EnclosedProduct(self.model, x, y, self._precision))
        return Value(product.value)

    def _reciprocal(self, y: Expression, numerator: float) -> Value:
        # The quotient's gap is the numerator times this one's, plus that of their product.
        scale = max(numerator, 1.0)
        if y.low > 0 or y.high < 0:
            nearest = min(abs(y.low), abs(y.high))
            if 1 / nearest - 1 / y.magnitude <= WIDEST:
                return Value(self._curve(RECIPROCAL, y, scale))
        size = self._curve_from(RECIPROCAL, self._absolute(y), _NEAR_ZERO)
        signed = piecewise.select(self.model, self._at_most(ZERO, y), size.number, -size.number)
        return Value(signed, size.undefined)

    def _curve_from(self, curve: Curve, x: Expression, start: float) -> Value:
        """The curve, which is undefined below `start`."""
        if x.low >= start:
            return Value(self._curve(curve, x))
        edge = constant(start)
        inside = self._extreme(Op.MAX, x, edge)
        return Value(self._curve(curve, inside), negation(self._at_most(edge, x)))

    def _curve(self, curve: Curve, x: Expression, scale: float = 1.0) -> Expression:
        if _case_count(x) <= _MOST_CASES:
            flags = piecewise.flags_of(self.model, x)
            values = curve.function(np.array(list(flags)))
            exact = weighted_sum(zip(values, flags.values(), strict=True)).narrow(values.min(), values.max())
            return exact.widened((EPSILON if curve is RECIPROCAL else ACCURACY) * exact.magnitude)
        precision = None if self._precision is None else self._precision / scale
        self.enclosures.append(
            enclosed := EnclosedCurve(self.model, curve, self.model.optimised(x), precision)
        )
        return enclosed.value


def _case_count(x: Expression) -> float:
    return math.inf if x.choices is None else len(x.choices)


def _hull_width(a: Expression, b: Expression) -> float:
    return max(a.high, b.high) - min(a.low, b.low)


def _record_choices(node: Node, result: Expression, args: tuple[Expression, ...]) -> None:
    """Few arguments give few results, which NumPy rounds as the program does. They keep ties apart."""
    if math.prod(map(_case_count, args)) > piecewise.MOST_CHOICES**2 / 16:
        return
    grids = np.meshgrid(*(x.choices for x in args), sparse=True)
    with np.errstate(all="ignore"):
        values = np.unique(_BY_CHOICES[node.op](*grids)).astype(np.float64)
        rounds = node.single and (values.astype(np.float32) != values).any()
    if not rounds and len(values) <= piecewise.MOST_CHOICES:
        result.among(values)
