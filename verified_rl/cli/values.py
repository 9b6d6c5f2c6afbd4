"""Reads ranges, named specs and keyword arguments as they are typed in a shell."""

from __future__ import annotations

import ast
import json
import re
from collections.abc import Iterable
from typing import Any

from verified_rl.errors import SpecError, VerifiedRLError
from verified_rl.logic.atoms import value
from verified_rl.logic.spec import parse

_ASSIGNMENT = re.compile(r"\s*([^<>=!]*[^<>=!\s])\s*=(?![=<>])(.*)", re.DOTALL)
_WORDS = {"true": True, "false": False, "none": None, "null": None}


def split_assignment(text: str) -> tuple[str | None, str]:
    """The name, if there is one, and the rest. The `=` of a comparison names nothing.

    >>> split_assignment("low = x <= 1"), split_assignment("x <= 1")
    (('low', 'x <= 1'), (None, 'x <= 1'))
    """
    found = _ASSIGNMENT.fullmatch(text)
    return (found[1], found[2].strip()) if found else (None, text)


def unique(pairs: Iterable[tuple[str, Any]], what: str) -> dict[str, Any]:
    table: dict[str, Any] = {}
    for name, given in pairs:
        if name in table:
            raise VerifiedRLError(f"{what} gives {name!r} twice: keep one")
        table[name] = given
    return table


def read_range(name: str, text: str) -> float | tuple[float, ...] | set[float]:
    """
    >>> read_range("x", "-1:pi/2"), read_range("x", "3"), read_range("x", "{0, 1}")
    ((-1.0, 1.5707963267948966), 3.0, {0.0, 1.0})
    """
    try:
        if text.startswith("{") and text.endswith("}"):
            return set(map(_number, text[1:-1].split(",")))
        if text.count(":") == 1:
            return tuple(map(_number, text.split(":")))
        return _number(text)
    except (SpecError, KeyError, ValueError):
        raise VerifiedRLError(
            f"cannot read {text!r} as the range of {name!r}: write a number, LOW:HIGH or {{A,B,C}}"
        ) from None


def read_keywords(texts: Iterable[str]) -> dict[str, Any]:
    """
    >>> read_keywords(["g=9.8", "mode=fast", '{"wind": true}'])
    {'g': 9.8, 'mode': 'fast', 'wind': True}
    """
    pairs: list[tuple[str, Any]] = []
    for text in texts:
        name, rest = split_assignment(text)
        if isinstance(whole := literal(text), dict):
            pairs += whole.items()
        elif name and name.isidentifier():
            pairs.append((name, literal(rest)))
        else:
            raise VerifiedRLError(f"cannot read --env-kwargs {text!r}: write NAME=VALUE or a JSON object")
    return unique(pairs, "--env-kwargs")


def literal(text: str) -> Any:
    """A JSON or Python literal, or else the text itself. No code is run."""
    for read in (json.loads, ast.literal_eval):
        try:
            return read(text)
        except (ValueError, SyntaxError, TypeError):
            continue
    return _WORDS.get(text.lower(), text)


def _number(text: str) -> float:
    try:
        return float(text)
    except ValueError:
        (atom,) = parse(f"({text}) <= 0").atoms
        return float(value(atom.left, {}))
