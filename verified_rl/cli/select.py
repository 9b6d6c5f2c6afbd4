"""`verified-rl select`"""

from __future__ import annotations

from argparse import Namespace
from collections.abc import Sequence
from pathlib import Path

from verified_rl.callbacks.ranking import Ranking, Standing
from verified_rl.cli.environment import make_environment
from verified_rl.cli.kernels import load_kernels
from verified_rl.cli.outcome import Outcome, Status, as_json
from verified_rl.cli.settings import Settings
from verified_rl.cli.terminal import progress_bar, table
from verified_rl.errors import VerifiedRLError
from verified_rl.result import Result, Verdict
from verified_rl.wording import one_line, percent, reward


def run(arguments: Namespace) -> Outcome:
    settings = Settings.of(arguments)
    settings.check_question()
    ranking = Ranking(settings.specs, settings.priorities)
    if not (given := arguments.checkpoints):
        raise VerifiedRLError("there is no checkpoint: give a folder of .zip files")
    with progress_bar("loading"):
        env = make_environment(settings)
    load_kernels()
    with progress_bar("verifying checkpoints") as advance:
        from verified_rl.callbacks.selection import rank_checkpoints

        standings = rank_checkpoints(
            given[0] if len(given) == 1 and not Path(given[0]).is_file() else given,
            env,
            settings.specs,
            priorities=settings.priorities,
            n_eval_episodes=settings.episodes,
            vecnormalize=settings.vecnormalize,
            progress=lambda done, total: advance(done / total),
            share_budget=settings.share_work(wanted=True) or 0,
            **settings.loop,
            **settings.search,
        )
    status = Status.of([result.verdict for result in standings[0].results.values()])
    if arguments.json:
        return Outcome(as_json([standing.to_dict() for standing in standings]), status)
    return Outcome(_text(standings, list(settings.specs), ranking), status)


def _text(standings: Sequence[Standing], names: list[str], ranking: Ranking) -> str:
    ranked = [each for each in standings if not each.error]
    rows = [
        [
            rank,
            each.path,
            "" if each.timesteps is None else f"{each.timesteps:,}",
            *(_cell(each.results[name]) for name in names),
            "" if each.reward is None else reward(each.reward),
        ]
        for rank, each in enumerate(ranked, 1)
    ]
    remarks = [f"not ranked: {_refusal(each)}" for each in standings if each.error]
    if len(ranked) > 1:
        remarks.insert(0, f"best: {ranked[0].path}. {ranking.explain(ranked[0], ranked[1])}")
    grid = table(["", "checkpoint", "timesteps", *names, "reward"], rows)
    return "\n".join([grid, "", *map(one_line, remarks)]).rstrip()


def _refusal(standing: Standing) -> str:
    path = str(standing.path)
    return standing.error if standing.error.startswith(path) else f"{path}: {standing.error}"


def _cell(result: Result) -> str:
    if result.verdict is Verdict.HOLDS:
        return result.verdict.value
    return f"{result.verdict.value} ({percent(result.proven_share)} proven)"
