"""Ranks saved checkpoints by what can be proven of them."""

from __future__ import annotations

import dataclasses
import os
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

import cloudpickle
from verified_rl.callbacks.exam import Exam, Specs, one_line
from verified_rl.callbacks.randomness import own_randomness
from verified_rl.callbacks.ranking import Priorities, Ranking, Standing

from verified_rl.cluster import connect
from verified_rl.errors import SpecError, VerifiedRLError
from verified_rl.loop.system import System
from verified_rl.policies.loading import load
from verified_rl.storage import PathLike

_RETRIES = 2


def rank_checkpoints(
    folder: PathLike | Sequence[PathLike],
    env: Any,
    specs: Specs,
    *,
    priorities: Priorities | None = None,
    key: Callable[[Standing], Any] | None = None,
    n_eval_episodes: int = 5,
    share_budget: float = 25_000,
    vecnormalize: PathLike | None = None,
    progress: Callable[[int, int], None] | None = None,
    **options: Any,
) -> list[Standing]:
    """Verify every checkpoint, and give their standings, best first.

    A file that cannot be verified comes last, with its `error`; only if none can be is that raised.

    :param folder: A folder of `.zip` files, or a list of files.
    :param specs: One spec, a list, or a dict by name.
    :param priorities: Names of specs, the most important first, or a number for each.
    :param key: Replaces the ranking: a function of a `Standing`, larger for better ones.
    :param n_eval_episodes: Episodes for the reward that breaks ties.
    :param share_budget: The work spent on a violated spec, to measure its proven share.
    :param vecnormalize: Statistics for all checkpoints, in place of those that lie beside each.
    :param progress: Is given the number of checkpoints done, and of all.
    :param options: Those of `verify`. With `ray`, the cluster verifies many checkpoints at once.
    """
    exam = Exam.of(specs, n_eval_episodes, share_budget, options)
    ranking = Ranking(exam.specs, priorities, key)
    paths = _checkpoints(folder)
    standings: dict[Path, Standing] = {}
    timesteps: dict[Path, int | None] = {}
    refusals: list[Exception] = []

    def finish(path: Path, standing: Standing) -> None:
        standings[path] = dataclasses.replace(standing, path=path, timesteps=timesteps.get(path))
        if progress:
            progress(len(standings), len(paths))

    def systems() -> Iterator[tuple[Path, System]]:
        for path in paths:
            try:
                with own_randomness():
                    policy = load(path, vecnormalize=vecnormalize)
                timesteps[path] = policy.num_timesteps
                system = exam.prepare(policy, env)
                ranking.check(
                    dataclasses.replace(exam.rehearse(system), path=path, timesteps=timesteps[path])
                )
            except SpecError:
                raise
            except Exception as error:
                # Where a file did open, the fault is more likely the question's.
                refusals.insert(0 if path in timesteps else len(refusals), error)
                finish(path, Standing({}, error=one_line(error)))
            else:
                yield path, system

    for path, standing in (_on_ray if exam.search.ray else _here)(exam, systems()):
        finish(path, standing)
    if len(refusals) == len(paths):
        raise VerifiedRLError(f"no checkpoint could be verified: {one_line(refusals[0])}") from refusals[0]
    return sorted((standings[path] for path in paths), key=ranking.score, reverse=True)


def _here(exam: Exam, systems: Iterable[tuple[Path, System]]) -> Iterator[tuple[Path, Standing]]:
    for path, system in systems:
        yield path, exam.take(system, {})


def _on_ray(exam: Exam, systems: Iterable[tuple[Path, System]]) -> Iterator[tuple[Path, Standing]]:
    """The traced loops travel, so the cluster needs no shared files."""
    assert exam.search.ray
    threads = exam.search.workers or 1
    remote_exam = exam.searching(ray=None, workers=threads)
    with connect(exam.search.ray) as ray:
        task = ray.remote(num_cpus=1, max_retries=_RETRIES)(_take)
        pending = {task.remote(cloudpickle.dumps((remote_exam, system))): path for path, system in systems}
        try:
            while pending:
                (done,), _ = ray.wait(list(pending))
                try:
                    standing = ray.get(done)
                except ray.exceptions.RayError as error:
                    standing = exam.failed(error)
                yield pending.pop(done), standing
        finally:
            for left in pending:
                ray.cancel(left, force=True)


def _take(question: bytes) -> Standing:
    """It comes as bytes, since Ray would hand over read-only arrays."""
    exam, system = cloudpickle.loads(question)
    return exam.take(system, {})


def _checkpoints(given: PathLike | Sequence[PathLike]) -> list[Path]:
    if not isinstance(given, str | os.PathLike):
        paths = list(dict.fromkeys(map(Path, given)))
    elif Path(given).is_dir():
        paths = sorted(
            (path for path in Path(given).glob("*.[zZ][iI][pP]") if not path.is_dir()), key=_counting_order
        )
    else:
        raise VerifiedRLError(f"{given} is not a folder: give the one that holds the checkpoints")
    if not paths:
        raise VerifiedRLError(f"there is no checkpoint in {given}: give a folder of .zip files")
    return paths


def _counting_order(path: Path) -> list[Any]:
    """`model_900_steps` comes before `model_1000_steps`."""
    return [int(part) if index % 2 else part for index, part in enumerate(re.split(r"(\d+)", path.name))]
