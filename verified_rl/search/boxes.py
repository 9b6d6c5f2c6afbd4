"""Explores the reachable states as exact points or interval boxes, and checks the spec on all their paths.

A system with finitely many states is decided, whatever the formula.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from verified_rl.arrays import Floats
from verified_rl.bounds.interval import Bounds, enclose
from verified_rl.logic.letters import labels_between
from verified_rl.logic.paths import Edge, Path, PathSearch, TooLarge
from verified_rl.loop.ranges import hull
from verified_rl.loop.runs import simulation_work
from verified_rl.result import Counterexample, Invariant, Verdict
from verified_rl.search.boxes_pieces import Cutter
from verified_rl.search.budget import Budget
from verified_rl.search.falsify_moves import Space
from verified_rl.search.findings import Candidate, Finding
from verified_rl.search.problem import Problem
from verified_rl.search.replay import confirm

_MOST_BYTES = 100_000_000


class _Stopped(Exception):
    """The message says why."""


def explore_boxes(problem: Problem, budget: Budget) -> Finding:
    graph, search = _Boxes(problem, budget), None
    found, reason = None, ""
    try:
        search = PathSearch(problem.spec, graph.find_starts(), graph.edges, graph.spend)
        if path := search.failing_path():
            found = graph.replay(path)
            reason = (
                "" if found else "the boxes allow a path that breaks the spec, but no real run follows it"
            )
    except (_Stopped, TooLarge) as error:
        reason = str(error)
    verdict = Verdict.VIOLATED if found else Verdict.UNKNOWN if reason else Verdict.HOLDS
    depth = search.safe_depth if search else -1
    invariants = graph.invariants(depth + 1) if verdict == Verdict.HOLDS else ()
    return Finding(verdict, "boxes", reason, found, (), invariants, depth, {"boxes": len(graph.boxes)})


class _Boxes:
    """A graph of boxes in which every real run is a path."""

    def __init__(self, problem: Problem, budget: Budget) -> None:
        system = problem.system
        self._problem, self._budget = problem, budget
        self._size, self._noise = len(system.state_names), hull(system.noise.values())
        self._cutter = Cutter(self._step, [*[None] * self._size, *system.noise.values()])
        self._work = 3 + 20 * simulation_work(problem.step)
        self._starts: dict[int, Bounds] = {}
        self._numbers: dict[bytes, int] = {}
        self._edges: dict[int, list[Edge]] = {}
        self._bytes = 0
        self.boxes: list[bytes] = []

    def spend(self, work: float) -> None:
        self._budget.spend(work)
        if self._budget.exhausted:
            raise _Stopped("the time-out or budget ended before every state was reached")

    def find_starts(self) -> list[int]:
        ranges = list(self._problem.system.initial.values())
        for inputs, (low, high) in Cutter(self._start, ranges).pieces(*hull(ranges)):
            if high[0] > 0:
                self._starts.setdefault(self._number(low[1:], high[1:]), inputs)
        return list(self._starts)

    def edges(self, node: int) -> Sequence[Edge]:
        if node not in self._edges:
            size, edges = self._size, {}
            whole = map(np.concatenate, zip(self._box(node), self._noise, strict=True))
            for inputs, (low, high) in self._cutter.pieces(*whole):
                letter = tuple(np.where(low == high, low, 0)[size:].astype(int).tolist())
                key = letter, self._number(low[:size], high[:size])
                # Later states are wherever the run takes them, so only the first is kept.
                first = 0 if node in self._starts else size
                edges[key] = Edge(*key, _middle(*inputs)[first:].tobytes())
            self._edges[node] = list(edges.values())
            self._bytes += sum(300 + 8 * len(edge.letter) + len(edge.cause) for edge in edges.values())
        return self._edges[node]

    def replay(self, path: Path) -> Counterexample | None:
        system = self._problem.system
        causes = [np.frombuffer(edge.cause) for edge in path.edges]
        noise = np.array([cause[len(cause) - len(system.noise) :] for cause in causes])
        low, high = self._starts[path.start]
        state = dict(zip(system.state_names, causes[0], strict=False))
        wanted = [
            state.get(name, middle) for name, middle in zip(system.initial, _middle(low, high), strict=True)
        ]
        initial = Space(system.initial.values()).nearest(np.clip(wanted, low, high))
        candidate = Candidate(initial, Space(system.noise.values()).nearest(noise))
        return confirm(
            self._problem, candidate, self._budget, len(noise) - 1 if path.loop is None else path.loop
        )

    def invariants(self, steps: int) -> tuple[Invariant, ...]:
        """The hull of all reachable states, unless the spec was met before they were all reached."""
        if not self.boxes or len(self._edges) < len(self.boxes):
            return ()
        corners = np.frombuffer(b"".join(self.boxes)).reshape(-1, self._size)
        ends = zip(corners.min(axis=0).tolist(), corners.max(axis=0).tolist(), strict=True)
        return (Invariant(dict(zip(self._problem.system.state_names, ends, strict=True)), steps, "minimal"),)

    def _start(self, low: Floats, high: Floats) -> Bounds:
        self.spend(3)
        bounds = enclose(self._problem.system.start, initial=(low, high))
        if bounds["admitted"][1][0] == 0:
            return np.zeros(1), np.zeros(1)
        low, high = map(np.concatenate, zip(bounds["admitted"], bounds["state"], strict=True))
        return low, high

    def _step(self, low: Floats, high: Floats) -> Bounds:
        """The next state, then the letter, with -1 to 1 for an atom that may be either."""
        self.spend(self._work)
        size = self._size
        bounds = enclose(self._problem.step, state=(low[:size], high[:size]), noise=(low[size:], high[size:]))
        letter, (low, high) = labels_between(*bounds["margins"], self._problem.strict), bounds["next"]
        either = letter == 0
        return np.concatenate([low, letter - either]), np.concatenate([high, letter + either])

    def _box(self, node: int) -> Bounds:
        low, high = np.frombuffer(self.boxes[node]).reshape(2, -1)
        if not np.isfinite([low, high]).all():
            raise _Stopped(self._problem.system.plant.undefined_when or "the boxes grow without bound")
        return low, high

    def _number(self, low: Floats, high: Floats) -> int:
        key = (np.concatenate([low, high]) + 0.0).tobytes()  # adding 0 makes the two zeros one
        if key not in self._numbers:
            self._numbers[key] = len(self.boxes)
            self.boxes.append(key)
            self._bytes += 400 + len(key)
            if self._bytes > _MOST_BYTES:
                raise TooLarge(f"there are more than {len(self.boxes) - 1:,} reachable boxes")
        return self._numbers[key]


def _middle(low: Floats, high: Floats) -> Floats:
    return np.clip(low / 2 + high / 2, low, high)
