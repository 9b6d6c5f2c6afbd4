"""The commands and their options. Nothing heavy is imported here, so that help and usage errors are quick."""

from __future__ import annotations

import argparse
import os
from collections.abc import Sequence
from importlib.metadata import version
from typing import Any, NoReturn

from verified_rl.errors import VerifiedRLError

_STATUSES = "exit status: 0 holds, 1 violated, 2 bad input, 3 unknown"
_MANY: dict[str, Any] = {"action": "extend", "nargs": "+"}


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise VerifiedRLError(f"{message}; see {self.prog} --help")


def parse_arguments(argv: Sequence[str]) -> argparse.Namespace:
    parser = _Parser(prog="verified-rl", description="Prove temporal-logic properties of RL policies.")
    parser.add_argument("--version", action="version", version=f"%(prog)s {version('verified-rl')}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="{verify,select,report,replay}")
    for name, summary, add_options in (
        ("verify", "Prove or refute specs of a checkpoint.", _verify),
        ("select", "Rank a folder of checkpoints by what can be proven of them.", _select),
        ("report", "Write a training run's verifications as one HTML page.", _report),
        ("replay", "Run a stored counterexample in the real environment.", _replay),
    ):
        command = commands.add_parser(name, help=summary, description=summary, allow_abbrev=False)
        add_options(command)
        command.add_argument("--traceback", action="store_true", help="show where an error came from")
    arguments = parser.parse_args(argv)
    if "checkpoints" in arguments and not arguments.checkpoints:
        arguments.checkpoints = _swallowed_paths(arguments)
    return arguments


def _swallowed_paths(arguments: argparse.Namespace) -> list[str]:
    """An option that takes many values also takes the checkpoints that follow it. They are taken back."""
    paths: list[str] = []
    for words in vars(arguments).values():
        while isinstance(words, list) and len(words) > 1 and _is_path(words[-1]):
            paths.insert(0, words.pop())
    return paths


def _is_path(word: str) -> bool:
    return word.lower().endswith(".zip") or os.path.exists(word) or os.path.isfile(f"{word}.zip")


def _verify(command: argparse.ArgumentParser) -> None:
    command.epilog = _STATUSES
    command.add_argument(
        "checkpoints",
        nargs="*",
        metavar="[AGENT=]CHECKPOINT",
        help="an SB3 .zip, module:Name of a policy in code, or 'free' for an agent that may take any action",
    )
    _question(command)
    command.add_argument("--plot", metavar="FILE", help="draw the result as .png, .svg or .pdf")
    command.add_argument("--json", action="store_true", help="print the result as JSON, and nothing else")


def _select(command: argparse.ArgumentParser) -> None:
    command.epilog = f"{_STATUSES}, of the best checkpoint"
    command.add_argument("checkpoints", nargs="*", metavar="DIR", help="a folder of .zip files, or the files")
    _question(command)
    command.add_argument("--priorities", metavar="NAME", help="specs, the most important first", **_MANY)
    command.add_argument("--episodes", type=int, metavar="N", help="for the reward that breaks ties (5)")
    command.add_argument("--json", action="store_true", help="print a JSON list, best first")


def _report(command: argparse.ArgumentParser) -> None:
    command.add_argument("run", metavar="RUN", help="the callback's log_path, or its verifications.jsonl")
    command.add_argument("-o", "--output", metavar="FILE", help="where to write (RUN/report.html)")
    command.add_argument(
        "--pictures", type=int, default=24, metavar="N", help="draw at most so many counterexamples (24)"
    )


def _replay(command: argparse.ArgumentParser) -> None:
    command.epilog = "exit status: 0 the run is reproduced, 2 bad input, 3 the environment runs otherwise"
    command.add_argument(
        "source", metavar="RUN", help="a run's folder, or a file of results such as --json prints"
    )
    command.add_argument("--name", help="the spec whose counterexample to take")
    command.add_argument("--timesteps", type=int, metavar="N", help="the round to take it from (the last)")
    command.add_argument("--gif", metavar="FILE", help="film the run")
    command.add_argument("--plot", metavar="FILE", help="draw the stored result as .png, .svg or .pdf")
    command.add_argument("--json", action="store_true", help="print the replayed run as JSON")
    _environment(command)


def _environment(command: argparse.ArgumentParser) -> None:
    command.add_argument("--config", metavar="FILE", help="a TOML file of specs, initial set and options")
    add = command.add_argument_group("the environment").add_argument
    add("--env", help="a Gymnasium id, an mpe2 name, or module:Name or file.py:Name of a class or factory")
    add("--env-kwargs", metavar="NAME=VALUE", help="its keyword arguments, or one JSON object", **_MANY)
    add("--state", metavar="NAME", help="the state variables of your own environment", **_MANY)
    add("--observe", metavar="INDEX", help="the entries of the observation that the policy sees", **_MANY)
    add(
        "--wrapper", action="append", metavar="NAME(ARGS)", help="such as 'VecFrameStack(4)'; innermost first"
    )
    add("--observation-noise", metavar="BOUND", help="on each sensor's error: a number, or one for each")
    add("--action-noise", metavar="BOUND", help="on each actuator's error")


def _question(command: argparse.ArgumentParser) -> None:
    add = command.add_argument
    add(
        "--spec",
        action="append",
        metavar="[NAME=]SPEC",
        help="such as 'G abs(theta) <= 0.5'; may be repeated",
    )
    add("--initial", metavar="NAME=LOW:HIGH", help="or NAME=NUMBER, NAME={A,B}, or a state formula", **_MANY)
    add("--vecnormalize", metavar="FILE", help="VecNormalize statistics (those beside the checkpoint)")
    _environment(command)
    add = command.add_argument_group("the search").add_argument
    add("--method", help="auto (default), interval, affine, rmilp, bpt+rmilp, bpmc, lasso or invariant")
    add("--timeout", type=float, metavar="S", help="seconds for each spec until the answer is unknown (60)")
    add(
        "--budget",
        type=float,
        metavar="WORK",
        help="counted work in place of a time-out, for repeatable results",
    )
    add("--share-budget", type=float, metavar="WORK", help="spent on a violated spec's proven share")
    add("--workers", type=int, metavar="N", help="threads (one for each core)")
    add("--solver", help="highs or gurobi")
    add("--ray", metavar="ADDRESS", help="run on this Ray cluster; 'local' starts one")
