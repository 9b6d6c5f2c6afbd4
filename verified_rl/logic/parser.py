"""Reads the text of a spec into its tree."""

from __future__ import annotations

import functools
import math
import re
from typing import Any

from lark import Lark, Token, Transformer, UnexpectedCharacters, UnexpectedToken, v_args

from verified_rl.errors import SpecError
from verified_rl.logic.atoms import DISTANCES, FUNCTIONS
from verified_rl.logic.syntax import NAME, Term

MAX_LENGTH = 50_000
MAX_NESTING = 100
MAX_HORIZON = 100_000

# Numbers and formulas share one grammar, as a bracket may open either; `_Builder` tells them apart.
_GRAMMAR = rf"""
?implication: disjunction | disjunction "->" implication
?disjunction: conjunction (_OR conjunction)*
?conjunction: until (_AND until)*
?until: unary | unary INFIX [window] until
?unary: comparison | NOT unary -> negation | PREFIX [window] unary
window: "[" NUMBER ("," NUMBER)* "]"
?comparison: sum (COMPARE sum)*
?sum: product (PLUS product)*
?product: signed (TIMES signed)*
?signed: primary | PLUS signed
?primary: NUMBER -> number
    | NAME ("[" NUMBER "]")* -> name
    | QUOTED -> quoted
    | NAME "(" implication ("," implication)* ")" -> call
    | "(" implication ")"

PREFIX.2: /[XGF]\b(?!\.[^\W\d]|\s*([<>=*\/+,)]|!=))/
INFIX.2: /[UR]\b/
NOT.2: /not\b|!(?!=)/
_AND.2: /and\b|&/
_OR.2: /or\b|\|/
COMPARE: /[<>]=?|[=!]=/
PLUS: /\+|-(?!>)/
TIMES: /[*\/]/
NUMBER: /([0-9]+\.?[0-9]*|\.[0-9]+)([eE][-+]?[0-9]+)?/
NAME: /{NAME}/
QUOTED: /`[^`\n]+`/
%ignore /\s+/
"""
_EXPECTED = {
    "NAME": "a name or a number",
    "NUMBER": "a whole number",
    "RSQB": "']'",
    "COMPARE": "an operator",
    "RPAR": "')'",
}
_CONSTANTS = {"pi": ("number", math.pi), "true": ("truth", True), "false": ("truth", False)}


class _Mistake(Exception):
    def __init__(self, position: int | None, message: str) -> None:
        self.position, self.message = position or 0, message


def read(text: str) -> Term:
    if len(text) > MAX_LENGTH:
        raise SpecError(f"the spec has {len(text):,} characters; the limit on its length is {MAX_LENGTH:,}")
    if not text.strip():
        raise SpecError("the spec is empty; write a formula such as 'G abs(x) <= 1'")
    try:
        _check_brackets(text)
        return _formula(_parser().parse(text))
    except UnexpectedCharacters as error:
        mistake = _Mistake(error.pos_in_stream, f"unexpected {error.char!r}")
    except UnexpectedToken as error:
        mistake = _unexpected(text, error)
    except _Mistake as error:
        mistake = error
    raise SpecError(f"syntax error at {place(text, mistake.position)}: {mistake.message}") from None


def place(text: str, position: int) -> str:
    """Names a position, counting from 1, and quotes the text around it."""
    start = text.rfind("\n", 0, position) + 1
    line = text[start:].split("\n")[0]
    column = position - start
    excerpt = (
        "..." * (column > 40) + line[max(0, column - 40) : column + 40] + "..." * (len(line) > column + 40)
    )
    number = text.count("\n", 0, position) + 1
    return f"line {number}, " * (number > 1) + f"column {column + 1} of {excerpt!r}"


@functools.cache
def _parser() -> Any:
    return Lark(_GRAMMAR, start="implication", parser="lalr", transformer=_Builder())


def _check_brackets(text: str) -> None:
    opened = []
    for bracket in re.finditer(r"`[^`\n]+`|[()]", text):
        if bracket[0] == "(":
            opened.append(bracket.start())
            _check_depth(len(opened), bracket.start())
        elif bracket[0] == ")" and opened:
            opened.pop()


def _check_depth(depth: int, position: int | None) -> None:
    if depth > MAX_NESTING:
        raise _Mistake(position, f"nested too deeply; the limit on nesting is {MAX_NESTING}")


def _unexpected(text: str, error: UnexpectedToken) -> _Mistake:
    wanted = next((words for kind, words in _EXPECTED.items() if kind in error.expected), "an operator")
    if error.token.type == "$END":
        wanted = "')'" if wanted == "an operator" else wanted
        return _Mistake(len(text.rstrip()), f"the spec ends where {wanted} is expected")
    joined = re.search(r"\b[XGF]{2,}\s*$", text[: error.token.start_pos])
    mend = f"write {' '.join(joined[0].strip())!r} with spaces" if joined else f"expected {wanted}"
    return _Mistake(error.token.start_pos, f"unexpected {error.token[:40]!r}; {mend}")


def _term(kind: str, parts: Any, detail: Any = None, first: Token | None = None) -> Term:
    position = (first.start_pos or 0) if first else parts[0].position
    depth = max((part.depth + 1 for part in parts), default=0)
    _check_depth(depth, position)
    return Term(kind, tuple(parts), detail, position, depth)


def _formula(term: Term) -> Term:
    if term.is_numeric and not (term.kind == "name" and term.detail == "terminated"):
        shown = str(term)[:40]
        raise _Mistake(term.position, f"{shown!r} is not a formula; compare it, as in '{shown} <= 1'")
    return term


def _number(term: Term) -> Term:
    if not term.is_numeric:
        raise _Mistake(term.position, "a formula stands where a number is expected")
    return term


def _whole(token: Token) -> int:
    if not token.isdigit():
        raise _Mistake(token.start_pos, f"expected a whole number, not {token[:40]}")
    if float(token) > MAX_HORIZON:
        raise _Mistake(token.start_pos, f"too large; the limit on the horizon is {MAX_HORIZON:,} steps")
    return int(float(token))


def _window(operator: Token, steps: tuple[int, ...] | None) -> tuple[int, int] | None:
    if steps is None:
        return None
    if len(steps) != (1 if operator == "X" else 2):
        form = "one step, as in X[3]" if operator == "X" else f"two steps, as in {operator}[0,10]"
        raise _Mistake(operator.start_pos, f"{operator} takes {form}")
    if steps[0] > steps[-1]:
        raise _Mistake(operator.start_pos, f"the window {list(steps)} is empty; put the earlier step first")
    return steps[0], steps[-1]


def _chain(kind: str, items: tuple[Any, ...]) -> Term:
    return _term(kind, [_number(part) for part in items[::2]], tuple(map(str, items[1::2])))


@v_args(inline=True)
class _Builder(Transformer[Token, Term]):
    """Called as the parser reduces, so it never recurses."""

    def implication(self, *parts: Term) -> Term:
        return _term("->", [*map(_formula, parts)])

    def disjunction(self, *parts: Term) -> Term:
        return _term("|", [*map(_formula, parts)])

    def conjunction(self, *parts: Term) -> Term:
        return _term("&", [*map(_formula, parts)])

    def until(self, left: Term, operator: Token, steps: tuple[int, ...] | None, right: Term) -> Term:
        return _term(str(operator), [_formula(left), _formula(right)], _window(operator, steps))

    def unary(self, operator: Token, steps: tuple[int, ...] | None, part: Term) -> Term:
        return _term(str(operator), [_formula(part)], _window(operator, steps), operator)

    def negation(self, operator: Token, part: Term) -> Term:
        return _term("!", [_formula(part)], None, operator)

    def window(self, *steps: Token) -> tuple[int, ...]:
        return tuple(map(_whole, steps))

    def comparison(self, *items: Any) -> Term:
        return _chain("compare", items)

    def sum(self, *items: Any) -> Term:
        return _chain("sum", items)

    def product(self, *items: Any) -> Term:
        return _chain("product", items)

    def signed(self, sign: Token, part: Term) -> Term:
        return _term("minus", [_number(part)], None, sign) if sign == "-" else _number(part)

    def number(self, token: Token) -> Term:
        if not math.isfinite(float(token)):
            raise _Mistake(token.start_pos, f"{token[:40]} is too large for a number")
        return _term("number", [], float(token), token)

    def name(self, token: Token, *indices: Token) -> Term:
        name = token + "".join(f"[{_whole(index)}]" for index in indices)
        kind, detail = _CONSTANTS.get(name, ("name", name))
        return _term(kind, [], detail, token)

    def quoted(self, token: Token) -> Term:
        return _term("name", [], token[1:-1], token)

    def call(self, function: Token, *parts: Term) -> Term:
        if re.fullmatch("[XGF]+", function):
            raise _Mistake(
                function.start_pos, f"write {' '.join(function)!r} with spaces, before any comparison"
            )
        if function in DISTANCES:
            if [part.kind for part in parts] != ["name", "name"]:
                raise _Mistake(function.start_pos, f"write {function}(a, b) with the names of two entities")
        elif function not in FUNCTIONS:
            known = ", ".join([*FUNCTIONS, *DISTANCES])
            raise _Mistake(function.start_pos, f"unknown function {function[:40]!r}; use {known}")
        elif (len(parts) > 1) != (FUNCTIONS[function].nin > 1):
            count = "one argument" if len(parts) > 1 else "two or more arguments"
            raise _Mistake(function.start_pos, f"{function} takes {count}")
        return _term("call", [*map(_number, parts)], str(function), function)
