"""Reads the TOML file that `--config` names. Its keys are the long options' names."""

from __future__ import annotations

import difflib
import re
import tomllib
import warnings
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from verified_rl.cli.text_file import read_text
from verified_rl.cli.values import read_range, unique
from verified_rl.errors import VerifiedRLError

_TEXT = (str,), "text in quotes"
_NUMBER = (int, float), "a number"
_COUNT = (int,), "a whole number"
_LIST = (list, str), "a list"
_BOUND = (int, float, list, dict), "a number, or a list or table of them"
_KEYS: dict[str, tuple[tuple[type, ...], str]] = {
    "specs": ((dict, list, str), "a table of specs by name"),
    "initial": ((dict, str), "a table of ranges by name"),
    "where": _TEXT,
    "env": _TEXT,
    "env_kwargs": ((dict,), "a table"),
    "state": _LIST,
    "observe": _LIST,
    "wrappers": _LIST,
    "vecnormalize": _TEXT,
    "observation_noise": _BOUND,
    "action_noise": _BOUND,
    "method": _TEXT,
    "timeout": _NUMBER,
    "budget": _NUMBER,
    "share_budget": _NUMBER,
    "workers": _COUNT,
    "solver": _TEXT,
    "ray": _TEXT,
    "priorities": _LIST,
    "episodes": _COUNT,
}
_SINGULARS = {"spec": "specs", "wrapper": "wrappers"}
_ODD_SPACES = re.compile("[\u00a0\u2007\u2009\u202f\u3000]")


def read_config(path: Path) -> dict[str, Any]:
    """The file's settings, with `specs` and `initial` as flat tables by name."""
    document = _document(path)
    try:
        settings = unique((_checked(key, value) for key, value in document.items()), "the file")
        if isinstance(settings.get("initial"), str):
            settings = unique(
                (("where" if k == "initial" else k, v) for k, v in settings.items()), "the file"
            )
        settings["specs"] = _specs(settings.get("specs", {}))
        settings["initial"] = {name: _range(name, each) for name, each in _flat(settings.get("initial", {}))}
    except VerifiedRLError as error:
        raise VerifiedRLError(f"in {path}: {error}") from None
    if "vecnormalize" in settings:
        settings["vecnormalize"] = str(path.parent / settings["vecnormalize"])
    if ".py:" in settings.get("env", ""):
        settings["env"] = str(path.parent / settings["env"])
    return settings


def _document(path: Path) -> dict[str, Any]:
    text, guessed = read_text(path)
    try:
        document = tomllib.loads(_ODD_SPACES.sub(" ", text))
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        place = re.search(r"at line (\d+)", str(error))
        line = text.split("\n")[int(place[1]) - 1].strip() if place else ""
        mend = "; use straight quotes" if re.search("[“”„‘’]", line) else ""
        if guessed and not line.isascii():
            mend = f"; it is not Unicode, so save it as UTF-8{mend}"
        shown = f": {line[:80]}" if line else ""
        raise VerifiedRLError(f"{path} is not valid TOML: {error}{shown}{mend}") from error
    if guessed and (word := re.search(r"\w*[^\0-\x7f]\w*", repr(document))):
        warnings.warn(
            f"{path} is not Unicode, and was read as Windows-1252; if {word[0]!r} is wrong, save it as UTF-8",
            stacklevel=2,
        )
    return document


def _checked(given: str, value: Any) -> tuple[str, Any]:
    key = _SINGULARS.get(given, given.replace("-", "_"))
    if key not in _KEYS:
        known = difflib.get_close_matches(key.lower(), _KEYS, 1) or _KEYS
        raise VerifiedRLError(f"the key {given!r} is unknown; use {', '.join(known)}")
    kinds, wanted = _KEYS[key]
    if type(value) not in kinds:
        raise VerifiedRLError(f"{given} is {value!r:.60}: give {wanted}")
    if _KEYS[key] is _LIST:
        return key, [value] if isinstance(value, str) else [str(each) for each in value]
    return key, value


def _specs(given: dict[str, Any] | list[Any] | str) -> list[tuple[str | None, str]]:
    listed = [given] if isinstance(given, str) else given
    pairs = list(_flat(listed)) if isinstance(listed, dict) else [(None, each) for each in listed]
    for name, text in pairs:
        if not isinstance(text, str):
            mend = "move it above [specs]" if name in _KEYS else 'under [specs], write name = "G x <= 1"'
            raise VerifiedRLError(f"{f'the spec {name}' if name else 'a spec'} is {text!r:.60}: {mend}")
    return list(pairs)


def _range(name: str, given: Any) -> Any:
    if isinstance(given, str):
        return read_range(name, given.strip())
    if isinstance(given, list):
        return tuple(read_range(name, each) if isinstance(each, str) else each for each in given)
    return given


def _flat(table: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[Any, Any]]:
    """TOML reads the name `agent_0.x` as a table in a table."""
    for key, value in table.items():
        if isinstance(value, dict):
            yield from _flat(value, f"{prefix}{key}.")
        else:
            yield prefix + key, value
