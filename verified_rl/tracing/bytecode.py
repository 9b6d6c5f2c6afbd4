"""Passes values on the interpreter's stack through filters, in code for which there may be no source text."""

from __future__ import annotations

import dis
from collections.abc import Callable, Mapping
from itertools import accumulate
from types import CodeType
from typing import Any

_EXTENDED = dis.opmap["EXTENDED_ARG"]
_LINE_ONLY, _NO_LINE = 0x80 | 13 << 3, 0x80 | 15 << 3


class Filter:
    """Its function is applied as `filter @ value`, which is simpler bytecode than a call."""

    def __init__(self, function: Callable[[Any], Any]) -> None:
        self._function = function

    def __matmul__(self, value: Any) -> Any:
        return self._function(value)


Choice = Callable[[dis.Instruction, dis.Instruction], tuple[Filter | None, Filter | None]]
"""The filters for the top of the stack before and after an instruction, given that and the next one."""


def with_filters(code: CodeType, choose: Choice) -> CodeType:
    constants = [with_filters(each, choose) if type(each) is CodeType else each for each in code.co_consts]

    def applying(chosen: Filter | None) -> bytes:
        if chosen is None:
            return b""
        constants.append(chosen)
        return _wide(dis.opmap["LOAD_CONST"], len(constants) - 1) + bytes([dis.opmap["SWAP"], 2]) + _MATMUL

    pieces = _pieces(code)
    blocks = []
    for (instruction, _, raw), (following, _, _) in zip(pieces, pieces[1:] + pieces[-1:], strict=True):
        before, after = map(applying, choose(instruction, following))
        blocks.append(
            _jump(instruction, raw, 0) if instruction.opcode in dis.hasjrel else before + raw + after
        )
    starts = [0, *accumulate(map(len, blocks))]
    moved = dict(zip([*(start for _, start, _ in pieces), len(code.co_code)], starts, strict=True))
    for index, (instruction, _, raw) in enumerate(pieces):
        if instruction.opcode in dis.hasjrel:
            blocks[index] = _jump(instruction, raw, abs(moved[instruction.argval] - starts[index + 1]) // 2)
    lines = [each.positions and each.positions.lineno for each, _, _ in pieces]
    return code.replace(
        co_code=b"".join(blocks),
        co_consts=tuple(constants),
        co_stacksize=code.co_stacksize + 1,
        co_linetable=_line_table(code.co_firstlineno, lines, blocks),
        co_exceptiontable=_exception_table(code, moved),
    )


def _pieces(code: CodeType) -> list[tuple[dis.Instruction, int, bytes]]:
    """Each instruction, with its offset and its bytes, prefixes and caches included."""
    every, program = list(dis.get_instructions(code)), code.co_code
    pieces, start = [], 0
    for instruction, end in zip(every, [*(each.offset for each in every[1:]), len(program)], strict=True):
        if instruction.opcode != _EXTENDED:
            pieces.append((instruction, start, program[start:end]))
            start = end
    return pieces


def _wide(opcode: int, argument: int) -> bytes:
    high, middle, low = argument.to_bytes(3)
    return bytes([_EXTENDED, high, _EXTENDED, middle, opcode, low])


def _jump(instruction: dis.Instruction, raw: bytes, distance: int) -> bytes:
    caches = raw[2 * raw[::2].index(instruction.opcode) + 2 :]
    return _wide(instruction.opcode, distance) + caches


def _line_table(line: int, lines: list[Any], blocks: list[bytes]) -> bytes:
    table = bytearray()
    for new, block in zip(lines, blocks, strict=True):
        for _ in block[::2]:
            if new is None:
                table.append(_NO_LINE)
            else:
                *more, last = _digits(2 * abs(new - line) + (new < line))
                table += bytes([_LINE_ONLY, *(digit | 64 for digit in more), last])
                line = new
    return bytes(table)


def _exception_table(code: CodeType, moved: Mapping[int, int]) -> bytes:
    table = bytearray()
    for entry in dis.Bytecode(code).exception_entries:  # type: ignore[attr-defined]
        start, end, target = (moved[offset] // 2 for offset in (entry.start, entry.end, entry.target))
        first = len(table)
        for number in (start, end - start, target, 2 * entry.depth + entry.lasti):
            *more, last = reversed(_digits(number))
            table += bytes([*(digit | 64 for digit in more), last])
        table[first] |= 128
    return bytes(table)


def _digits(number: int) -> list[int]:
    """In base 64, the lowest first."""
    return [number] if number < 64 else [number % 64, *_digits(number // 64)]


(_MATMUL,) = (raw for each, _, raw in _pieces(compile("a @ b", "", "eval")) if each.opname == "BINARY_OP")
