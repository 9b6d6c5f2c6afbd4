"""Writes a round to SB3's logger."""

from __future__ import annotations

import math
import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from stable_baselines3.common.logger import HumanOutputFormat, Image, Logger, TensorBoardOutputFormat
from verified_rl.callbacks.ranking import Standing

from verified_rl.result import Result, Verdict

_NUMBERS = {Verdict.HOLDS: 1, Verdict.UNKNOWN: 0, Verdict.VIOLATED: -1}
_ALL_BUT_TENSORBOARD = ("stdout", "log", "json", "csv")
_INDENT = 3
_MOST_SHOWN = 4


def key_for(name: str, value: str) -> str:
    """SB3's CSV writer does not quote its header, so what would break it is escaped.

    >>> key_for("G[0,9]", "verdict")
    'verify/G[0%2C9]/verdict'
    """
    escaped = re.sub(r'[,"\r\n]', lambda match: f"%{ord(match[0]):02X}", name)
    return f"verify/{escaped}/{value}"


def summary(standing: Standing, is_best: bool, is_final: bool) -> str:
    """A line for each spec."""
    moment = f"{standing.timesteps:>9,} steps{' (final)' * is_final}"
    reward = "" if standing.reward is None else f", reward {standing.reward:.4g}"
    return "\n".join(
        f"{moment}{reward}: {name if name.isprintable() else repr(name)} "
        f"{_outcome(result)}{' (new best)' * is_best}"
        for name, result in standing.results.items()
    )


def _outcome(result: Result) -> str:
    if result.verdict is Verdict.HOLDS:
        return f"holds, in {result.seconds:.2f} s"
    found = f"is {result.verdict.value}"
    if result.counterexample:
        start = [f"{name}={value:.3g}" for name, value in result.counterexample.initial.items()]
        found += f" from {', '.join(start[:_MOST_SHOWN])}{', ...' * (len(start) > _MOST_SHOWN)}"
    return f"{found}; {math.floor(100 * result.proven_share)} % proven, in {result.seconds:.2f} s"


def show_values(logger: Logger, standing: Standing, others: Mapping[str, float]) -> None:
    with _own_row(logger, standing.timesteps or 0):
        for name, result in standing.results.items():
            logger.record(key_for(name, "verdict"), _NUMBERS[result.verdict])
            logger.record(key_for(name, "proven_share"), float(result.proven_share))
            logger.record(key_for(name, "seconds"), float(result.seconds))
            logger.record(key_for(name, "counterexamples"), int(result.counterexample is not None))
        if standing.reward is not None:
            logger.record("verify/mean_reward", standing.reward)
        for key, value in others.items():
            logger.record(key, value)
        logger.record("time/total_timesteps", standing.timesteps, exclude="tensorboard")


def show_pictures(logger: Logger, standing: Standing) -> None:
    """They go straight to TensorBoard: other writers would refuse them, or write an empty row."""
    for board in logger.output_formats:
        if isinstance(board, TensorBoardOutputFormat):
            pictures = {
                key_for(name, kind): picture
                for name, result in standing.results.items()
                for kind, picture in _pictures(result).items()
            }
            board.write(pictures, dict.fromkeys(pictures, _ALL_BUT_TENSORBOARD), standing.timesteps or 0)


def _pictures(result: Result) -> dict[str, Image]:
    from verified_rl.report.figures import map_figure, tube_figure  # Matplotlib is slow to import

    figures = {"tube": tube_figure(result), "initial_set": map_figure(result)}
    return {kind: Image(figure.pixels(), "HWC") for kind, figure in figures.items()}


@contextmanager
def _own_row(logger: Logger, timesteps: int) -> Iterator[None]:
    """Dump what the block records at `timesteps`, while the algorithm's own values wait for theirs."""
    tables: list[dict[str, Any]] = [logger.name_to_value, logger.name_to_count, logger.name_to_excluded]
    waiting = [dict(table) for table in tables]
    widths = {each: each.max_length for each in logger.output_formats if isinstance(each, HumanOutputFormat)}
    try:
        for table in tables:
            table.clear()
        yield
        # Two keys that are cut to the same text would raise.
        longest = max(len(key.partition("/")[2]) for key in logger.name_to_value) + _INDENT
        for output, width in widths.items():
            output.max_length = max(width, longest)
        logger.dump(timesteps)
    finally:
        for output, width in widths.items():
            output.max_length = width
        for table, values in zip(tables, waiting, strict=True):
            table.clear()
            table.update(values)
