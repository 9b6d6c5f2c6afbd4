"""Draws enclosures: each one's pieces, and beside them its error."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from verified_rl.milp.abstraction import CurveEnclosure, ProductEnclosure
from verified_rl.report.style import INK, PROVEN_FILL, Picture, dress


def enclosures_figure(enclosures: Sequence[CurveEnclosure | ProductEnclosure]) -> Figure:
    figure = Picture(9, 2.3 * len(enclosures))
    figure.set_layout_engine("constrained")
    rows = figure.subplots(len(enclosures), 2, squeeze=False)
    for enclosure, (shape, error) in zip(enclosures, rows, strict=True):
        shape.set_title(f"step {enclosure.step}: {enclosure}", loc="left", color=INK, fontsize=9)
        for axes in shape, error:
            axes.locator_params(axis="x", nbins=5)
        if isinstance(enclosure, CurveEnclosure):
            _draw_curve(enclosure, shape, error)
        else:
            _draw_product(enclosure, shape, error)
    return figure


def _draw_curve(enclosure: CurveEnclosure, shape: Axes, error: Axes) -> None:
    each = max(5, 400 // len(enclosure.pieces))
    x = np.concatenate([np.linspace(np.nextafter(p.low, p.high), p.high, each) for p in enclosure.pieces])
    lower, exact, upper = enclosure.lower(x), enclosure.exact(x), enclosure.upper(x)
    shape.fill_between(x, lower, upper, color=PROVEN_FILL)
    shape.plot(x, exact, color=INK, linewidth=1)
    cuts = [piece.low for piece in enclosure.pieces] + [enclosure.high]
    shape.plot(cuts, enclosure.exact(cuts), "|", color=INK)
    error.fill_between(x, lower - exact, upper - exact, color=PROVEN_FILL)
    error.axhline(0, color=INK, linewidth=1)
    dress(shape, "x", f"{enclosure.name}(x)")
    dress(error, "x", f"bounds less {enclosure.name}(x)")


def _draw_product(enclosure: ProductEnclosure, shape: Axes, error: Axes) -> None:
    x, y = np.meshgrid(*np.linspace(enclosure.low, enclosure.high, 200).T)
    lower, upper = enclosure.lower(x, y), enclosure.upper(x, y)
    for axes, values, label in (
        (shape, upper, "upper bound"),
        (error, upper - lower, "upper less lower bound"),
    ):
        colours = axes.pcolormesh(x, y, values, cmap="Greens", rasterized=True)
        axes.figure.colorbar(colours, ax=axes, label=label)
        dress(axes, "x", "y")
