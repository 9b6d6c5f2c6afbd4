"""`verified-rl replay`"""

from __future__ import annotations

import dataclasses
import os
from argparse import Namespace
from pathlib import Path
from typing import Any

from verified_rl.cli.environment import make_environment
from verified_rl.cli.outcome import Outcome, Status, as_json
from verified_rl.cli.pictures import picture_format, save_picture
from verified_rl.cli.settings import Settings
from verified_rl.cli.stored import Record, find_counterexample
from verified_rl.errors import VerifiedRLError
from verified_rl.plants import plant_of
from verified_rl.report.film import Film
from verified_rl.report.rerun import Rerun, rerun
from verified_rl.result import Result
from verified_rl.serialization import to_plain
from verified_rl.storage import check_writable, write_atomically
from verified_rl.wording import assignments, course, labelled, printable

FORMAT_VERSION = 1


def run(arguments: Namespace) -> Outcome:
    settings = Settings.of(arguments)
    if arguments.gif is not None:
        if Path(arguments.gif).suffix.lower() != ".gif":
            raise VerifiedRLError(f"--gif is {arguments.gif!r}: end the name in .gif")
        check_writable(arguments.gif)
    if arguments.plot is not None:
        picture_format(arguments.plot)
    record = find_counterexample(Path(arguments.source), arguments.name, arguments.timesteps)
    result = Result.from_dict(record)
    assert result.counterexample
    if arguments.plot is not None:
        save_picture(result, arguments.plot)

    settings = dataclasses.replace(_with_stored_environment(settings, record), initial=result.initial)
    env = make_environment(settings)
    film = None if arguments.gif is None else _film(env, len(result.counterexample.states) - 1)
    plant = plant_of(env, None, settings.noise.get("action_noise"), named=result.initial)
    outcome = rerun(result.spec, result.counterexample, plant, film.shoot if film else lambda real: None)
    if film:
        write_atomically(arguments.gif, film.gif())

    reproduced = outcome.parts_at is None
    stored = {"version": FORMAT_VERSION, "spec": result.spec, "reproduced": reproduced, **to_plain(outcome)}
    text = as_json(stored) if arguments.json else _text(result, record, outcome, arguments.gif)
    return Outcome(text, Status.SUCCESS if reproduced else Status.UNKNOWN)


def _with_stored_environment(settings: Settings, record: Record) -> Settings:
    """Only a registered id is taken from a file, so that opening one imports nothing."""
    stored = record.get("environment")
    if settings.env or not isinstance(stored, dict) or ":" in str(stored.get("id", ":")):
        return settings
    return dataclasses.replace(
        settings, env=stored["id"], env_kwargs=stored.get("kwargs", {}) | settings.env_kwargs
    )


def _film(env: Any, steps: int) -> Film:
    os.environ.setdefault("SDL_VIDEODRIVER", "dummy")
    os.environ.setdefault("SDL_AUDIODRIVER", "dummy")
    os.environ.setdefault("PYGAME_HIDE_SUPPORT_PROMPT", "1")
    core = getattr(env, "unwrapped", env)
    for each in getattr(core, "envs", [core]):
        getattr(each, "unwrapped", each).render_mode = "rgb_array"
    return Film(steps, getattr(env, "metadata", {}).get("render_fps") or 20)


def _text(result: Result, record: Record, outcome: Rerun, gif: str | None) -> str:
    assert result.counterexample
    rows = []
    if "name" in record:
        when = f" at {record['timesteps']:,} timesteps" if isinstance(record.get("timesteps"), int) else ""
        rows += [("of", printable(f"{record['name']}{when}"))]
    rows += [("stored", course(result.counterexample)), ("start", assignments(result.counterexample.initial))]
    rows += [("end", assignments({k: v for k, v in outcome.states[-1].items() if k != "terminated" or v}))]
    if outcome.breaks_at is not None:
        rows += [("broken", f"at step {outcome.breaks_at}")]
    if outcome.parts_at is not None:
        mend = "give the options that were verified, such as --env-kwargs, --wrapper and --action-noise"
        rows += [("differs", f"from step {outcome.parts_at} on, by up to {outcome.deviation:.3g}; {mend}")]
    if gif is not None:
        rows += [("film", printable(gif))]
    return labelled(f"{'' if outcome.parts_at is None else 'NOT '}REPRODUCED: {printable(result.spec)}", rows)
