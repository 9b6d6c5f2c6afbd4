"""Fills the kernel's tables of a monitor, entry by entry as the kernel asks for them."""

from __future__ import annotations

from collections.abc import Sequence
from time import monotonic
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from verified_rl.arrays import Bools, Floats, Truths
from verified_rl.bounds.flow import MISSING, PROVEN, Status, Watch
from verified_rl.logic.letters import UNDEFINED, Letter
from verified_rl.logic.monitor import Monitor

MOST_TAILS = 63  # a job has one bit for each
_MOST_ENTRIES = 1 << 24
_LOOK_AHEAD = 64
_SECONDS_AHEAD = 0.01  # each move of deeply nested windows may take longer
_ANY_STATE = PROVEN + 1


class Tail(NamedTuple):
    """A k-step invariant: every run from the box is back in it after `len(labels)` steps."""

    low: Floats
    high: Floats
    labels: Truths
    """What is known of the atoms at each of those steps."""
    reach: Floats
    """The lowest and the highest value of each named variable on the way."""


class Watcher:
    """Without a monitor, it lets every run go on."""

    def __init__(self, monitor: Monitor | None, strict: Bools, variables: int) -> None:
        self._monitor = monitor
        self.start = monitor.start if monitor else _ANY_STATE
        self._tails: Sequence[Tail] = ()
        self._letters: dict[Letter, int] = {}
        states = self.start + 2 * _LOOK_AHEAD
        self.watch = Watch(
            strict,
            np.full((4, len(strict)), UNDEFINED, np.int8),
            np.full((states, 4), MISSING, np.int32),
            np.full((states, 4), MISSING, np.int8),
            np.full((states, 0), MISSING, np.int8),
            np.zeros((0, 2, variables)),
        )

    def use(self, tails: Sequence[Tail]) -> None:
        """`tails` may only grow from call to call."""
        if len(tails) > len(self._tails):
            self._tails = tuple(tails)
            entries = _grown(self.watch.entries, len(self.watch.entries), len(tails))
            corners = np.array([(tail.low, tail.high) for tail in tails])
            self.watch = self.watch._replace(entries=entries, invariants=corners)

    def supply(self, wanted: int, job: Any, letter: Truths) -> bool:
        """Fill the entry that the kernel wants. False if the tables may grow no more."""
        state = int(job["monitor"])
        if wanted == Status.WANTS_MOVE:
            return self._supply_moves(state, tuple(letter.tolist()))
        assert self._monitor is not None
        if wanted == Status.WANTS_REST:
            self.watch.rests[state, job["letter"]] = self._monitor.holds_on_loop(state, letter[None])
        else:
            labels = self._tails[job["invariant"]].labels
            self.watch.entries[state, job["invariant"]] = self._monitor.holds_on_loop(state, labels)
        return True

    def _supply_moves(self, state: int, letter: Letter) -> bool:
        column = self._letters.get(letter, len(self._letters))
        chain, enough = [state], monotonic() + _SECONDS_AHEAD  # a letter tends to repeat
        while len(chain) <= _LOOK_AHEAD and chain[-1] > PROVEN and chain[-1] not in chain[-2:-1]:
            chain.append(self._monitor.advance(chain[-1], letter) if self._monitor else _ANY_STATE)
            if monotonic() > enough:
                break
        if not self._make_room(max(chain), column):
            return False
        self._letters[letter] = column
        self.watch.letters[column] = letter
        self.watch.moves[chain[:-1], column] = chain[1:]
        return True

    def _make_room(self, state: int, column: int) -> bool:
        watch = self.watch
        states, letters = watch.moves.shape
        if state < states and column < letters:
            return True
        states, letters = states if state < states else 2 * state, letters if column < letters else 2 * column
        if states * letters > _MOST_ENTRIES:
            return False
        self.watch = watch._replace(
            letters=_grown(watch.letters, letters, len(watch.strict), UNDEFINED),
            moves=_grown(watch.moves, states, letters),
            rests=_grown(watch.rests, states, letters),
            entries=_grown(watch.entries, states, len(self._tails)),
        )
        return True


def _grown(table: NDArray[Any], rows: int, columns: int, filling: int = MISSING) -> NDArray[Any]:
    larger = np.full((rows, columns), filling, table.dtype)
    larger[: table.shape[0], : table.shape[1]] = table
    return larger
