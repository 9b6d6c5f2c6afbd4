"""Finds the observation as a function of the state, where the code computes both from other things."""

from __future__ import annotations

import math
from collections.abc import Hashable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from verified_rl.graph.ir import Node, Op
from verified_rl.graph.splice import ancestry, inputs_of
from verified_rl.graph.tracer import Tracer

_FOLDS: dict[Op, Any] = {
    **{Op.ADD: np.add, Op.SUB: np.subtract, Op.MUL: np.multiply, Op.DIV: np.divide, Op.NEG: np.negative},
    **{Op.ABS: abs, Op.MIN: min, Op.MAX: max, Op.FLOOR: np.floor, Op.ROUND32: np.float32, Op.SLACK: float},
    **{
        Op.LE: np.less_equal,
        Op.LT: np.less,
        Op.EQ: np.equal,
        Op.SQRT: np.sqrt,
        Op.EXP: np.exp,
        Op.LOG: np.log,
    },
    **{Op.SIN: np.sin, Op.COS: np.cos, Op.TANH: np.tanh, Op.ATAN: np.arctan, Op.ERF: math.erf},
}


class Sample(NamedTuple):
    """The slots of the state and of the observation at the end of one path."""

    state: Sequence[int]
    observation: Sequence[int]


class Formula(NamedTuple):
    """An entry of the observation: a slot, and for each slot at which to cut it off, a place in the state."""

    slot: int
    reads: Mapping[int, int]
    any_precision: bool
    """The paths agree on it only up to their mix of float32 and float64."""


def formulas(tracer: Tracer, samples: Sequence[Sample]) -> list[Formula | None]:
    """For each entry of the observation, a formula that gives it on every path, if one can be found."""
    exact, loose = _Terms(tracer, False), _Terms(tracer, True)
    distinct = list({(*sample.state, *sample.observation): sample for sample in samples}.values())
    entries = range(len(samples[0].observation))
    return [exact.formula(distinct, entry) or loose.formula(distinct, entry) for entry in entries]


class _Terms:
    """Numbers each distinct scalar computation, with constants folded."""

    def __init__(self, tracer: Tracer, any_precision: bool) -> None:
        self._tracer, self._any_precision = tracer, any_precision
        self._of_slot: dict[int, int] = {}
        self._ids: dict[Hashable, int] = {}
        self._numbers: dict[int, float] = {}
        self._singles: set[int] = set()

    def formula(self, samples: Sequence[Sample], entry: int) -> Formula | None:
        tried = set()
        for sample in samples:
            slot = sample.observation[entry]
            places = {self._of(each): place for place, each in reversed(list(enumerate(sample.state)))}
            reads, pending, seen = {}, [slot], set()
            while pending:
                if (each := pending.pop()) not in seen:
                    seen.add(each)
                    if self._of(each) in places and self._of(each) not in self._numbers:
                        reads[each] = places[self._of(each)]
                    else:
                        pending += self._tracer.operands(each)
            if inputs_of(self._tracer, [slot], reads):
                continue
            form = self._with(slot, {each: self._id(("place", place)) for each, place in reads.items()})
            if form not in tried and all(self._gives(slot, reads, other, entry) for other in samples):
                return Formula(slot, reads, self._any_precision)
            tried.add(form)
        return None

    def _gives(self, slot: int, reads: Mapping[int, int], sample: Sample, entry: int) -> bool:
        state = {each: self._of(sample.state[place]) for each, place in reads.items()}
        return self._with(slot, state) == self._of(sample.observation[entry])

    def _of(self, slot: int) -> int:
        return self._of_slot[slot] if slot in self._of_slot else self._with(slot, self._of_slot)

    def _with(self, slot: int, known: dict[int, int]) -> int:
        for each in sorted(ancestry(self._tracer, [slot], known)):
            if each not in known:
                args = [known[arg] for arg in self._tracer.operands(each)]
                known[each] = self._term(self._tracer.producers[each], each, args)
        return known[slot]

    def _term(self, node: Node, slot: int, args: list[int]) -> int:
        if node.op == Op.INPUT:
            return self._id(("input", slot))
        if (number := self._tracer.number_in(slot)) is not None:
            return self._number(number)
        if node.op == Op.SELECT and args[0] in self._numbers:
            return args[1] if self._numbers[args[0]] else args[2]
        if node.op in _FOLDS and all(arg in self._numbers for arg in args):
            with np.errstate(all="ignore"):
                number = _FOLDS[node.op](*(self._numbers[arg] for arg in args))
                return self._number(float(np.float32(number) if node.single else number))
        if node.op == Op.ROUND32 and args[0] in self._singles:
            return args[0]
        if self._any_precision and node.op in (Op.ROUND32, Op.SLACK) and node.absolute < 1e-5:
            return args[0]
        lane = slot - node.start
        row = (
            None
            if node.weight is None or node.bias is None
            else (node.weight[lane].tobytes(), node.bias[lane])
        )
        single = node.single and not self._any_precision
        term = self._id((node.op, single, node.relative, node.absolute, row, *args))
        if single or node.op == Op.ROUND32:
            self._singles.add(term)
        return term

    def _number(self, number: float) -> int:
        with np.errstate(over="ignore"):
            term = self._id(("number", float(np.float32(number)) if self._any_precision else number))
        self._numbers.setdefault(term, number)
        return term

    def _id(self, key: Hashable) -> int:
        return self._ids.setdefault(key, len(self._ids))
