"""Exact encodings of the piecewise-linear operations. Every big-M is a proven bound."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from verified_rl.milp.expression import ONE, ZERO, Expression, constant, negation, total, weighted_sum
from verified_rl.milp.model import Model, Switch

MOST_CHOICES = 256


def choice(flags: dict[float, Expression]) -> Expression:
    """The value whose flag is 1."""
    value = weighted_sum(flags.items()).among(list(flags))
    value.flags = flags
    return value


def flags_of(model: Model, x: Expression) -> dict[float, Expression]:
    """For each choice of `x`, whether it is the one taken."""
    assert x.choices is not None
    if x.is_constant:
        return {x.low: ONE}
    if x.is_boolean:
        return {0.0: negation(x), 1.0: x}
    if x.flags is None:
        x.flags = dict(zip(x.choices.tolist(), model.one_of(len(x.choices)), strict=True))
        model.constrain(x - choice(x.flags), 0, 0)
    return {value: flag for value, flag in x.flags.items() if x.low <= value <= x.high}


def maximum(model: Model, a: Expression, b: Expression, *, adaptive: bool) -> Expression:
    """With `adaptive`, bounds that tell which side is the larger save the binary: the paper's splitting."""
    if a.is_boolean and b.is_boolean:
        return model.any_of([a, b])
    if a.is_constant and not b.is_constant:
        a, b = b, a
    lead = model.optimised(a - b, for_sign=True)
    if adaptive or not lead.terms:
        if a.low >= b.high or lead.low >= 0:
            return a
        if b.low >= a.high or lead.high <= 0:
            return b
    low, high = (lead.low, lead.high) if adaptive else (-lead.magnitude, lead.magnitude)
    first = model.binary()
    most = min(max(a.high, b.high), math.nextafter(b.high + high, math.inf))
    result = model.variable(max(a.low, b.low), most)
    over_a, over_b = result - a, result - b
    model.constrain(over_a, low=0)
    model.constrain(over_b, low=0)
    model.constrain(over_a + first * -low, high=-low)
    model.constrain(over_b - first * high, high=0)
    return result


def select(model: Model, condition: Expression, a: Expression, b: Expression) -> Expression:
    """`a` where the 0/1 `condition` is 1, else `b`."""
    if condition.is_constant or a is b:
        return a if condition.low else b
    result = (b + _gated(model, condition, model.tightened(a - b))).narrow(
        min(a.low, b.low), max(a.high, b.high)
    )
    if a.choices is not None and b.choices is not None and len(a.choices) + len(b.choices) <= MOST_CHOICES:
        result.among(np.concatenate([a.choices, b.choices]))
    return result


def product_by_cases(model: Model, few: Expression, x: Expression) -> Expression:
    """`few * x`, where `few` has choices."""
    parts = [(value, _gated(model, flag, x)) for value, flag in flags_of(model, few).items() if value]
    if few.is_boolean or not x.terms:
        return weighted_sum(parts)
    rest = _gated(model, flags_of(model, few).get(0.0, ZERO), x)
    model.constrain(total(part for _, part in parts) + rest - x, 0, 0)  # implied, but it tightens the LP
    return weighted_sum(parts)


def _gated(model: Model, flag: Expression, x: Expression) -> Expression:
    """`flag * x`, by the four inequalities."""
    if flag.is_constant:
        return x if flag.low else ZERO
    if not x.terms:
        return (flag * x.constant).widened(x.radius)
    result = model.variable(min(x.low, 0), max(x.high, 0))
    model.constrain(result - flag * x.high, high=0)
    model.constrain(result - flag * x.low, low=0)
    model.constrain(x - result + flag * x.high, high=x.high)
    model.constrain(x - result + flag * x.low, low=x.low)
    return result


def at_most(model: Model, a: Expression, b: Expression) -> Expression:
    """Whether `a <= b`. At a tie a solver may take either answer, unless both sides have few values."""
    if a is b or a.high <= b.low or a.low > b.high:
        return ONE if a is b or a.high <= b.low else ZERO
    for few, limit, sign in (a, b, 1), (b, a, -1):
        if limit.is_constant and (few.flags is not None or few.is_boolean):
            flags = flags_of(model, few)
            return total(flags[value] for value in flags if sign * value <= sign * limit.low).among((0, 1))
    lead = model.optimised(a - b, for_sign=True)
    if lead.high <= 0 or lead.low > 0:
        return ONE if lead.high <= 0 else ZERO
    truth = model.binary()
    _demand_below(model, truth, a, b, strict=False)
    _demand_below(model, negation(truth), b, a, strict=True)
    return truth


def argmax(model: Model, scores: Sequence[Expression], tie: float) -> Expression:
    """The index of the first largest score; with a `tie`, of any that is so close to the largest."""
    floor = max(score.low for score in scores)
    rivals = [index for index, score in enumerate(scores) if floor - score.high <= tie * (1 + 1e-15)]
    if len(rivals) > 2:
        for index in rivals:
            if len(scores[index].terms) > 2:
                model.name(scores[index])
    flags = dict(zip(map(float, rivals), model.one_of(len(rivals)), strict=True))
    for own in rivals:
        for other in rivals:
            if other != own:
                strict = tie == 0 and other < own
                _demand_below(model, flags[own], scores[other], scores[own], strict=strict, tie=tie)
    return choice(flags)


def floor(model: Model, x: Expression) -> Expression:
    low, high = math.floor(x.low), math.floor(x.high)
    if low == high:
        return constant(low)
    whole = model.integer(0, high - low) + low
    if x.choices is not None:
        fractions = x.choices % 1
        model.constrain((x - whole).widened(2.0**-52), fractions.min(), fractions.max())
        return whole.among(np.floor(x.choices))
    model.constrain(x - whole, 0, 1)
    model.switches += Switch(ONE, whole - x, strict=False), Switch(ONE, x - whole - 1, strict=True)
    return whole.among(np.arange(low, high + 1)) if high - low < MOST_CHOICES else whole.narrow(low, high)


def _demand_below(
    model: Model, flag: Expression, a: Expression, b: Expression, *, strict: bool, tie: float = 0.0
) -> None:
    """Where `flag` is 1, `a` is below `b + tie`, or equal to it unless `strict`."""
    lead = a - b
    if tie == 0 and a.choices is not None and b.choices is not None:
        leads = np.subtract.outer(a.choices, b.choices)
        allowed = leads[leads < 0 if strict else leads <= 0]
        if len(allowed) > 0:
            model.implies(flag, lead - allowed.max() * (1 - 2.0**-51))
            return
    if strict and (a is b or a.low >= b.high):
        model.constrain(flag, high=0)
        return
    model.implies(flag, lead - tie)
    model.switches.append(Switch(flag, lead + tie, strict))
