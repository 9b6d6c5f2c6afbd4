"""`x is True` and `x is False`, which no stand-in can answer by itself.

In the bytecode they become `x in probe`, which takes the same room, so no source text is needed.
"""

from __future__ import annotations

import dis
from functools import lru_cache
from itertools import pairwise
from types import CodeType
from typing import Any

from verified_rl.errors import UnsupportedError
from verified_rl.graph.traced import Traced
from verified_rl.tracing.paths import place_of

_SAME_ROOM = len(compile("a in b", "", "eval").co_code) == len(compile("a is b", "", "eval").co_code)
_LARGEST_ARGUMENT = 255


class _Probe:
    def __init__(self, truth: bool) -> None:
        self._truth = truth

    def __contains__(self, value: Any) -> bool:
        if type(value) is not Traced:
            return value is self._truth
        if value.ndim or "python bool" not in value.kinds or bool(value) != self._truth:
            return False
        if len(value.kinds) > 1:
            raise value.tracer.refuse(
                "this value is a Python boolean only at times: test it without `is`, or apply bool()"
            )
        return True


@lru_cache(maxsize=1024)
def with_probes(code: CodeType) -> CodeType:
    constants = [with_probes(each) if isinstance(each, CodeType) else each for each in code.co_consts]
    program, first = bytearray(code.co_code), len(constants)
    for load, test in pairwise(dis.get_instructions(code)):
        if test.opname == "IS_OP" and load.opname == "LOAD_CONST" and type(load.argval) is bool:
            if not _SAME_ROOM or test.is_jump_target or first >= _LARGEST_ARGUMENT:
                place = place_of(code, (test.positions and test.positions.lineno) or code.co_firstlineno)
                raise UnsupportedError(f"`is {load.argval}` cannot be traced in {place}: use `==`")
            constants[first:] = _Probe(False), _Probe(True)
            program[load.offset + 1], program[test.offset] = first + load.argval, dis.opmap["CONTAINS_OP"]
    return code.replace(co_code=bytes(program), co_consts=tuple(constants))
