"""`verified-rl verify`"""

from __future__ import annotations

from argparse import Namespace
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import verified_rl as vrl
from verified_rl.api import prepare
from verified_rl.cli.environment import blamed, make_environment
from verified_rl.cli.imports import find
from verified_rl.cli.kernels import load_kernels
from verified_rl.cli.outcome import Outcome, Status, as_json
from verified_rl.cli.pictures import picture_format, save_picture
from verified_rl.cli.settings import Settings
from verified_rl.cli.terminal import progress_bar
from verified_rl.cli.values import split_assignment, unique
from verified_rl.errors import VerifiedRLError
from verified_rl.logic.spec import parse
from verified_rl.result import Result
from verified_rl.search.options import Options
from verified_rl.search.problem import Problem
from verified_rl.search.solve import solve
from verified_rl.wording import printable

_FREE = "free"


def run(arguments: Namespace) -> Outcome:
    settings = Settings.of(arguments)
    settings.check_question()
    if arguments.plot is not None:
        picture_format(arguments.plot)
        if len(settings.specs) > 1:
            raise VerifiedRLError("--plot draws one result: give one --spec")
    with progress_bar("loading"):
        env = make_environment(settings)
        policy = _policies(arguments.checkpoints, env, settings.vecnormalize)
    load_kernels()
    results = _results(policy, env, settings, settings.share_work(wanted=arguments.plot is not None))

    status = Status.of([result.verdict for result in results.values()])
    if len(results) > 1:
        stored = {name: result.to_dict() for name, result in results.items()}
        text = "\n\n".join(f"{printable(name)}\n{result}" for name, result in results.items())
        return Outcome(as_json(stored) if arguments.json else text, status)
    (result,) = results.values()
    if arguments.plot is not None:
        save_picture(result, arguments.plot)
    return Outcome(as_json(result.to_dict()) if arguments.json else str(result), status)


def _results(policy: Any, env: Any, settings: Settings, share_work: float | None) -> dict[str, Result]:
    """The loop is traced once, and a mistake in the last spec is found before the first is proven."""
    with progress_bar("tracing"):
        system = prepare(policy, env, **settings.loop)
        problems = {name: Problem.pose(system, parse(spec)) for name, spec in settings.specs.items()}
    results = {}
    for name, problem in problems.items():
        with progress_bar("proving" if len(problems) == 1 else f"proving {name}") as advance:
            results[name] = solve(
                problem, Options(**settings.search, measure_share=share_work, progress=advance)
            )
    return results


def _policies(texts: Sequence[str], env: Any, vecnormalize: str | None) -> Any:
    """One policy for all agents, or a dict of them by agent."""
    if vecnormalize is not None and not texts:
        raise VerifiedRLError("--vecnormalize belongs to a checkpoint: give that too")
    if not texts:
        if isinstance(env, vrl.Dynamics):
            return None
        raise VerifiedRLError(f"there is no checkpoint: give a .zip file, or '{_FREE}' to cover every action")
    pairs = [_agent_and_source(text) for text in texts]
    if len(pairs) == 1 and not pairs[0][0]:
        return _policy(texts[0], env, vecnormalize)
    if not all(agent for agent, _ in pairs):
        raise VerifiedRLError(
            "there are several checkpoints: write each as AGENT=CHECKPOINT, or use verified-rl select"
        )
    sources = unique(pairs, "the command")
    return {agent: _policy(source, None, vecnormalize) for agent, source in sources.items()}


def _agent_and_source(text: str) -> tuple[str, str]:
    agent, source = split_assignment(text)
    # Sweeps name their folders like `lr=0.1/`.
    return ("", text) if not agent or "/" in agent or Path(text).exists() else (agent, source)


def _policy(source: str, env: Any, vecnormalize: str | None) -> Any:
    if source == _FREE:
        return None
    if Path(source).exists() or ":" not in source or not source.rpartition(":")[2].isidentifier():
        return vrl.load(source, env, vecnormalize=vecnormalize)
    if vecnormalize is not None:
        raise VerifiedRLError(f"--vecnormalize belongs to a checkpoint, which {source} is not")
    with blamed(f"the policy {source}"):
        found = find(source)
    if isinstance(found, type):
        raise VerifiedRLError(f"{source} is a class: name an instance of it, with its weights loaded")
    return found
