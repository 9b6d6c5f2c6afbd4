"""The initial set of a traced environment, and the ranges of its draws."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

from verified_rl.errors import UnsupportedError, VerifiedRLError
from verified_rl.graph.concrete import evaluate
from verified_rl.graph.ir import Op
from verified_rl.graph.splice import ancestry, inputs_of, splice
from verified_rl.graph.tracer import Tracer
from verified_rl.loop.parts import Values
from verified_rl.loop.ranges import Range
from verified_rl.tracing.draws import Draw
from verified_rl.tracing.recording import Drawn

_MONOTONE = (Op.INPUT, Op.CONST, Op.ADD, Op.SUB, Op.MUL, Op.NEG, Op.ROUND32, Op.MIN, Op.MAX)
_MOST_WHOLE_VALUES = 1000


def range_of(
    tracer: Tracer, draw: Draw, slot: int, live: Collection[int], sigmas: float | None
) -> Range | None:
    """The values of a draw; None for a Gaussian one that is neither clipped in the code nor given a bound."""
    if not draw.gaussian:
        return draw.values
    limits: list[float] = []
    for first in (each for each in live if slot in tracer.operands(each)):
        seconds = [each for each in live if first in tracer.operands(each)]
        steps = [{tracer.producers[first].op, tracer.producers[second].op} for second in seconds]
        numbers = [
            tracer.number_in(arg)
            for each in (first, *seconds)
            for arg in tracer.operands(each)
            if arg not in (slot, first)
        ]
        if not steps or any(ops != {Op.MIN, Op.MAX} for ops in steps) or None in numbers:
            break
        limits += numbers  # type: ignore[arg-type]
    else:
        if limits:
            return Range(min(limits), max(limits))
    if sigmas is None:
        return None
    mean, spread = (draw.values.low + draw.values.high) / 2, (draw.values.high - draw.values.low) / 2
    return Range(mean - sigmas * spread, mean + sigmas * spread)


def unbounded(drawn: Drawn) -> UnsupportedError:
    return UnsupportedError(
        f"{drawn.line} draws Gaussian noise, which has no bound: clip the draw, "
        "or state one in standard deviations, as in Verifiable(env, gaussian_bound=3)"
    )


class Starts:
    """A variable that `reset` draws by itself has its own range. The others are tied to their sources."""

    def __init__(
        self,
        tracer: Tracer,
        first: Mapping[str, int],
        visible: Collection[str],
        whole: Collection[str],
        draws: Mapping[int, Range | str],
    ) -> None:
        """
        :param first: The slot of each variable after `reset`.
        :param draws: The range of each input of `reset`, or the reason why it has none.
        """
        self._tracer, self._first, self._whole, self._draws = tracer, first, whole, draws
        self._labels = {
            slot: f"reset_draw[{index}]"
            for index, slot in enumerate(sorted(inputs_of(tracer, first.values())))
        }
        self.own: dict[str, Range] = {}
        for name, slot in first.items():
            if (number := tracer.number_in(slot)) is not None:
                if name in visible:
                    self.own[name] = Range(number, number)
            elif (found := self._own_range(slot)) is not None:
                self.own[name] = found

    def ranges(self, changes: Mapping[str, Range]) -> dict[str, Range]:
        for name, slot in self._first.items():
            if name not in changes and not np.isfinite(number := self._tracer.number_in(slot) or 0.0):
                raise VerifiedRLError(f"reset sets {name!r} to {number}: give it a finite start in `initial`")
        known = {
            **self.own,
            **{name: self._fitted(name, each) for name, each in changes.items() if name in self._first},
        }
        ranges = {name: known[name] for name in self._first if name in known}
        cuts = {self._first[name] for name in ranges}
        for name, slot in self._first.items():
            for source in sorted(inputs_of(self._tracer, [slot], cuts)) if name not in known else ():
                label, values = self._labels[source], self._draws[source]
                if isinstance(values, str):
                    raise VerifiedRLError(f"give the range of {name!r} in `initial`, since {values}")
                ranges[label] = changes.get(label, values)
        return ranges

    def state(self, initial: Values) -> dict[str, Any]:
        target = next(iter(initial.values())).tracer
        given = {
            slot: initial[label].slots.item() for slot, label in self._labels.items() if label in initial
        }
        for name, slot in reversed(list(self._first.items())):
            if name in initial and self._tracer.number_in(slot) is None:
                given[slot] = initial[name].slots.item()
        tied = [name for name in self._first if name not in initial]
        slots = splice(self._tracer, [self._first[name] for name in tied], target, given)
        computed = {name: target.values(np.array(slot)) for name, slot in zip(tied, slots, strict=True)}
        return {name: computed[name] if name in computed else initial[name] for name in self._first}

    def _own_range(self, slot: int) -> Range | None:
        tracer, sources = self._tracer, inputs_of(self._tracer, [slot])
        if len(sources) != 1 or isinstance(values := self._draws[min(sources)], str):
            return None
        if sources & inputs_of(tracer, self._first.values(), {slot}) or slot in map(
            self._first.get, self.own
        ):
            return None
        if slot in sources or (
            tracer.producers[slot].op == Op.ROUND32 and tracer.operands(slot)[0] in sources
        ):
            return values
        for each in ancestry(tracer, [slot]):
            varying = sum(tracer.number_in(arg) is None for arg in tracer.operands(each))
            if tracer.producers[each].op not in _MONOTONE or varying > 1:
                return None
        line = Tracer()
        (copy,) = splice(tracer, [slot], line, {min(sources): line.input("draw", 1).slots.item()})
        points = np.reshape(values.choices or (values.low, values.high), (-1, 1))
        ends = evaluate(line.graph(value=line.values(np.array(copy))), draw=points)["value"].ravel().tolist()
        return Range.parse("a start", set(ends) if values.choices else sorted(ends))

    def _fitted(self, name: str, given: Range) -> Range:
        """A variable that only ever holds whole numbers starts at the whole numbers of its range."""
        if name not in self._whole:
            return given
        if given.high - given.low > _MOST_WHOLE_VALUES and not given.choices:
            raise VerifiedRLError(f"{name!r} is a whole number: give it at most {_MOST_WHOLE_VALUES} values")
        numbers = given.choices or range(int(np.ceil(given.low)), int(np.floor(given.high)) + 1)
        if not numbers or any(number != int(number) for number in numbers):
            raise VerifiedRLError(
                f"{name!r} is a whole number in this environment: give whole numbers in `initial`"
            )
        return Range.parse(name, set(numbers))
