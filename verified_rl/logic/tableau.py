"""An automaton, built as it is needed, that accepts every word on which a spec may fail.

The monitor follows one run. This guesses how the run will fail, so it can judge all paths of a graph at once.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterable, Sequence, Set
from typing import NamedTuple

from verified_rl.logic.formula import TRUE, And, Formula, Literal, Or, Release, Until, negation, subformulas
from verified_rl.logic.letters import Letter, worst_cases
from verified_rl.logic.spec import Spec

_MOST_MOVES = 512

Debts = frozenset[tuple[int, int, int]]
"""The automaton's state: numbered `Until`s and `Release`s, each with what is left of its window."""


class Move(NamedTuple):
    debts: Debts
    put_off: frozenset[int] = frozenset()
    """The unbounded `Until`s left unmet. A path is accepted unless it puts one of them off for ever."""


class TooManyMoves(Exception):
    """The spec can fail in too many ways at one step."""


_PAID = [Move(frozenset())]


class Tableau:
    """A state with no debts means that the spec has failed, whatever follows."""

    def __init__(self, spec: Spec) -> None:
        self._atoms = spec.atoms
        self._literals = frozenset(each for each in subformulas(spec.formula) if isinstance(each, Literal))
        self._formulas: list[Until | Release] = []
        self._numbers: dict[int, int] = {}
        self._moves: dict[tuple[Debts, Letter], list[Move]] = {}
        self.start: Debts = frozenset({(self._number(Until(TRUE, negation(spec.formula), 0, 0)), 0, 0)})
        self.work = 0
        """Counts the moves that were compared or joined."""

    def moves(self, debts: Debts, letter: Letter) -> list[Move]:
        if (debts, letter) not in self._moves:
            self._moves[debts, letter] = self._either(
                self._both(self._serve(*debt, sure) for debt in sorted(debts))
                for sure in worst_cases(self._atoms, letter, self._literals)
            )
        return self._moves[debts, letter]

    def _meet(self, formula: Formula, sure: Set[Literal]) -> list[Move]:
        """The ways to meet `formula` at a step where only the literals `sure` are known to be true."""
        if isinstance(formula, Literal):
            return [] if Literal(formula.atom, not formula.positive) in sure else _PAID
        if isinstance(formula, And | Or):
            join = self._both if isinstance(formula, And) else self._either
            return join(self._meet(part, sure) for part in formula.parts)
        return self._serve(
            self._number(formula), formula.low, -1 if formula.high is None else formula.high, sure
        )

    def _serve(self, number: int, low: int, high: int, sure: Set[Literal]) -> list[Move]:
        """`high` is -1 for a window with no end."""
        formula = self._formulas[number]
        if high == 0:
            return self._meet(formula.right, sure)
        is_until = isinstance(formula, Until)
        inner, outer = (self._both, self._either) if is_until else (self._either, self._both)
        debt = number, max(low - 1, 0), max(high - 1, -1)
        owed = Move(frozenset({debt}), frozenset({number} if is_until and high < 0 else ()))
        later = inner([self._meet(formula.left, sure), [owed]])
        return later if low > 0 else outer([self._meet(formula.right, sure), later])

    def _either(self, options: Iterable[Sequence[Move]]) -> list[Move]:
        """Without the moves that another makes needless."""
        moves = sorted(dict.fromkeys(itertools.chain(*options)), key=lambda each: len(each[0]) + len(each[1]))
        if len(moves) > _MOST_MOVES:
            raise TooManyMoves
        kept: list[Move] = []
        for move in moves:
            self.work += 1 + len(kept) // 8
            if not any(other.debts <= move.debts and other.put_off <= move.put_off for other in kept):
                kept.append(move)
        return kept

    def _both(self, options: Iterable[Sequence[Move]]) -> list[Move]:
        moves = _PAID
        for option in options:
            if len(moves) * len(option) > 8 * _MOST_MOVES:
                raise TooManyMoves
            pairs = itertools.product(moves, option)
            moves = self._either(
                [[Move(self._strongest(a.debts | b.debts), a.put_off | b.put_off) for a, b in pairs]]
            )
            if not moves:
                break
        return moves

    def _strongest(self, debts: Debts) -> Debts:
        """Of the open windows of one formula, only an `Until`'s shortest or a `Release`'s longest counts."""
        self.work += 1 + len(debts) // 8
        ends: dict[int, int] = {}
        for number, _, high in (debt for debt in debts if debt[1] == 0):
            pick = min if isinstance(self._formulas[number], Until) else max
            ends[number] = pick(high, ends.get(number, high))
        return frozenset(debt for debt in debts if debt[1] > 0 or ends[debt[0]] == debt[2])

    def _number(self, formula: Until | Release) -> int:
        if id(formula) not in self._numbers:
            self._numbers[id(formula)] = len(self._formulas)
            self._formulas.append(formula)
        return self._numbers[id(formula)]
