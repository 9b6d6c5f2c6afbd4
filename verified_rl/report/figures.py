"""Pictures of one result."""

from __future__ import annotations

from verified_rl.report.initial_map import draw_map
from verified_rl.report.style import Picture
from verified_rl.report.tube import draw_tube, panel_names
from verified_rl.result import Result

_TOP, _BOTTOM = 0.9, 0.85
"""Inches for two lines of title and two of legend, and for an axis' name and two lines of caption."""


def tube_figure(result: Result) -> Picture:
    """The proven bounds step by step, with the spec's thresholds and the counterexample."""
    names = panel_names(result)
    figure = Picture(5.2, _height(names))
    draw_tube(figure, figure.grid(1, 1, _TOP, 0.55)[0], result, names)
    figure.announce(result)
    return figure


def map_figure(result: Result) -> Picture:
    """The initial set as proven, violated or open."""
    figure = Picture(5.2, 4.4)
    draw_map(figure.add_subplot(figure.grid(1, 1, _TOP, _BOTTOM)[0]), result)
    figure.announce(result)
    return figure


def overview_figure(result: Result) -> Picture:
    """The map and the tube side by side."""
    names = panel_names(result)
    figure = Picture(10.0, _height(names))
    grid = figure.grid(1, 2, _TOP, _BOTTOM, width_ratios=(4, 5), wspace=0.26)
    draw_map(figure.add_subplot(grid[0]), result)
    draw_tube(figure, grid[1], result, names)
    figure.announce(result)
    return figure


def _height(panels: list[str]) -> float:
    return max(4.4, _TOP + _BOTTOM + 1.1 * len(panels))
