"""Random draws as noise. The same stand-in for a generator serves the trace and the forced replay."""

from __future__ import annotations

import math
import sys
from collections import Counter
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from verified_rl.errors import UnsupportedError
from verified_rl.graph.traced import Traced
from verified_rl.graph.tracer import Tracer
from verified_rl.loop.ranges import Range

_MOST_CHOICES = 1000
_UNIT = Range(0.0, math.nextafter(1.0, 0.0))


class Draw(NamedTuple):
    """One random number: the line that draws it, how many that line has drawn before, and its values."""

    file: str
    line: int
    ordinal: int
    values: Range
    gaussian: bool = False
    """If so, `values` is the mean give or take one standard deviation."""


class Source:
    """Where a `Generator` gets its numbers from, during one step or reset."""

    def __init__(self, value_of: Callable[[Draw, bool], Any], tracer: Tracer | None = None) -> None:
        self.value_of, self.tracer = value_of, tracer
        self.counts: Counter[tuple[str, int]] = Counter()

    def knows(self, draw: Draw) -> bool:
        return True

    def next(self, values: Range, gaussian: bool = False) -> Draw:
        frame: Any = sys._getframe(1)
        while frame.f_globals.get("__name__", "").startswith("verified_rl.tracing"):
            frame = frame.f_back
        site = frame.f_code.co_filename, frame.f_lineno
        self.counts[site] += 1
        return Draw(*site, self.counts[site], values, gaussian)


class Generator:
    """The bounded draws of NumPy's `Generator`. `forced` tells the source whether a replay can set them."""

    def __init__(self, source: Source, forced: bool = True) -> None:
        self._source, self._forced = source, forced

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        raise self._refusal(
            f"draws by {name} cannot be traced; use uniform, integers, choice, binomial or normal"
        )

    def random(self, size: Any = None, dtype: Any = np.float64) -> Any:
        return self._each(lambda: self._take(self._source.next(_UNIT)), size, dtype)

    def uniform(self, low: Any = 0.0, high: Any = 1.0, size: Any = None) -> Any:
        return self._each(self._between, size, np.float64, low, high)

    def triangular(self, left: Any, mode: Any, right: Any, size: Any = None) -> Any:
        return self._each(lambda low, _, high: self._between(low, high), size, np.float64, left, mode, right)

    def beta(self, a: Any, b: Any, size: Any = None) -> Any:
        return self._each(lambda *_: self._between(0.0, 1.0), size, np.float64, a, b)

    def binomial(self, n: Any, p: Any, size: Any = None) -> Any:
        def one(trials: Any, chance: Any) -> Any:
            if isinstance(trials, Traced) or trials > _MOST_CHOICES:
                raise self._refusal(f"binomial needs a constant number of trials, at most {_MOST_CHOICES}")
            return 0.0 if chance <= 0 else trials if chance >= 1 else self._among(range(int(trials) + 1))

        return self._each(one, size, np.int64, n, p)

    def normal(self, loc: Any = 0.0, scale: Any = 1.0, size: Any = None) -> Any:
        return self._each(self._around, size, np.float64, loc, scale)

    def standard_normal(self, size: Any = None) -> Any:
        return self.normal(size=size)

    def integers(
        self, low: Any, high: Any = None, size: Any = None, dtype: Any = np.int64, endpoint: bool = False
    ) -> Any:
        def one(first: Any, end: Any) -> Any:
            if isinstance(first, Traced) or isinstance(end, Traced) or end - first > _MOST_CHOICES:
                raise self._refusal(f"integers needs constant bounds, at most {_MOST_CHOICES} apart")
            return self._among(range(int(first), int(end) + endpoint))

        return self._each(one, size, dtype, *((0, low) if high is None else (low, high)), python=False)

    def choice(self, a: Any, size: Any = None, replace: bool = True, p: Any = None) -> Any:
        if not replace and size not in (None, 1):
            raise self._refusal("choice without replacement cannot be traced")
        count = len(a) if np.ndim(a) else int(a)
        places = [place for place in range(count) if p is None or p[place] > 0]
        index = self._each(lambda: self._among(places), size, np.int64)
        return np.take(a, index, axis=0) if np.ndim(a) else index

    def _between(self, low: Any, high: Any) -> Any:
        return self._shifted(low, high - low, (low, high), False)

    def _around(self, mean: Any, spread: Any) -> Any:
        return self._shifted(mean, spread, (mean - spread, mean + spread), True)

    def _shifted(self, offset: Any, scale: Any, ends: tuple[Any, Any], gaussian: bool) -> Any:
        """The draw itself if its range is constant; else a standard draw, scaled as NumPy scales it."""
        draw = self._source.next(Range(-1.0, 1.0) if gaussian else _UNIT, gaussian)
        if not any(isinstance(end, Traced) for end in ends):
            direct = draw._replace(values=Range(float(min(ends)), float(max(ends))))
            if ends[0] == ends[1]:
                return ends[0]
            if self._source.knows(direct):
                return self._take(direct)
        return offset + scale * self._take(draw)

    def _among(self, numbers: Any) -> Any:
        values = Range.parse("a draw", set(numbers))
        return self._take(self._source.next(values)) if values.choices else values.low

    def _take(self, draw: Draw) -> Any:
        return self._source.value_of(draw, self._forced)

    def _each(
        self, one: Callable[..., Any], size: Any, dtype: Any, *parameters: Any, python: bool = True
    ) -> Any:
        tracer = self._source.tracer
        lift: Any = tracer.lift if tracer else np.asarray
        arrays = [lift(each).astype(np.float64) for each in parameters]
        shape = (
            np.broadcast_shapes(*(each.shape for each in arrays)) if size is None else np.empty(size).shape
        )
        columns = [np.broadcast_to(each, shape).flatten() for each in arrays]
        values = lift([one(*(column[i] for column in columns)) for i in range(math.prod(shape))]).reshape(
            shape
        )
        if tracer and np.dtype(dtype).kind != "f":
            values = tracer.values(values.slots, dtype)  # whole already, so no rounding
        values = values.astype(dtype)
        return values if shape else values.item() if python else values[()]

    def _refusal(self, reason: str) -> UnsupportedError:
        return self._source.tracer.refuse(reason) if self._source.tracer else UnsupportedError(reason)


class LegacyGenerator(Generator):
    """`np.random` and `RandomState`."""

    def rand(self, *shape: int) -> Any:
        return self.random(shape or None)

    def randn(self, *shape: int) -> Any:
        return self.normal(size=shape or None)

    def randint(self, low: Any, high: Any = None, size: Any = None) -> Any:
        values = self.integers(low, high, size)
        return values if np.ndim(values) else values.item()

    def default_rng(self, seed: Any = None) -> Generator:
        return Generator(self._source, False)

    def RandomState(self, seed: Any = None) -> Generator:
        return LegacyGenerator(self._source, False)

    def seed(self, seed: Any = None) -> None:
        """Every draw is covered, whatever the seed."""


class PythonGenerator(LegacyGenerator):
    """The standard library's `random`."""

    def randint(self, low: Any, high: Any = None, size: Any = None) -> Any:
        return super().randint(low, high + 1)

    def choice(self, a: Any, size: Any = None, replace: bool = True, p: Any = None) -> Any:
        return a[super().randint(len(a))]

    def randrange(self, start: Any, stop: Any = None, step: int = 1) -> Any:
        numbers = range(start) if stop is None else range(start, stop, step)
        return numbers.start + numbers.step * super().randint(len(numbers))

    def triangular(self, low: Any = 0.0, high: Any = 1.0, mode: Any = None, size: Any = None) -> Any:  # type: ignore[override]
        return self.uniform(low, high)

    def gauss(self, mu: Any = 0.0, sigma: Any = 1.0) -> Any:
        return self.normal(mu, sigma)
