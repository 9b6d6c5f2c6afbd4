"""`x is True` and `x is False`, which no stand-in can answer by itself."""

from __future__ import annotations

import dis
from functools import lru_cache, partial
from itertools import pairwise
from types import CodeType
from typing import Any

from verified_rl.graph.traced import Traced
from verified_rl.tracing.bytecode import Filter, with_filters


def _as_compared_with(truth: bool, value: Any) -> Any:
    """What to test in place of `value`: `truth` itself on the paths where it is that very object."""
    if type(value) is not Traced or value.ndim or "python bool" not in value.kinds or bool(value) != truth:
        return value
    if len(value.kinds) > 1:
        raise value.tracer.refuse(
            "this value is a Python boolean only at times: test it without `is`, or apply bool()"
        )
    return truth


_PROBES = {truth: Filter(partial(_as_compared_with, truth)) for truth in (False, True)}


def _probe(load: dis.Instruction, test: dis.Instruction) -> tuple[Filter | None, None]:
    is_test = test.opname == "IS_OP" and load.opname == "LOAD_CONST" and type(load.argval) is bool
    return _PROBES[load.argval] if is_test else None, None


def _needs_probes(code: CodeType) -> bool:
    return any(_probe(*pair)[0] for pair in pairwise(dis.get_instructions(code))) or any(
        _needs_probes(each) for each in code.co_consts if type(each) is CodeType
    )


@lru_cache(maxsize=1024)
def with_probes(code: CodeType) -> CodeType:
    return with_filters(code, _probe) if _needs_probes(code) else code
