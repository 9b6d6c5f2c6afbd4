"""Checks a spec on every path of a graph whose edges carry letters."""

from __future__ import annotations

from array import array
from collections import deque
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from verified_rl.logic.letters import Letter
from verified_rl.logic.spec import Spec
from verified_rl.logic.tableau import Debts, Tableau, TooManyMoves

MOST_PAIRS = 300_000
"""Of a node and a state of the automaton."""
_MOST_LINKS = 3_000_000


class Edge(NamedTuple):
    letter: Letter
    target: int
    cause: Any = None
    """Whatever the graph needs to follow this edge again."""


class Path(NamedTuple):
    """From node `start`. The edges from `loop` on repeat for ever; with no loop, anything may follow."""

    start: int
    edges: list[Edge]
    loop: int | None


class TooLarge(Exception):
    """The search has outgrown its limits on memory. The message says which."""


class PathSearch:
    """Breadth first, so its paths are short. `spend` is told the work done, and may raise to stop it."""

    def __init__(
        self,
        spec: Spec,
        starts: Iterable[int],
        edges: Callable[[int], Sequence[Edge]],
        spend: Callable[[float], None],
    ) -> None:
        self._tableau, self._edges, self._spend = Tableau(spec), edges, spend
        self._pairs: list[tuple[int, Debts]] = []
        self._numbers: dict[tuple[int, Debts], int] = {}
        self._arrivals: list[int] = []  # the link by which each pair was first reached
        self._first_links = array("q", [0])
        self._sources, self._targets = array("q"), array("q")
        self._link_edges: list[Edge] = []
        self._put_off: list[frozenset[int]] = []
        self.safe_depth = -1
        """No path has failed by this step."""
        for start in starts:
            self._reach(start, self._tableau.start, -1)

    def failing_path(self) -> Path | None:
        """A path on which the spec may fail, or None if it holds on all of them."""
        level_end, next_look = len(self._pairs), 16
        for number, (node, debts) in enumerate(self._pairs):  # the list grows as it is read
            for edge in self._edges(node):
                if path := self._link(number, debts, edge):
                    return path
            self._first_links.append(len(self._targets))
            if number + 1 == level_end:
                self.safe_depth, level_end = self.safe_depth + 1, len(self._pairs)
            if number + 1 in (next_look, len(self._pairs)):  # the graph may have no end, so look on the way
                next_look *= 2
                if path := self._lasso():
                    return path
        return None

    def _link(self, source: int, debts: Debts, edge: Edge) -> Path | None:
        work = self._tableau.work
        try:
            moves = self._tableau.moves(debts, edge.letter)
        except TooManyMoves:
            raise TooLarge("the spec can fail in too many ways at once") from None
        self._spend(0.1 + 0.1 * len(moves) + 0.2 * (self._tableau.work - work))
        for move in moves:
            if not move.debts:
                return self._path(source, [edge], has_loop=False)
            self._targets.append(self._reach(edge.target, move.debts, len(self._targets)))
            self._sources.append(source)
            self._link_edges.append(edge)
            self._put_off.append(move.put_off)
        if len(self._pairs) > MOST_PAIRS or len(self._targets) > _MOST_LINKS:
            raise TooLarge(f"there are more than {MOST_PAIRS:,} states or {_MOST_LINKS:,} steps between them")
        return None

    def _reach(self, node: int, debts: Debts, link: int) -> int:
        number = self._numbers.setdefault((node, debts), len(self._pairs))
        if number == len(self._pairs):
            self._pairs.append((node, debts))
            self._arrivals.append(link)
        return number

    def _lasso(self) -> Path | None:
        """A cycle on which no `Until` is put off at every step."""
        if not any(target <= source for source, target in zip(self._sources, self._targets, strict=True)):
            return None
        from scipy.sparse import csgraph, csr_array  # slow to import, and most searches never get here

        self._spend(20 + 0.02 * len(self._targets))
        sources, targets, size = np.array(self._sources), np.array(self._targets), len(self._pairs)
        graph = csr_array((np.ones(len(sources)), (sources, targets)), shape=(size, size))
        parts = csgraph.connected_components(graph, connection="strong")[1]
        unmet: dict[int, frozenset[int]] = {}
        for link in np.flatnonzero(parts[sources] == parts[targets]).tolist():
            part = parts[sources[link]]
            unmet[part] = unmet.get(part, self._put_off[link]) & self._put_off[link]
            if not unmet[part]:
                members = np.flatnonzero(parts == part).tolist()
                cycle = self._cycle(members[0], set(members))
                return self._path(members[0], [self._link_edges[each] for each in cycle], has_loop=True)
        return None

    def _cycle(self, home: int, members: set[int]) -> list[int]:
        links = self._route(home, members, lambda link: True)
        while unmet := frozenset.intersection(*(self._put_off[link] for link in links)):
            links += self._route(self._targets[links[-1]], members, self._meets_one_of(unmet))
        if self._targets[links[-1]] != home:
            links += self._route(self._targets[links[-1]], members, lambda link: self._targets[link] == home)
        return links

    def _meets_one_of(self, unmet: frozenset[int]) -> Callable[[int], bool]:
        return lambda link: not unmet <= self._put_off[link]

    def _route(self, start: int, members: set[int], is_goal: Callable[[int], bool]) -> list[int]:
        """The fewest links among `members` that lead from `start` and end with a goal."""
        arrivals, pending = {start: -1}, deque([start])
        while True:
            pair = pending.popleft()
            for link in range(self._first_links[pair], self._first_links[pair + 1]):
                target = self._targets[link]
                if target in members and is_goal(link):
                    route = [link]
                    while (link := arrivals[self._sources[link]]) >= 0:
                        route.append(link)
                    return route[::-1]
                if target in members and target not in arrivals:
                    arrivals[target] = link
                    pending.append(target)

    def _path(self, pair: int, ending: list[Edge], *, has_loop: bool) -> Path:
        stem = []
        while (link := self._arrivals[pair]) >= 0:
            stem.append(self._link_edges[link])
            pair = self._sources[link]
        return Path(self._pairs[pair][0], stem[::-1] + ending, len(stem) if has_loop else None)
