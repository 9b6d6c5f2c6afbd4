"""Draws the initial set as proven, violated or open."""

from __future__ import annotations

import textwrap
from contextlib import suppress

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.colors import to_rgb
from matplotlib.patches import Patch

from verified_rl.errors import SpecError
from verified_rl.logic.spec import parse
from verified_rl.report.projection import Projection, project
from verified_rl.report.style import COLOURS, OPEN_FILL, PROVEN_FILL, VIOLATED_FILL, dress, legend_above
from verified_rl.result import Result, Verdict
from verified_rl.wording import assignments, counted, percent

PARTLY_PROVEN_FILL = "#a9c4e8"
"""Blue, not a paler green, which could pass for proven."""
_FORMULA_SAMPLES = 400


def draw_map(axes: Axes, result: Result) -> None:
    flat = project(result)
    legend = _paint(axes, flat)
    _blank_excluded(axes, result, flat)
    if run := result.counterexample:
        start = [run.initial[name] for name in flat.names] + [0.5, 0.5]
        (legend["counterexample"],) = axes.plot(
            *start[:2],
            "X",
            color=COLOURS[Verdict.VIOLATED],
            markersize=11,
            markeredgecolor="white",
            clip_on=False,
        )
    labels = [f"initial {name}" for name in flat.names] + ["", ""]
    lines = textwrap.wrap("; ".join(_caption(result, flat)), 56, max_lines=2, placeholder=" …")
    dress(axes, "\n".join([labels[0], *lines]).strip(), labels[1])
    for axis in (axes.xaxis, axes.yaxis)[len(flat.names) :]:
        axis.set_ticks([])
    if len(flat.names) < 2:
        axes.set_box_aspect(0.2)
        axes.spines["left"].set_visible(False)
    axes.locator_params("both" if len(flat.names) == 2 else "x", nbins=6)
    legend_above(axes, legend, columns=3 if len(legend) <= 3 else 2)


def _paint(axes: Axes, flat: Projection) -> dict[str, Artist]:
    violated = flat.violated & (flat.share == 0)
    layers = {
        "proven": (flat.proven, PROVEN_FILL),
        "partly proven": (~flat.proven & (flat.share > 0), PARTLY_PROVEN_FILL),
        "cell with a violation": (violated, VIOLATED_FILL),
        "open": (~violated & (flat.share == 0), OPEN_FILL),
    }
    x_edges, y_edges = [*flat.edges, np.array([0.0, 1.0]), np.array([0.0, 1.0])][:2]
    shape = (len(x_edges) - 1, len(y_edges) - 1)
    colours = np.zeros((*shape, 3))
    for tiles, fill in layers.values():
        colours[np.reshape(tiles, shape)] = to_rgb(fill)
    axes.pcolormesh(x_edges, y_edges, colours.swapaxes(0, 1), rasterized=True)
    return {label: Patch(color=fill) for label, (tiles, fill) in layers.items() if tiles.any()}


def _blank_excluded(axes: Axes, result: Result, flat: Projection) -> None:
    """Where the initial formula speaks of nothing but what is drawn, leave white what it excludes."""
    if not result.initial_formula or not flat.names:
        return
    lines = [np.linspace(edges[0], edges[-1], _FORMULA_SAMPLES) for edges in flat.edges]
    x, y = np.meshgrid(lines[0], lines[1] if len(lines) > 1 else np.array([0.0, 1.0]))
    values = {name: np.full_like(x, low) for name, (low, high) in result.initial.items() if low == high}
    with suppress(SpecError):
        admitted = parse(result.initial_formula).admits(values | dict(zip(flat.names, (x, y), strict=False)))
        axes.contourf(x, y, np.broadcast_to(admitted, x.shape).astype(float), (-1, 0.5), colors="white")


def _caption(result: Result, flat: Projection) -> list[str]:
    if not flat.names and not flat.hidden:
        return [f"the one start: {assignments({name: low for name, (low, _) in result.initial.items()})}"]
    is_partial = result.verdict is not Verdict.HOLDS and result.proven_share > 0
    lines = [f"at least {percent(result.proven_share)} proven"] if is_partial else []
    if result.initial_formula:
        lines.append(f"only where {result.initial_formula}")
    if flat.hidden:
        others = (
            " and ".join(flat.hidden)
            if len(flat.hidden) <= 2
            else counted(len(flat.hidden), "other variable")
        )
        lines.append(f"each point covers all values of {others}")
    return lines
