"""The piecewise-linear enclosures that the MILP starts from, for users to read and plot."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from verified_rl.arrays import Floats
from verified_rl.errors import VerifiedRLError
from verified_rl.logic.spec import parse
from verified_rl.loop.system import System
from verified_rl.milp.model import OutOfBudget
from verified_rl.milp.pieces import Curve, Piece
from verified_rl.milp.smooth import EnclosedCurve, EnclosedProduct
from verified_rl.milp.unrolling import MOST_STEPS, Unrolling
from verified_rl.search.budget import Budget
from verified_rl.search.problem import Problem

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_LISTED = 30


@dataclass(frozen=True)
class CurveEnclosure:
    """`lower(x) <= exact(x) <= upper(x)` for every x from `low` to `high`. Elsewhere they are NaN."""

    step: int
    curve: Curve
    pieces: tuple[Piece, ...]

    def __repr__(self) -> str:
        count = len(self.pieces)
        span = f"[{self.low:.4g}, {self.high:.4g}]"
        return f"{self.name} on {span}: {count} piece{'s' * (count > 1)}, gap {self.gap:.2g}"

    @property
    def name(self) -> str:
        return self.curve.name

    @property
    def low(self) -> float:
        return self.pieces[0].low

    @property
    def high(self) -> float:
        return self.pieces[-1].high

    @property
    def gap(self) -> float:
        return max(piece.gap for piece in self.pieces)

    def exact(self, x: ArrayLike) -> Floats:
        return self.curve.function(np.asarray(x, dtype=np.float64))

    def lower(self, x: ArrayLike) -> Floats:
        return self._chords(x, [piece.below for piece in self.pieces])

    def upper(self, x: ArrayLike) -> Floats:
        return self._chords(x, [piece.above for piece in self.pieces])

    def _chords(self, x: ArrayLike, shifts: list[float]) -> Floats:
        at = np.asarray(x, dtype=np.float64)
        cuts = np.array([*(piece.low for piece in self.pieces), self.high])
        values = [*(piece.first for piece in self.pieces), self.pieces[-1].last]
        return np.interp(at, cuts, values, np.nan, np.nan) + np.take(shifts, np.searchsorted(cuts[1:-1], at))


@dataclass(frozen=True)
class ProductEnclosure:
    """`lower(x, y) <= x * y <= upper(x, y)` from the corner `low` to the corner `high`, up to rounding."""

    step: int
    low: tuple[float, float]
    high: tuple[float, float]
    squares: tuple[CurveEnclosure, ...]
    """Of half the sum and half the difference of the factors, each scaled to [-1, 1]. Empty if the four
    planes of McCormick's envelope are close enough."""
    name = "product"

    def __repr__(self) -> str:
        box = " x ".join(f"[{low:.4g}, {high:.4g}]" for low, high in zip(self.low, self.high, strict=True))
        shape = f"{len(self.pieces)} pieces" if self.squares else "4 planes"
        return f"product on {box}: {shape}, gap {self.gap:.2g}"

    @property
    def pieces(self) -> tuple[Piece, ...]:
        return tuple(piece for square in self.squares for piece in square.pieces)

    @property
    def gap(self) -> float:
        scale = np.prod(np.subtract(self.high, self.low) / 2)
        return float(scale * (sum(square.gap for square in self.squares) if self.squares else 2))

    def lower(self, x: ArrayLike, y: ArrayLike) -> Floats:
        return self._bounds(x, y)[0]

    def upper(self, x: ArrayLike, y: ArrayLike) -> Floats:
        return self._bounds(x, y)[1]

    def _bounds(self, x: ArrayLike, y: ArrayLike) -> tuple[Floats, Floats]:
        low, high = np.array(self.low), np.array(self.high)
        points = np.stack(np.broadcast_arrays(x, y), axis=-1).astype(np.float64)
        points[(points < low) | (points > high)] = np.nan
        centre, reach = (low + high) / 2, (high - low) / 2
        p, q = np.moveaxis(np.clip((points - centre) / reach, -1, 1), -1, 0)
        below, above = np.abs(p + q) - 1, 1 - np.abs(p - q)
        if self.squares:
            plus, minus = self.squares
            below = np.maximum(below, plus.lower((p + q) / 2) - minus.upper((p - q) / 2))
            above = np.minimum(above, plus.upper((p + q) / 2) - minus.lower((p - q) / 2))
        tangent = points @ centre[::-1] - centre.prod()
        return tangent + reach.prod() * below, tangent + reach.prod() * above


class Abstraction:
    """The enclosures of every smooth operation in a system's first `steps` steps, at its plant's precision.

    Each covers the range that intervals give its argument. A search refines them where it needs to.
    """

    def __init__(self, system: System, steps: int = 1) -> None:
        if not isinstance(steps, int | np.integer) or isinstance(steps, bool) or not 1 <= steps <= MOST_STEPS:
            raise VerifiedRLError(f"steps is {steps!r}: give a whole number from 1 to {MOST_STEPS:,}")
        self.precision = system.plant.precision
        self.enclosures: list[CurveEnclosure | ProductEnclosure] = []
        path = Unrolling(Problem.pose(system, parse("true")), Budget())
        for step in range(steps):
            try:
                state = path.state(step + 1)
            except OutOfBudget as error:
                raise VerifiedRLError(f"{error}: ask for fewer steps, or a coarser precision") from None
            for name, value in zip(system.state_names, state, strict=True):
                if value.undefined.low:
                    raise VerifiedRLError(
                        f"{name!r} has no finite bound at step {step + 1}: narrow the initial set, "
                        "or ask for fewer steps"
                    )
            new = path.operations.enclosures[len(self.enclosures) :]
            self.enclosures += [
                _of_curve(step, x) if isinstance(x, EnclosedCurve) else _of_product(step, x) for x in new
            ]

    def __repr__(self) -> str:
        if not self.enclosures:
            return "no enclosures: these steps are piecewise linear, and are encoded exactly"
        count = len(self.enclosures)
        lines = [f"{count} enclosure{'s' * (count > 1)}, largest gap {self.gap:.2g}"]
        lines += [f"  step {each.step}: {each}" for each in self.enclosures[:_MOST_LISTED]]
        return "\n".join(lines + [f"  and {count - _MOST_LISTED} more"] * (count > _MOST_LISTED))

    @property
    def gap(self) -> float:
        """The largest distance between any upper and lower bound."""
        return max((each.gap for each in self.enclosures), default=0.0)

    def plot(self, most: int = 6) -> Figure:
        """The pieces and the errors of the `most` enclosures with the largest gaps, curves first."""
        from verified_rl.milp.plot import enclosures_figure  # Matplotlib is slow to import

        if not isinstance(most, int) or most < 1:
            raise VerifiedRLError(f"most is {most!r}: give the number of enclosures to draw, at least 1")
        if not self.enclosures:
            raise VerifiedRLError("there is nothing to plot: these steps have no smooth operation")
        ranked = sorted(self.enclosures, key=lambda each: (isinstance(each, ProductEnclosure), -each.gap))
        return enclosures_figure(ranked[:most])


def _of_curve(step: int, enclosed: EnclosedCurve) -> CurveEnclosure:
    return CurveEnclosure(step, enclosed.curve, tuple(enclosed.pieces))


def _of_product(step: int, enclosed: EnclosedProduct) -> ProductEnclosure:
    squares = tuple(_of_curve(step, square) for square in enclosed.squares)
    return ProductEnclosure(step, enclosed.low, enclosed.high, squares)
