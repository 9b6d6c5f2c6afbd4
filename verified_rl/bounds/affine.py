"""The affine reading of a closed loop: sets up the kernel's memory, and runs it from a box."""

from __future__ import annotations

import weakref
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from verified_rl.arrays import Bools, Floats, Ints
from verified_rl.bounds import interval
from verified_rl.bounds.affine_rules import SPARE_SLOTS
from verified_rl.bounds.flow import JOB, Forking, Scratch, Status, follow
from verified_rl.bounds.forks import FORK
from verified_rl.bounds.forms import VALUE, Forms, head_size
from verified_rl.bounds.frames import HIGH, LOW, REMAINDER, empty_frames
from verified_rl.bounds.polytope import empty_polytope
from verified_rl.bounds.program import Program, program_of
from verified_rl.bounds.rounding import UNIT64
from verified_rl.bounds.watch import Watcher
from verified_rl.bounds.zonotopes import Zonotope
from verified_rl.graph.ir import Op
from verified_rl.lanes import aligned, whole_lanes
from verified_rl.loop.ranges import hull
from verified_rl.search.budget import WORK_PER_SECOND

if TYPE_CHECKING:
    from verified_rl.search.problem import Problem

_MOST_PRIMARY = 24
_MOST_SECOND_ORDER = 8
_MOST_FORKS_IN_A_STEP = 256
_SECONDS_BETWEEN_PAUSES = 0.02
_SECONDS_PER_REFIT = 2e-7  # times the cube of the number of primary symbols


class Loop(NamedTuple):
    """All that the kernel needs of a problem, in plain arrays."""

    start: Program
    step: Program
    noise: Floats
    strict: Bools
    named: int
    """How many of the state's first variables a spec may name."""
    terminated: int


_loops: weakref.WeakKeyDictionary[Problem, Loop] = weakref.WeakKeyDictionary()


def loop_of(problem: Problem) -> Loop:
    if problem not in _loops:
        system = problem.system
        step = program_of(problem.step, [each.choices for each in system.noise.values()])
        noise = np.array(hull(system.noise.values()))
        places = len(system.plant.state_names), system.memory_start - 1
        _loops[problem] = Loop(program_of(system.start), step, noise, problem.strict, *places)
    return _loops[problem]


@dataclass(frozen=True)
class Effort:
    """How much precision the forms are given."""

    primary: int
    kept_symbols: int
    forking: Forking = Forking.STATE
    negligible: float = 0.02

    @property
    def second_order(self) -> bool:
        return self.primary <= _MOST_SECOND_ORDER

    @property
    def columns(self) -> int:
        return head_size(self.primary, self.second_order)

    def work_per_step(self, loop: Loop) -> float:
        """A rough estimate of the kernel's time, from the sizes of its operations."""
        tape, width = loop.step.tape, self.columns + self.kept_symbols + 0.5 * loop.step.shared.sum()
        seconds = 1e-6 + tape.slot_count * (4e-8 + 1e-10 * width) + 4e-11 * len(tape.numbers) * width
        return float(seconds * WORK_PER_SECOND)


def usual_symbols(loop: Loop) -> int:
    return max(32, 2 * len(loop.step.state))


class Flow:
    """One thread's working memory."""

    def __init__(self, loop: Loop, effort: Effort, watcher: Watcher, recorded: Ints) -> None:
        self.loop, self.watcher = loop, watcher
        self.work_per_step = effort.work_per_step(loop)
        self._forking = effort.forking
        leaf_seconds = self.work_per_step / WORK_PER_SECOND + _SECONDS_PER_REFIT * effort.primary**3
        self._leaves_between_pauses = int(_SECONDS_BETWEEN_PAUSES / leaf_seconds) + 1
        programs = loop.start, loop.step
        kept = whole_lanes(effort.kept_symbols)
        symbols = kept + whole_lanes(max(int(program.shared.sum()) for program in programs))
        self._start, self.step_forms = (_forms(program, effort, symbols) for program in programs)
        variables = max(len(program.state) for program in programs)
        self._frames = empty_frames(variables, effort.columns, kept, symbols)
        self._region = empty_polytope(effort.primary, effort.second_order, effort.columns)
        widest = max(program.tape.widest for program in programs)
        self._scratch = Scratch(
            np.zeros(1, JOB),
            np.zeros(_MOST_FORKS_IN_A_STEP, FORK),
            np.zeros(len(loop.strict), np.int8),
            aligned(widest, max(symbols, effort.columns)),
            np.empty((6, widest)),
            loop.noise.copy(),
            recorded,
            np.empty((0, 2, len(recorded))),
            np.zeros(effort.primary),
        )
        self.job = self._scratch.job[0]
        self.noise, self.influence = self._scratch.noise, self._scratch.influence

    def begin(
        self, low: Floats, high: Floats, primary: Ints, *, step: int, last_step: int, recorded_steps: int
    ) -> Floats:
        """Start from a box: of initial parameters at `step` -1, of states at 0. Gives the tube to be filled.

        The dimensions in `primary` get the primary symbols.
        """
        frames, size = self._frames, len(low)
        frame = frames.order[0]
        frames.info[frame] = (step, self.watcher.start, 0, 0, 0, 0, 1.0)
        head, bounds = frames.head[frame, :size], frames.bounds[frame, :size]
        centre = 0.5 * low + 0.5 * high
        radius = np.maximum(high - centre, centre - low) * (1 + 4 * UNIT64)
        head[:] = 0.0
        head[:, 0] = centre
        head[primary, np.arange(1, 1 + len(primary))] = radius[primary]
        radius[primary] = 0.0
        bounds[:, LOW], bounds[:, HIGH], bounds[:, REMAINDER] = low, high, radius
        self._scratch.job.fill(0)
        job = self.job
        job["height"], job["last_step"], job["forking"], job["terminated"] = 1, last_step, self._forking, -1
        job["most_blind"] = job["horizon"] = 1 << 62
        job["leaves_between_pauses"] = self._leaves_between_pauses
        self.influence[:] = 0.0
        tube = np.empty((recorded_steps, 2, len(self._scratch.recorded)))
        tube[:, 0], tube[:, 1] = np.inf, -np.inf
        self._scratch = self._scratch._replace(tube=tube)
        return tube

    def begin_in_zonotope(self, states: Zonotope, monitor: int, *, steps: int) -> Floats:
        """Like `begin`, for so many steps from a set of states, with the monitor in the given state."""
        centre, generators = states
        reach = np.abs(generators).sum(axis=1)
        reach += (reach > 0) * 1e-9 * (reach + np.abs(centre))
        none, count = np.zeros(0, np.int64), generators.shape[1]
        tube = self.begin(centre, centre, none, step=0, last_step=steps + 1, recorded_steps=steps)
        frames, frame, size = self._frames, self._frames.order[0], len(centre)
        frames.info["monitor"][frame], frames.info["width"][frame] = monitor, count
        frames.tail[frame] = 0.0
        frames.tail[frame, :size, :count] = generators
        frames.bounds[frame, :size, LOW], frames.bounds[frame, :size, HIGH] = centre - reach, centre + reach
        return tube

    def zonotope(self) -> tuple[Zonotope, int]:
        """The one set of states that waits, and its monitor's state."""
        assert self.job["height"] == 1
        frames, frame, size = self._frames, self._frames.order[0], len(self.loop.step.state)
        head, tail = frames.head[frame, :size], frames.tail[frame, :size, : frames.info["width"][frame]]
        generators = np.hstack([head[:, 1:], tail, np.diag(frames.bounds[frame, :size, REMAINDER])])
        states = Zonotope(head[:, 0].copy(), generators[:, generators.any(axis=0)])
        return states, int(frames.info["monitor"][frame])

    def run(self, steps: float, should_stop: Callable[[], bool] = bool) -> Status:
        """Go on until the job has taken so many `steps` in all, or until it is told to stop."""
        loop, job = self.loop, self.job
        stride = int(_SECONDS_BETWEEN_PAUSES * WORK_PER_SECOND / self.work_per_step) + 1
        while (job["work"] < steps or job["depth"] > 0) and not should_stop():
            job["pause_at"] = min(job["work"] + stride, np.ceil(steps))
            memory = self._frames, self._region, self.watcher.watch, self._scratch
            status = Status(follow(loop.start, self._start, loop.step, self.step_forms, *memory))
            if status == Status.DONE or status > Status.WANTS_ENTRY:
                return status
            if status != Status.PAUSED and not self.watcher.supply(status, job, self._scratch.letter):
                return Status.CROWDED
        return Status.PAUSED

    @property
    def progress(self) -> float:
        """A rough guess at how much of the job is done."""
        return 1 - float(self._frames.info["weight"][self._frames.order[: self.job["height"]]].sum())

    @property
    def first_open_step(self) -> int:
        """Every run has been followed through the steps before this one."""
        waiting = self._frames.order[: self.job["height"]]
        return int(self._frames.info["step"][waiting].min(initial=self.job["last_step"] + 1))


def _forms(program: Program, effort: Effort, symbols: int) -> Forms:
    tape = program.tape
    values = np.zeros(tape.slot_count + SPARE_SLOTS, VALUE)
    centres = np.full(len(values), np.nan)
    constants = tape.code[tape.code["op"] == Op.CONST]
    for start, size, at in constants[["start", "size", "numbers"]].tolist():
        centres[start : start + size] = tape.numbers[at : at + size]
    head = aligned(len(values), effort.columns)
    head[:] = 0.0
    kinds = np.zeros((2, effort.columns))
    kinds[0, 1 : 1 + effort.primary] = kinds[1, 1 + effort.primary :] = 1.0
    values["centre"] = values["low"] = values["high"] = head[:, 0] = centres
    return Forms(
        values,
        head,
        aligned(len(values), symbols),
        np.zeros(2, np.int64),
        float(effort.negligible),  # an int would have the kernel compiled anew
        effort.primary,
        effort.second_order,
        kinds,
        np.zeros(effort.columns),
    )


def widest_dimensions(widths: Floats, count: int) -> Ints:
    return np.sort(np.argsort(-widths, kind="stable")[:count])


def primary_count(low: Floats, high: Floats) -> int:
    return min(max(1, int(np.count_nonzero(low < high))), _MOST_PRIMARY)


def unroll(problem: Problem, low: Floats, high: Floats, steps: int) -> Iterator[interval.Bounds]:
    """Bounds on every slot of `problem.step` at steps 0 to `steps` - 1, from a box of the initial set."""
    loop = loop_of(problem)
    effort = Effort(primary_count(low, high), 4 * usual_symbols(loop), Forking.NEVER)
    watcher = Watcher(None, loop.strict, len(loop.step.state))
    flow = Flow(loop, effort, watcher, np.arange(loop.step.tape.slot_count))
    primary = widest_dimensions(high - low, effort.primary)
    state = interval.enclose(problem.system.start, initial=(low, high))["state"]
    tube = np.zeros(0)
    for step in range(steps):
        if step == len(tube):  # starting again keeps the memory in step with the steps
            length = min(steps, 4 * step + 16)
            tube = flow.begin(low, high, primary, step=-1, last_step=length, recorded_steps=length)
        flow.run(step + 2)
        # Intervals also bound what the kernel passes over, such as an arm that no run selects.
        lows, highs = interval.slot_bounds(problem.step, state=state, noise=(loop.noise[0], loop.noise[1]))
        known = tube[step, 0] <= tube[step, 1]
        lows[known], highs[known] = (
            np.maximum(lows, tube[step, 0])[known],
            np.minimum(highs, tube[step, 1])[known],
        )
        state = lows[loop.step.following], highs[loop.step.following]
        yield lows, highs
