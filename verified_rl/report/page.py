"""A training run as one HTML page, which needs no other file, no network and no script."""

from __future__ import annotations

import base64
import io
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from jinja2 import Environment, PackageLoader, StrictUndefined
from PIL import Image

from verified_rl import wording
from verified_rl.report.history import Round
from verified_rl.report.series import series_of
from verified_rl.report.style import Picture
from verified_rl.report.training_chart import training_figure
from verified_rl.result import Counterexample, Result

_FIRST_STEPS, _LAST_STEPS = 5, 15


@dataclass(frozen=True)
class _Case:
    """A counterexample of the run."""

    round: Round
    name: str
    result: Result


def render_page(
    title: str, rounds: Sequence[Round], pictures: int, progress: Callable[[float], None] = lambda share: None
) -> str:
    """Every counterexample is listed, and at most `pictures` of them are drawn."""
    beaten, best = [None, None, *(each for each in rounds if each.best)][-2:]
    names = list(dict.fromkeys(name for each in rounds for name in each.results))
    rounds_of = {name: [each for each in rounds if name in each.results] for name in names}
    cases = [
        _Case(each, name, result)
        for each in rounds
        for name, result in each.results.items()
        if result.counterexample
    ]
    # Evenly through the run, from the latest back.
    drawn = set(np.linspace(len(cases) - 1, 0, min(pictures, len(cases))).round().astype(int).tolist())
    total, done = len(names) + len(drawn) + (len(best.results) if best else 0), 0

    def embedded(figure: Picture) -> str:
        nonlocal done
        done += 1
        progress(done / total)
        return _data_address(figure)

    templates = Environment(
        loader=PackageLoader("verified_rl.report", "."),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    return templates.get_template("page.html").render(
        title=title,
        rounds=rounds,
        best=best,
        beaten=beaten,
        compared=_compared(rounds, best, beaten),
        remarks={each: _remark(each) for each in rounds},
        specs={name: dict.fromkeys(each.results[name].spec for each in rounds_of[name]) for name in names},
        cases=cases,
        drawn=drawn,
        anchors={(case.round, case.name): index for index, case in enumerate(cases)},
        chart=lambda name: embedded(training_figure(rounds_of[name], name, best)),
        picture=lambda result: embedded(result.plot()),
        columns=_columns,
        shown_steps=_shown_steps,
        wording=wording,
    )


def _compared(rounds: Sequence[Round], best: Round | None, beaten: Round | None) -> dict[Round, str]:
    """The best checkpoint, and those that one might have kept in its place."""
    richest = max(
        (each for each in rounds if each.has_reward), key=lambda each: each.reward or 0, default=None
    )
    roles = {
        "the best": best,
        "the best before it": beaten,
        "the highest reward": richest,
        "the latest": rounds[-1],
    }
    return {
        each: ", ".join(role for role, other in roles.items() if other is each)
        for each in roles.values()
        if each
    }


def _remark(each: Round) -> str:
    if each.error:
        return f"The verifier failed: {each.error}"
    return f"New best. {each.why}" if each.best else ""


def _columns(run: Counterexample) -> dict[str, list[float]]:
    """A lone action has two names, and is shown once."""
    series = series_of(run)
    return {name: values for name, values in series.items() if name[:-3] not in series or name[-3:] != "[0]"}


def _shown_steps(run: Counterexample) -> Iterator[int | None]:
    """The beginning and the end of a long run, with None for the steps between."""
    steps = range(len(run.states))
    if len(steps) <= _FIRST_STEPS + _LAST_STEPS + 1:
        yield from steps
    else:
        yield from (*steps[:_FIRST_STEPS], None, *steps[-_LAST_STEPS:])


def _data_address(figure: Picture) -> str:
    """Plots have few colours, so a palette loses nothing that shows and saves two thirds."""
    packed = io.BytesIO()
    figure.set_dpi(150)
    Image.fromarray(figure.pixels()).quantize(method=Image.Quantize.MEDIANCUT).save(packed, "png")
    return "data:image/png;base64," + base64.b64encode(packed.getvalue()).decode()
