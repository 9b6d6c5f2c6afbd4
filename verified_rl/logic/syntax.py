"""A spec as it was written: its tree, and how that is printed."""

from __future__ import annotations

import math
import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

NAME = r"[^\W\d]\w*(\.[^\W\d]\w*)*"
KEYWORDS = frozenset({"X", "G", "F", "U", "R", "not", "and", "or", "true", "false", "pi"})
_NUMERIC = frozenset({"number", "name", "minus", "sum", "product", "call"})
_PLAIN_NAME = re.compile(NAME + r"(\[(0|[1-9][0-9]*)\])*")
_BINDING = {"sum": 0, "product": 1, "minus": 2}


@dataclass(frozen=True)
class Term:
    """An expression or a formula. Chains such as `a + b - c` and `p & q & r` are flat.

    | kind | detail |
    |---|---|
    | number, name, truth | the value |
    | sum, product, compare | the signs between the parts |
    | call | the function's name |
    | X, G, F, U, R | the first and the last step, or None |
    | minus, !, &, \\|, -> | None |
    """

    kind: str
    parts: tuple[Term, ...] = ()
    detail: Any = None
    position: int = field(default=0, compare=False)
    """Where it starts in the text."""
    depth: int = field(default=0, compare=False)

    @property
    def is_numeric(self) -> bool:
        return self.kind in _NUMERIC

    def walk(self) -> Iterator[Term]:
        pending = [self]
        while pending:
            yield (term := pending.pop())
            pending += reversed(term.parts)

    def __str__(self) -> str:
        match self.kind:
            case "number":
                return "pi" if self.detail == math.pi else repr(self.detail).removesuffix(".0")
            case "name":
                is_plain = _PLAIN_NAME.fullmatch(self.detail) and self.detail.split("[")[0] not in KEYWORDS
                return self.detail if is_plain else f"`{self.detail}`"
            case "truth":
                return "true" if self.detail else "false"
            case "call":
                return f"{self.detail}({', '.join(map(str, self.parts))})"
            case "minus":
                return f"-{self._operand(self.parts[0])}"
            case "sum" | "product" | "compare":
                first, *rest = map(self._operand, self.parts)
                return first + "".join(
                    f" {sign} {each}" for sign, each in zip(self.detail, rest, strict=True)
                )
            case "!":
                return f"!{self._operand(self.parts[0])}"
            case "X" | "G" | "F":
                return f"{self._operator()} {self._operand(self.parts[0])}"
        return f" {self._operator()} ".join(map(self._operand, self.parts))

    def _operator(self) -> str:
        if self.detail is None:
            return self.kind
        first, last = self.detail
        return f"X[{first}]" if self.kind == "X" else f"{self.kind}[{first},{last}]"

    def _operand(self, part: Term) -> str:
        if part.is_numeric:
            needs_brackets = _BINDING.get(part.kind, 3) <= _BINDING.get(self.kind, -1)
        else:
            needs_brackets = part.kind != "truth"
        return f"({part})" if needs_brackets else str(part)
