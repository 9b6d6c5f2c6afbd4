"""Draws what was proven of one spec, against the reward, over a training run."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.ticker import EngFormatter, PercentFormatter

from verified_rl.arrays import Floats
from verified_rl.report.history import Round
from verified_rl.report.style import COLOURS, FAINT_INK, INK, Picture, dress, legend_above, note
from verified_rl.result import Verdict

_MARKERS = {Verdict.HOLDS: "o", Verdict.UNKNOWN: "s", Verdict.VIOLATED: "X"}


def training_figure(rounds: Sequence[Round], name: str, best: Round | None) -> Picture:
    """Each of `rounds` must have a result for the spec `name`."""
    steps = np.array([each.timesteps for each in rounds], dtype=float)
    rewards = np.array([each.reward if each.has_reward else np.nan for each in rounds], dtype=float)
    shares = np.array([each.results[name].proven_share for each in rounds])
    verdicts = np.array([each.results[name].verdict.value for each in rounds])
    chosen = np.array([each is best for each in rounds])

    def scatter(axes: Axes, x: Floats, y: Floats) -> dict[str, Artist]:
        drawn: dict[str, Artist] = {}
        for verdict, marker in _MARKERS.items():
            if (own := verdicts == verdict.value).any():
                size = 7 if len(rounds) < 80 else 4
                (drawn[verdict.value],) = axes.plot(
                    x[own], y[own], marker, color=COLOURS[verdict], markersize=size, markeredgewidth=0
                )
        if chosen.any():
            (drawn["best checkpoint"],) = axes.plot(
                x[chosen], y[chosen], "o", color=INK, fillstyle="none", markersize=13, clip_on=False
            )
        return drawn

    figure = Picture(10.0, 3.9)
    grid = figure.grid(2, 2, 0.35, 0.55, width_ratios=(5, 3), wspace=0.24, hspace=0.12)
    places = {"share": grid[0, 0], "reward": grid[1, 0], "both": grid[:, 1]}
    panels = {key: figure.add_subplot(place) for key, place in places.items()}
    panels["reward"].sharex(panels["share"])
    restarts = np.flatnonzero(np.diff(steps) < 0) + 1  # a resumed run may count from an earlier step
    for key, values in ("share", shares), ("reward", rewards):
        line = np.insert(steps, restarts, np.nan), np.insert(values, restarts, np.nan)
        panels[key].plot(*line, color=FAINT_INK, linewidth=0.9)
    legend_above(panels["share"], scatter(panels["share"], steps, shares), columns=4)
    scatter(panels["reward"], steps, rewards)
    scatter(panels["both"], rewards, shares)

    dress(panels["share"], "", "proven share")
    dress(panels["reward"], "timesteps", "reward")
    dress(panels["both"], "reward", "proven share")
    panels["share"].tick_params(labelbottom=False)
    panels["reward"].xaxis.set_major_formatter(EngFormatter(sep=""))
    panels["reward"].margins(y=0.15)
    panels["both"].locator_params("x", nbins=5)
    for key, room in ("share", 0.14), ("both", 0.06):
        panels[key].set_ylim(-room, 1 + room)
        panels[key].yaxis.set_major_formatter(PercentFormatter(1))
    if np.isnan(rewards).all():
        panels["reward"].set_yticks([])
        note(panels["both"], "No reward was recorded.")
    return figure
