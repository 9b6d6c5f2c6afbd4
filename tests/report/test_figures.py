import math
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest
from matplotlib.colors import to_rgb

from tests.report.samples import HOLDS, RUN, UNKNOWN, VIOLATED
from verified_rl import Verdict
from verified_rl.logic.spec import parse
from verified_rl.report.figures import map_figure, tube_figure
from verified_rl.report.projection import project
from verified_rl.report.style import OPEN_FILL, PROVEN_FILL, VIOLATED_FILL
from verified_rl.report.thresholds import thresholds
from verified_rl.result import Cell, Invariant


def colour_at(figure, x, y):
    pixels = figure.pixels()
    column, row = figure.axes[0].transData.transform((x, y)).astype(int)
    return tuple(pixels[-row, column] / 255)


def test_the_map_colours_each_cell_by_its_verdict():
    figure = map_figure(VIOLATED)
    for point, fill in {(0.25, 0.5): PROVEN_FILL, (0.75, -0.5): OPEN_FILL, (0.6, 0.3): VIOLATED_FILL}.items():
        assert colour_at(figure, *point) == pytest.approx(to_rgb(fill), abs=0.01)
    assert figure.axes[0].lines[0].get_xydata().tolist() == [[0.9, 0.8]]


def test_what_the_initial_formula_excludes_is_not_painted_as_proven():
    figure = map_figure(replace(HOLDS, initial_formula="x + v <= 1"))
    assert colour_at(figure, 0.2, 0.2) == pytest.approx(to_rgb(PROVEN_FILL), abs=0.01)
    assert colour_at(figure, 0.8, 0.8) == (1, 1, 1)


def test_nothing_is_painted_between_choices():
    cells = Cell({"v": (-1.0, -1.0)}, Verdict.HOLDS), Cell({"v": (1.0, 1.0)}, Verdict.UNKNOWN)
    flat = project(replace(UNKNOWN, initial_choices={"v": (-1.0, 1.0)}, cells=cells))
    assert (flat.names, flat.hidden, flat.share.tolist()) == (["x"], ["v"], [0.5])


def test_the_tube_shows_the_bounds_the_threshold_and_the_run():
    figure = tube_figure(VIOLATED)
    *limits, run = figure.axes[0].lines
    assert [line.get_ydata()[0] for line in limits] == pytest.approx([-2, 2])
    assert list(run.get_ydata()) == [0.9, 1.7, 2.5]
    assert colour_at(figure, 1, 0.25) == pytest.approx(to_rgb(PROVEN_FILL), abs=0.01)
    assert colour_at(figure, 1, 0.8) == (1, 1, 1)


def test_a_point_is_proven_only_if_it_is_for_every_hidden_value():
    rng = np.random.default_rng(0)
    boxes = [dict.fromkeys("abc", (0.0, 1.0))]
    for _ in range(30):
        box, name = boxes.pop(rng.integers(len(boxes))), rng.choice(list("abc"))
        low, high = box[name]
        boxes += [box | {name: (low, (low + high) / 2)}, box | {name: ((low + high) / 2, high)}]
    cells = tuple(Cell(box, Verdict.HOLDS if rng.random() < 0.8 else Verdict.UNKNOWN) for box in boxes)
    flat = project(replace(UNKNOWN, initial=dict.fromkeys("abc", (0.0, 1.0)), cells=cells))
    assert 0 < flat.proven.mean() < 1
    for point in rng.random((300, 2)):
        over = [
            c
            for c in cells
            if all(c.box[n][0] < x < c.box[n][1] for n, x in zip(flat.names, point, strict=True))
        ]
        tile = tuple(edges.searchsorted(x) - 1 for edges, x in zip(flat.edges, point, strict=True))
        assert flat.proven[tile] == all(cell.verdict is Verdict.HOLDS for cell in over)


@pytest.mark.parametrize(
    ("spec", "expected"),
    [
        ("cos(x) >= 0.5", [-math.pi / 3, math.pi / 3]),
        ("2 * x < 1", [0.5]),
        ("x + v < 1", []),
        ("x < 1e9", []),
    ],
)
def test_thresholds(spec, expected):
    assert thresholds(parse(spec).atoms, "x", -0.2, 0.2) == pytest.approx(expected)


AWKWARD = {
    "nothing known": replace(UNKNOWN, initial={}),
    "one start": replace(HOLDS, initial={"x": (0.5, 0.5)}),
    "one dimension": replace(VIOLATED, initial={"x": (0.0, 1.0)}),
    "unbounded": replace(HOLDS, tube={"x": [(0.0, 1.0), (-math.inf, 1e308), (math.nan, math.nan)]}),
    "only choices": replace(HOLDS, initial={"x": (0.0, 1.0)}, initial_choices={"x": (0.0, 1.0)}),
    "formula elsewhere": replace(HOLDS, initial_formula="x + memory[0] < 1"),
    "lasso": replace(VIOLATED, counterexample=replace(RUN, loop=1)),
    "trap": replace(VIOLATED, counterexample=replace(RUN, trap=Invariant({"x": (2.0, 3.0)}, 1))),
    "agents": replace(
        VIOLATED, spec="G a.action < 1", counterexample=replace(RUN, actions=[{"a": 1, "b": [0, 1]}])
    ),
}


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("result", AWKWARD.values(), ids=AWKWARD)
def test_awkward_results_are_drawn(result):
    assert result.plot()._repr_png_().startswith(b"\x89PNG")


def test_plotting_leaves_pyplot_alone():
    program = "import sys; from tests.report.samples import HOLDS; HOLDS.plot(); print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True).stdout.split()
    assert "matplotlib" in loaded
    assert {"matplotlib.pyplot", "torch"}.isdisjoint(loaded)
