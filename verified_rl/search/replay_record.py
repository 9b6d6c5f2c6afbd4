"""Follows one run until it has broken a spec, repeats itself or falls into a trap."""

from __future__ import annotations

import hashlib
import re
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from verified_rl.arrays import Floats, Truths
from verified_rl.bounds.interval import enclose
from verified_rl.logic.formula import negation
from verified_rl.logic.letters import labels_between
from verified_rl.logic.words import failing_step, surely_holds
from verified_rl.loop.parts import SOLE_AGENT
from verified_rl.loop.runs import Course, Step, named
from verified_rl.loop.system import System
from verified_rl.result import Counterexample, Invariant
from verified_rl.search.budget import Budget
from verified_rl.search.problem import Problem

_ACTION = re.compile(r"(?:(.+)\.)?action(\[\d+\])?")


class Record:
    """What a run has done so far. Of its memory, which may be large, only the latest is kept."""

    def __init__(self, problem: Problem, course: Course, steps: Iterator[Step], work: float) -> None:
        """Each step costs `work`."""
        self.problem, self.course, self._steps, self._work = problem, course, steps, work
        self.signals: list[Floats] = []
        self.noise: list[Floats] = []
        self.loop: int | None = None
        """The step that the last one repeats, with the same noise to come."""
        self.state = np.zeros(0)
        self._labels = np.zeros((0, len(problem.spec.atoms)), np.int8)
        self._seen: dict[tuple[int, bytes], int] = {}

    def __len__(self) -> int:
        return len(self.signals)

    def follow(self, length: int, budget: Budget, *, to_repeat: bool = False) -> Iterator[Step]:
        """Go on to so many steps, or `to_repeat`. A small portion of work must not cut it short."""
        length = int(min(length, self.course.end))
        while len(self) < length and budget.seconds_left > 0 and not (to_repeat and self.loop is not None):
            if (step := next(self._steps, None)) is None:
                return
            self._add(step)
            budget.spend(self._work)
            if to_repeat:
                self._note(step.state)
            yield step

    def extend(self, length: int, budget: Budget, *, to_repeat: bool = False) -> None:
        for _ in self.follow(length, budget, to_repeat=to_repeat):
            pass

    @property
    def labels(self) -> Truths:
        if len(self._labels) < len(self):
            self._labels = np.concatenate([self._labels, self._letters(len(self._labels))])
        return self._labels

    def failing_step(self) -> int | None:
        return failing_step(self.problem.spec.formula, self.labels)

    def fails_if_followed_by(self, step: int, cycle: Truths) -> bool:
        """Whether the spec surely fails if the letters `cycle` repeat for ever from `step` on."""
        word = np.concatenate([self.labels[:step], cycle])
        return surely_holds(negation(self.problem.spec.formula), word, loop=step)

    def fails_on_loop(self) -> bool:
        return self.loop is not None and self.fails_if_followed_by(self.loop, self.labels[self.loop : -1])

    def counterexample(
        self, last: int, *, replayed: bool, loop: int | None = None, trap: Invariant | None = None
    ) -> Counterexample:
        system, steps = self.problem.system, [*range(last), last if loop is None else loop]
        noise = [named(system.noise, self.noise[step]) for step in steps]
        signals = [named(system.signal_names, self.signals[step]) for step in steps]
        states = [{name: each[name] for name in system.plant.state_names} for each in signals]
        layout = _action_layout(system)
        actions = [
            _actions(system, layout, {**drawn, **each}) for drawn, each in zip(noise, signals, strict=True)
        ]
        return Counterexample(
            named(system.initial, self.course.initial), states, actions, noise, replayed, loop, trap
        )

    def _add(self, step: Step) -> None:
        self.state = step.state
        self.signals.append(step.signals)
        self.noise.append(step.noise)

    def _note(self, state: Floats) -> None:
        now = len(self) - 1
        has_ended = state[self.problem.system.memory_start - 1] == 1
        if (has_ended or now >= self.course.loop) and not np.isnan(state).any():
            digest = hashlib.blake2b(state.tobytes(), digest_size=16).digest()
            key = -1 if has_ended else self.course.row(now), digest
            if (earlier := self._seen.setdefault(key, now)) < now:
                self.loop = earlier

    def _letters(self, first: int) -> Truths:
        problem = self.problem
        signals = dict(zip(problem.system.signal_names, np.array(self.signals[first:]).T, strict=True))
        margins = np.empty((len(self) - first, len(problem.spec.atoms)))
        for index, atom in enumerate(problem.spec.atoms):
            margins[:, index] = atom.margin(signals)
        return labels_between(margins, margins, problem.strict)


class GuardedRecord(Record):
    """A run of the model, where nothing real can be run. What rounding could change is not known.

    Each step's atoms are bounded from the state before it, and a repeat counts only if no rounding is in it.
    """

    def __init__(self, problem: Problem, course: Course, steps: Iterator[Step], work: float) -> None:
        super().__init__(problem, course, steps, work)
        self._bounded: list[Truths] = []
        self._reached: tuple[Floats, Floats] | None = None
        self._last_rounded = -1

    def fails_on_loop(self) -> bool:
        is_exact = self.loop is not None and self._last_rounded < self.loop
        return is_exact and super().fails_on_loop()

    def _add(self, step: Step) -> None:
        super()._add(step)
        point, noise = (step.state, step.state), (step.noise, step.noise)
        bounds = enclose(self.problem.step, state=point, noise=noise)
        margins = bounds["margins"]
        if self._reached is not None and not np.array_equal(*self._reached):
            self._last_rounded = len(self) - 2
            margins = enclose(self.problem.step, state=self._reached, noise=noise)["margins"]
        self._reached = bounds["next"]
        self._bounded.append(labels_between(*margins, self.problem.strict))

    def _letters(self, first: int) -> Truths:
        return np.array(self._bounded[first:])


def _action_layout(system: System) -> dict[str, list[str]]:
    """The names of each agent's action, entry by entry. A free agent's are among the noise."""
    own = [name for name in system.signal_names[len(system.plant.state_names) + 1 :] if name.endswith("]")]
    layout: dict[str, list[str]] = {}
    for name in (*own, *system.noise):
        if (match := _ACTION.fullmatch(name)) and (
            name in own or (match[1] or SOLE_AGENT) not in system.agents
        ):
            layout.setdefault(match[1] or SOLE_AGENT, []).append(name)
    return layout


def _actions(system: System, layout: Mapping[str, list[str]], values: Mapping[str, float]) -> Any:
    """One step's actions as `step` takes them, in plain numbers and lists."""
    actions = {}
    for agent, names in layout.items():
        entries = np.array([values[name] for name in names])
        if (space := system.plant.action_spaces.get(agent)) is not None:
            is_whole = space.dtype.kind != "f" and np.isfinite(entries).all()
            entries = entries.astype(int if is_whole else float).reshape(space.shape)
        elif names[0] in system.noise and system.noise[names[0]].choices and not (entries % 1).any():
            entries = entries.astype(int).squeeze()
        actions[agent] = entries.tolist()
    return actions.get(SOLE_AGENT, actions or None)
