"""What a command prints, and how it exits."""

from __future__ import annotations

import json
from collections.abc import Collection
from enum import IntEnum
from typing import Any, NamedTuple

from verified_rl.result import Verdict


class Status(IntEnum):
    SUCCESS = 0
    VIOLATED = 1
    BAD_INPUT = 2
    UNKNOWN = 3
    INTERRUPTED = 130

    @classmethod
    def of(cls, verdicts: Collection[Verdict]) -> Status:
        if Verdict.VIOLATED in verdicts:
            return cls.VIOLATED
        return cls.UNKNOWN if Verdict.UNKNOWN in verdicts else cls.SUCCESS


class Outcome(NamedTuple):
    text: str
    status: Status = Status.SUCCESS


def as_json(value: Any) -> str:
    return json.dumps(value, allow_nan=False)
