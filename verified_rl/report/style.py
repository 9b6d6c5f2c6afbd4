"""The look that all pictures share. Nothing here touches pyplot or Matplotlib's global settings."""

from __future__ import annotations

import io
import textwrap
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.gridspec import GridSpec

from verified_rl.result import Result, Verdict

COLOURS = {Verdict.HOLDS: "#12805c", Verdict.VIOLATED: "#c93c20", Verdict.UNKNOWN: "#9a6a00"}
PROVEN_FILL = "#79c9ab"
VIOLATED_FILL = "#f4b3a3"
OPEN_FILL = "#e9ebee"
INK = "#22272e"
FAINT_INK = "#69727d"
LITERAL: dict[str, Any] = {"parse_math": False, "usetex": False}
"""Keeps users' text from being read as mathematics."""


class Picture(Figure):
    """A figure that a notebook shows even though pyplot has never heard of it."""

    def __init__(self, width: float, height: float) -> None:
        super().__init__(figsize=(width, height), facecolor="white")
        self.set_layout_engine("none")
        FigureCanvasAgg(self)

    def grid(self, rows: int, columns: int, top: float, bottom: float, **spacing: Any) -> GridSpec:
        """With fixed margins, in inches. Matplotlib's own layout draws twice, while training waits."""
        width, height = self.get_size_inches()
        sides = {"left": 0.85 / width, "right": 1 - 0.25 / width}
        return self.add_gridspec(
            rows, columns, top=1 - top / height, bottom=bottom / height, **sides, **spacing
        )

    def pixels(self) -> Any:
        """Rows, columns, and red, green and blue as bytes."""
        canvas = FigureCanvasAgg(self)
        canvas.draw()
        return np.array(canvas.buffer_rgba())[..., :3]

    def png(self, dpi: int = 110) -> bytes:
        buffer = io.BytesIO()
        self.savefig(buffer, format="png", dpi=dpi)
        return buffer.getvalue()

    def _repr_png_(self) -> bytes:
        return self.png()

    def announce(self, result: Result) -> None:
        lines = textwrap.wrap(
            f"{result.verdict.name}: {result.spec}",
            int(self.get_figwidth() * 9.5),
            max_lines=2,
            placeholder=" …",
        )
        top = 1 - 0.1 / self.get_figheight()
        self.suptitle(
            "\n".join(lines), y=top, color=COLOURS[result.verdict], fontsize=11, weight="bold", **LITERAL
        )


def dress(axes: Axes, x_label: str = "", y_label: str = "") -> None:
    axes.set_facecolor("white")
    axes.spines[["top", "right"]].set_visible(False)
    axes.spines[["left", "bottom"]].set_color(FAINT_INK)
    axes.tick_params(colors=FAINT_INK, labelsize=8.5)
    axes.set_title("", y=1)  # a title with a place of its own saves measuring every label
    axes.set_xlabel(_shortened(x_label), color=INK, fontsize=9.5, **LITERAL)
    axes.set_ylabel(_shortened(y_label), color=INK, fontsize=9.5, **LITERAL)


def legend_above(axes: Axes, entries: dict[str, Artist], columns: int = 3) -> None:
    if entries:
        axes.legend(
            entries.values(),
            entries,
            loc="lower left",
            bbox_to_anchor=(0, 1),
            ncols=columns,
            frameon=False,
            fontsize=8.5,
            labelcolor=INK,
            borderaxespad=0.1,
            handlelength=1.4,
            handletextpad=0.5,
            columnspacing=1.1,
        )


def note(axes: Axes, text: str) -> None:
    """Words in place of a plot."""
    axes.set_axis_off()
    axes.text(0.5, 0.5, text, ha="center", va="center", color=FAINT_INK, transform=axes.transAxes, **LITERAL)


def _shortened(label: str, length: int = 60) -> str:
    return "\n".join(line if len(line) <= length else line[: length - 1] + "…" for line in label.split("\n"))
