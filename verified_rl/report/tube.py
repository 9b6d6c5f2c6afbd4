"""Draws variables over time: their proven bounds, the spec's thresholds and the counterexample."""

from __future__ import annotations

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.gridspec import SubplotSpec
from matplotlib.ticker import MaxNLocator

from verified_rl.arrays import Floats
from verified_rl.logic.spec import parse
from verified_rl.report.series import series_of
from verified_rl.report.style import COLOURS, INK, PROVEN_FILL, VIOLATED_FILL, dress, legend_above, note
from verified_rl.report.thresholds import names_in, thresholds
from verified_rl.result import Result, Verdict

_USUAL_PANELS = 2
_MOST_PANELS = 6
_LARGEST_DRAWN = 1e100


def panel_names(result: Result) -> list[str]:
    """The variables that the spec names, and others while there is room."""
    known = [name for name in {**result.tube, **series_of(result.counterexample)} if name != "terminated"]
    named = [name for atom in parse(result.spec).atoms for name in names_in(atom) if name in known]
    count = min(max(len(set(named)), _USUAL_PANELS), _MOST_PANELS)
    return list(dict.fromkeys(named + known))[:count]


def draw_tube(figure: Figure, place: SubplotSpec, result: Result, names: list[str]) -> None:
    if not names:
        note(figure.add_subplot(place), "This result has no step-by-step bounds\nand no counterexample.")
        return
    grid = place.subgridspec(len(names), 1, hspace=0.15)
    series = series_of(result.counterexample)
    panels: list[Axes] = []
    legend: dict[str, Artist] = {}
    for row, name in enumerate(names):
        axes = figure.add_subplot(grid[row], sharex=panels[0] if panels else None)
        axes.locator_params("y", nbins=5)
        legend |= _draw_panel(axes, result, name, np.array(series.get(name, ())))
        dress(axes, "step" if name == names[-1] else "", name)
        axes.tick_params(labelbottom=name == names[-1])
        axes.xaxis.set_major_locator(MaxNLocator("auto", integer=True, min_n_ticks=1, steps=(1, 2, 5, 10)))
        panels.append(axes)
    legend_above(panels[0], legend, columns=3 if len(legend) <= 3 else 2)


def _draw_panel(axes: Axes, result: Result, name: str, values: Floats) -> dict[str, Artist]:
    bounds = np.array(result.tube.get(name, ()), dtype=float).reshape(-1, 2)
    shown = np.concatenate([bounds.ravel(), values])
    shown = shown[np.abs(shown) < _LARGEST_DRAWN]
    low, high = (shown.min(), shown.max()) if len(shown) else (0.0, 0.0)
    lines = thresholds(parse(result.spec).atoms, name, low, high)
    low, high = min([low, *lines]), max([high, *lines])
    margin = max(0.08 * (high - low), 1e-9 * abs(high)) if high > low else max(abs(high), 1.0) / 2
    axes.set_ylim(low - margin, high + margin)

    drawn: dict[str, Artist] = {}
    if len(bounds):
        # An unbounded side runs off the picture.
        edges = np.where(np.isnan(bounds), [-np.inf, np.inf], bounds).clip(
            low - 9 * margin, high + 9 * margin
        )
        steps = np.arange(len(bounds))
        label = "proven bounds" if result.verdict is Verdict.HOLDS else "from proven starts"
        drawn[label] = axes.fill_between(
            steps, *edges.T, facecolor=PROVEN_FILL, edgecolor=COLOURS[Verdict.HOLDS], linewidth=0.8
        )
    for line in lines:
        drawn["spec threshold"] = axes.axhline(line, color=INK, linestyle=(0, (4, 3)), linewidth=1)
    if len(values) and (run := result.counterexample):
        red = COLOURS[Verdict.VIOLATED]
        marked = None if len(values) <= 40 else [0, -1]
        (drawn["counterexample"],) = axes.plot(values, "o-", color=red, markersize=3, markevery=marked)
        if run.loop is not None:
            drawn["repeats for ever"] = axes.axvspan(
                run.loop, len(run.states) - 1, color=VIOLATED_FILL, zorder=0
            )
        if run.trap and name in run.trap.box:
            last = len(run.states) - 1
            drawn["trap"] = axes.fill_between(  # the thick edge keeps a narrow trap visible
                [last, 1.1 * last + 0.5], *run.trap.box[name], color=VIOLATED_FILL, linewidth=6, zorder=1
            )
    return drawn
