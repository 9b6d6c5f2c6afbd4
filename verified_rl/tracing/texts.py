"""Keeps track of text that is made from the state.

An f-string, `join` or `format` gives a plain string whatever goes into it. So once code has made such text,
it is traced again with filters that turn those strings back into `Text`.
"""

from __future__ import annotations

import dis
import sys
from functools import lru_cache
from types import CodeType
from typing import Any

from verified_rl.graph.text import MARK, Text
from verified_rl.tracing.bytecode import Filter, with_filters
from verified_rl.tracing.trees import walk

TRACER = "__tracer__"
"""A key in the builtins of every function that is being traced."""
_MAKING = "BUILD_STRING FORMAT_VALUE FORMAT_SIMPLE FORMAT_WITH_SPEC BINARY_OP CALL CALL_KW CALL_FUNCTION_EX"
_SEARCHES = (
    "__contains__ count endswith find index lstrip partition removeprefix removesuffix "
    "rfind rindex rpartition rsplit rstrip split startswith strip"
)


class _Searched(str):
    """A plain string, in which `Text` must not be looked for."""


def _define_search(name: str) -> None:
    def search(string: str, *args: Any, **kwargs: Any) -> Any:
        for _, part in walk([args, kwargs]):
            if type(part) is Text:
                part.read()
        return getattr(str.__str__(string), name)(*args, **kwargs)

    setattr(_Searched, name, search)


for _name in _SEARCHES.split():
    _define_search(_name)


def _recognised(value: Any) -> Any:
    """What `map` makes of `format` first shows in the list or tuple that collects it."""
    cls = type(value)
    if not any(type(part) is str and MARK in part for part in (value if cls in (list, tuple) else [value])):
        return value
    text = Text(sys._getframe(2).f_builtins[TRACER])
    if cls is str:
        return text
    parts = [text if type(part) is str and MARK in part else part for part in value]
    if cls is tuple:
        return tuple(parts)
    value[:] = parts
    return value


_MADE = Filter(_recognised)
_SEARCHED = Filter(lambda value: _Searched(value) if type(value) is str else value)


def _filters(instruction: dis.Instruction, _: dis.Instruction) -> tuple[Filter | None, Filter | None]:
    name = instruction.opname
    searches = name == "CONTAINS_OP" or (
        name in ("LOAD_METHOD", "LOAD_ATTR") and instruction.argval in _SEARCHES.split()
    )
    return _SEARCHED if searches else None, _MADE if name in _MAKING.split() else None


@lru_cache(maxsize=1024)
def with_text_filters(code: CodeType) -> CodeType:
    return with_filters(code, _filters)
