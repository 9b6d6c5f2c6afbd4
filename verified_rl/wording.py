"""Results in plain words, the same in the terminal, the pictures and the report."""

from __future__ import annotations

import math
import re
from collections.abc import Mapping
from decimal import Decimal
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from verified_rl.result import Counterexample, Invariant, Result

_NAMES_SHOWN = 8


def describe(result: Result) -> str:
    # A formula alone does not show the ranges that it cuts.
    starts = [("from", initial_set(result))] if result.initial_formula else []
    return labelled(f"{result.verdict.name}: {result.spec}", starts + facts(result))


def labelled(heading: str, rows: list[tuple[str, str]]) -> str:
    return "\n".join([heading, *(f"  {label:<9}{text}" for label, text in rows)])


def facts(result: Result) -> list[tuple[str, str]]:
    """Labelled lines. One without a label goes on from the one before."""
    rows = [("method", f"{result.method}, {duration(result.seconds)}")]
    if result.counterexample:
        rows += [("start", assignments(result.counterexample.initial))]
        rows += [("run", course(result.counterexample))]
    if result.reason:
        rows += [("reason", result.reason)]
    if progress := partial_proof(result):
        rows += [("proven", progress)]
    if result.invariants and result.verdict == "holds":
        rows += [("using", invariants(result.invariants))]
    run = result.counterexample
    if run and run.replayed and not (run.trap or progress):
        return rows  # a real run that breaks the spec rests on nothing
    return rows + [("" if index else "assumes", line) for index, line in enumerate(result.assumptions)]


def partial_proof(result: Result) -> str:
    """What is proven of a spec that is not proven in full."""
    if result.verdict == "holds":
        return ""
    parts = []
    if result.proven_share > 0:
        parts.append(f"holds from at least {percent(result.proven_share)} of the initial set")
    elif result.verdict == "unknown":
        parts.append("from no part of the initial set yet")
    if result.proven_horizon is not None and result.proven_horizon >= 0:
        parts.append(f"no run breaks it up to step {result.proven_horizon}")
    return "; ".join(parts)


def course(run: Counterexample) -> str:
    last = len(run.states) - 1
    if run.loop is not None:
        ending = f", then repeats from step {run.loop} for ever"
    else:
        ending = ", then stays in a proven trap for ever" if run.trap else ""
    where = "replayed in the real environment" if run.replayed else "run on the model only"
    return f"{counted(last, 'step')}{ending}; {where}"


def invariants(found: tuple[Invariant, ...]) -> str:
    if len(found) > 1:
        return f"{len(found)} invariants"
    return f"a {found[0].kind} invariant, closed after {counted(found[0].steps, 'step')}"


def initial_set(result: Result) -> str:
    def values(name: str, low: float, high: float) -> str:
        if choices := result.initial_choices.get(name):
            return f"{name} in {{{', '.join(f'{each:.6g}' for each in choices)}}}"
        return f"{name} = {low:.6g}" if low == high else f"{name} in [{low:.6g}, {high:.6g}]"

    ranges = ", ".join(values(name, *bounds) for name, bounds in result.initial.items())
    return f"{ranges}, where {result.initial_formula}" if result.initial_formula else ranges


def assignments(values: Mapping[str, float]) -> str:
    shown = [f"{name} = {value:.6g}" for name, value in values.items()]
    rest = f" and {len(shown) - _NAMES_SHOWN} more" if len(shown) > _NAMES_SHOWN else ""
    return ", ".join(shown[:_NAMES_SHOWN]) + rest


def percent(share: float) -> str:
    """Rounded down, since a proven share is a lower bound.

    >>> percent(0.99999), percent(0.29), percent(1.0)
    ('99.9%', '29%', '100%')
    """
    return f"{math.floor(Decimal(str(share)) * 1000) / 10:g}%"


def duration(seconds: float) -> str:
    return f"{seconds:.{3 if seconds < 0.1 else 2 if seconds < 10 else 1}f} s"


def reward(mean: float) -> str:
    """
    >>> reward(-0.326986), reward(-183.14), reward(12345.6)
    ('-0.327', '-183.1', '12,345.6')
    """
    return f"{mean:,.1f}" if abs(mean) >= 100 else f"{mean:.4g}"


def counted(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def printable(text: str) -> str:
    r"""Users' text with its control characters spelled out, so that it cannot steer a terminal.

    >>> print(printable("θ\x1b[2J"))
    θ\x1b[2J
    """
    return "".join(each if each.isprintable() else ascii(each)[1:-1] for each in text)


def one_line(text: str) -> str:
    """A message, even another library's, without line breaks or colours."""
    return printable(re.sub(r"\s*\n\s*", " ", re.sub(r"\x1b\[[\d;]*m", "", text).strip()))
