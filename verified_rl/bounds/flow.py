"""The hot loop: follows every run from a set of states, depth first through the forks, under a monitor."""

from __future__ import annotations

from enum import IntEnum
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from verified_rl.arrays import Bools, Floats, Ints, Truths
from verified_rl.bounds import affine_rules, forks, switches
from verified_rl.bounds.forms import SUM_GROWTH, Forms, blame, name_remainder, set_box
from verified_rl.bounds.frames import Frames, load, store
from verified_rl.bounds.polytope import Polytope, highest
from verified_rl.bounds.program import Program
from verified_rl.compiled import inline, kernel, routine
from verified_rl.graph.ir import Op

FAILED, PROVEN = 0, 1  # the monitor's two final states
MISSING = -1
_MOST_LEAVES = 20_000  # in one step


class Status(IntEnum):
    DONE = 0
    PAUSED = 1
    # The kernel wants an entry of the `Watch`, and then goes on.
    WANTS_MOVE = 2
    WANTS_REST = 3
    WANTS_ENTRY = 4
    # No proof.
    UNPROVEN = 5
    UNDEFINED = 6
    CROWDED = 7
    TOO_DEEP = 8
    BLIND = 9


class Forking(IntEnum):
    RELAXED = -1  # never, and two-way switches get a slope
    NEVER = 0
    STATE = 1  # on what depends on the state; finite noise is taken as its hull
    ALWAYS = 2


JOB = np.dtype(
    [
        (name, np.int64)
        for name in (
            "height",  # of the stack of frames
            "work",  # steps taken, each outcome of a fork counted
            "pause_at",
            "leaves_between_pauses",  # within a step, whose forks may take seconds
            # The step that is under way, if it has paused at a `depth` of forks above 0.
            *("depth", "leaves", "parent", "monitor_after", "blind"),
            *("work_before", "forks_before", "idle_before"),
            "last_step",  # no later step is looked at
            "stops_at_last_step",  # whether a path that reaches it undecided ends the job
            "most_blind",  # steps in a row, after which a proof is not worth waiting for
            "longest_blind",
            "forking",
            "horizon",  # what cannot affect an atom by this step is not worth a fork
            "forks",
            "idle",  # outcomes of forks that told nothing of the primary symbols
            "terminated",  # the flag's place in the state, or -1 to follow terminated runs like any other
            "step",  # where the kernel stopped
            "monitor",
            "letter",
            "invariant",
            "first_entry",  # the earliest step at which a path was inside an invariant
            "entered",  # one bit for each invariant that ended a path
        )
    ]
)


class Watch(NamedTuple):
    """The part of a monitor that has been needed so far, and the invariants. Unknown entries are MISSING."""

    strict: Bools
    letters: Truths
    moves: NDArray[np.int32]
    """By state and letter: the next state."""
    rests: Truths
    """By state and letter: whether the spec holds if that letter repeats for ever."""
    entries: Truths
    """By state and invariant: whether the spec holds of every run from inside it."""
    invariants: Floats
    """By invariant: its lowest and its highest corner."""


class Scratch(NamedTuple):
    job: NDArray[Any]
    trail: NDArray[Any]
    letter: Truths
    gathered: Floats
    work: Floats
    noise: Floats
    recorded: Ints
    tube: Floats
    """By step: the lowest and the highest value of each recorded slot."""
    influence: Floats
    """The blame of each of the job's first primary symbols, summed over the steps."""


@kernel
def follow(
    start: Program,
    start_forms: Forms,
    step: Program,
    step_forms: Forms,
    frames: Frames,
    region: Polytope,
    watch: Watch,
    scratch: Scratch,
) -> int:
    """Work off the stack. A frame at step -1 holds initial parameters, and goes through `start`."""
    job, order = scratch.job[0], frames.order
    while job.height > 0:
        if job.depth == 0:
            if job.work >= job.pause_at:
                return Status.PAUSED.value
            job.parent = job.height - 1
            job.work_before, job.forks_before, job.idle_before = job.work, job.forks, job.idle
        parent = job.parent
        job.step = frames.info[order[parent]].step
        program, forms = (start, start_forms) if job.step < 0 else (step, step_forms)
        status = _expand(program, forms, frames, region, watch, scratch)
        if status == Status.PAUSED:
            return status
        again = Status.DONE.value < status <= Status.WANTS_ENTRY.value  # then the step must count only once
        counts = not (again or frames.info[order[parent]].refitted)
        for j in range(forms.primary):
            scratch.influence[j] += forms.blame[1 + j] if counts else 0.0
            forms.blame[1 + j] = 0.0
        if status != Status.DONE:
            job.height = parent + 1
            if again:
                job.work, job.forks, job.idle = job.work_before, job.forks_before, job.idle_before
            return status
        job.height -= 1
        for child in range(parent + 1, job.height + 1):
            frames.info[order[child]].weight = frames.info[order[parent]].weight / (job.height - parent)
        order[parent], order[job.height] = order[job.height], order[parent]
    return Status.DONE.value


@inline
def _expand(
    program: Program, forms: Forms, frames: Frames, region: Polytope, watch: Watch, scratch: Scratch
) -> int:
    """Push the successors of the job's parent frame, or go on doing so after a pause."""
    job, code, trail = scratch.job[0], program.tape.code, scratch.trail
    parent = frames.order[job.parent]
    info = frames.info[parent]
    at, element, depth, leaves = 0, -1, 0, 0  # from element 0 on, the instruction has run and may yet fork
    monitor, blind = info.monitor, 0
    if job.depth > 0:
        depth, leaves, monitor, blind = job.depth, job.leaves, job.monitor_after, job.blind
        at, element, job.depth = trail[depth - 1].instruction, trail[depth - 1].element, 0
    else:
        load(frames, parent, forms, region, program.state, program.shared)
        for i in range(len(program.noise)):
            set_box(forms, program.noise[i], scratch.noise[0, i], scratch.noise[1, i])
            if program.shared[program.noise[i]]:
                name_remainder(forms, program.noise[i])

    pause_at = leaves + job.leaves_between_pauses
    while True:
        alive = True
        if at == program.tape.first_output_end and element < 0:
            if job.step < 0:
                alive = not forms.values[program.checks[0]].high < 1
            else:
                status, monitor = _observe(program, forms, region, watch, scratch, info.monitor, depth == 0)
                if status != Status.DONE:
                    return status
                blind = info.blind + 1 if _is_swamped(forms, program.checks, scratch.letter) else 0
                job.longest_blind = max(job.longest_blind, blind)
                if blind > job.most_blind:
                    return Status.BLIND.value
                alive = monitor != PROVEN and job.step < job.last_step
                if not alive:
                    _record(forms, scratch)
                    if monitor != PROVEN and job.stops_at_last_step:
                        return Status.TOO_DEEP.value
        if alive and at == len(code):
            status = _push(program, forms, frames, region, watch, scratch, info, monitor, blind)
            if status != Status.DONE:
                return status
        elif alive:
            node = code[at]
            forking = job.forking
            if job.step >= 0 and job.step + program.delays[node.start] > job.horizon and node.size == 1:
                forking = min(forking, Forking.NEVER.value)
            slot, element = _advance(program, forms, node, element, forking, scratch.gathered, scratch.work)
            if slot < 0:
                at, element = at + 1, -1
                continue
            if depth == len(trail):
                return Status.CROWDED.value
            fork = trail[depth]
            fork.instruction, fork.element, fork.slot = at, element, slot
            forks.begin(fork, forms, region, node, program.tape.indices[node.args :])
            depth += 1
            job.forks += 1
            job.work -= 1
        job.work += 1
        leaves += 1
        if leaves > _MOST_LEAVES:
            return Status.CROWDED.value
        while depth > 0:
            fork = trail[depth - 1]
            node, (first, last) = code[fork.instruction], _choices_of(program, fork.slot)
            args = program.tape.indices[node.args :]
            if forks.next_outcome(fork, forms, region, node, args, program.choices[first:last]):
                at, element = fork.instruction, fork.element
                job.idle += element >= 0 and region.used[0] == fork.constraints
                break
            depth -= 1
        if depth == 0:
            return Status.DONE.value
        if leaves >= pause_at:
            job.depth, job.leaves, job.monitor_after, job.blind = depth, leaves, monitor, blind
            return Status.PAUSED.value


@inline
def _choices_of(program: Program, slot: int) -> tuple[int, int]:
    return program.choices_at[slot, 0], program.choices_at[slot, 1]


@inline
def _advance(
    program: Program, forms: Forms, node: Any, element: int, forking: int, gathered: Floats, work: Floats
) -> tuple[int, int]:
    """Run an instruction up to its next fork. Gives the fork's slot and element, or -1 for the slot."""
    if node.op == Op.INPUT or node.op == Op.CONST:
        return -1, -1
    values, indices = forms.values, program.tape.indices
    args = indices[node.args : node.guards]
    if element < 0:
        for k in range(node.guards, node.guards + 2 * node.guard_count, 2):
            if values[indices[k]].low == values[indices[k]].high == 1 - indices[k + 1]:
                for slot in range(node.start, node.start + node.size):
                    set_box(forms, slot, np.nan, np.nan)
                return -1, -1
        if forking == Forking.ALWAYS and len(program.choices) > 0:
            for k in range(len(args)):
                first, last = _choices_of(program, args[k])
                if first < last and values[args[k]].low < values[args[k]].high:
                    condition = values[args[k % node.count]]
                    passed_over = condition.high < 1 if k < 2 * node.count else condition.low > 0
                    if not (node.op == Op.SELECT and k >= node.count and passed_over):
                        return args[k], -1
        if node.op == Op.LINEAR:
            numbers = program.tape.numbers[node.numbers :]
            affine_rules.linear(forms, node, args, numbers, program.shared, gathered, work)
        elif node.op == Op.ARGMAX:
            affine_rules.argmax(forms, node, args)
        else:
            affine_rules.elementwise(forms, node, args, program.shared)
    if forks.can_fork(node) and forking == Forking.RELAXED:
        for i in range(node.size):
            if values[node.start + i].low == 0 and values[node.start + i].high == 1:
                switches.relax(forms, node, args, i, program.whole)
    if forks.can_fork(node) and forking >= (1 if program.of_state[node.start] else 2):
        for i in range(max(element, 0), node.size):
            if forks.is_open(node, values[node.start + i]):
                return node.start + i, i
    return -1, -1


@inline
def _observe(
    program: Program,
    forms: Forms,
    region: Polytope,
    watch: Watch,
    scratch: Scratch,
    state: int,
    unforked: bool,
) -> tuple[int, int]:
    """Feed the atoms' truths to the monitor. Gives a status and the monitor's next state."""
    job = scratch.job[0]
    for atom in range(len(program.checks)):
        slot = program.checks[atom]
        margin = forms.values[slot]
        low, high = margin.low, margin.high
        if not low <= high:
            return Status.UNDEFINED.value, FAILED
        if low <= 0 <= high and region.used[0] > 0:
            errors = (margin.tail + margin.remainder) * SUM_GROWTH
            if highest(region, forms.head[slot], -1.0) < -errors:
                low = 1.0
            elif highest(region, forms.head[slot], 1.0) < -errors:
                high = -1.0
        true, false = (low > 0, high <= 0) if watch.strict[atom] else (low >= 0, high < 0)
        if not (true or false):
            blame(forms, slot, 1.0)
        scratch.letter[atom] = 1 if true else -1 if false else 0

    job.monitor, job.letter = state, _find_letter(watch.letters, scratch.letter, job.letter)
    if job.letter < 0 or watch.moves[state, job.letter] == MISSING:
        return Status.WANTS_MOVE.value, FAILED
    after = int(watch.moves[state, job.letter])
    if (
        after > PROVEN
        and unforked
        and job.terminated >= 0
        and forms.values[program.state[job.terminated]].low > 0
    ):
        if watch.rests[state, job.letter] == MISSING:
            return Status.WANTS_REST.value, FAILED
        if watch.rests[state, job.letter] == 1:
            after = PROVEN
        elif job.stops_at_last_step:
            after = FAILED
    return (Status.UNPROVEN.value if after == FAILED else Status.DONE.value), after


@inline
def _is_swamped(forms: Forms, margins: Ints, letter: Truths) -> bool:
    for atom in range(len(margins)):
        margin = forms.values[margins[atom]]
        if letter[atom] == 0 and margin.tail + margin.remainder > 3 * margin.linear:
            return True
    return False


@routine
def _find_letter(letters: Truths, letter: Truths, guess: int) -> int:
    for attempt in range(-1, len(letters)):
        index = min(max(guess, 0), len(letters) - 1) if attempt < 0 else attempt
        atom = 0
        while atom < len(letter) and letters[index, atom] == letter[atom]:
            atom += 1
        if atom == len(letter):
            return index
    return -1


@inline
def _push(
    program: Program,
    forms: Forms,
    frames: Frames,
    region: Polytope,
    watch: Watch,
    scratch: Scratch,
    parent: Any,
    monitor: int,
    blind: int,
) -> int:
    job, slots, values = scratch.job[0], program.following, forms.values
    for slot in slots:
        if not abs(values[slot].low) + abs(values[slot].high) < np.inf:
            return Status.UNDEFINED.value
    _record(forms, scratch)
    for k in range(len(watch.invariants)):
        i, corners = 0, watch.invariants[k]
        while (
            i < len(slots)
            and corners[0, i] <= values[slots[i]].low
            and values[slots[i]].high <= corners[1, i]
        ):
            i += 1
        if i == len(slots) and watch.entries[monitor, k] != 0:
            job.monitor, job.invariant = monitor, k
            if watch.entries[monitor, k] == MISSING:
                return Status.WANTS_ENTRY.value
            job.first_entry = min(job.first_entry, parent.step + 1) if job.entered else parent.step + 1
            job.entered |= 1 << k
            return Status.DONE.value
    if job.height == len(frames.order):
        return Status.CROWDED.value
    frame, was_cut = frames.order[job.height], region.used[0] > parent.constraints
    if store(frames, frame, forms, region, slots, was_cut):
        info = frames.info[frame]
        info.step, info.monitor, info.refitted = parent.step + 1, monitor, parent.refitted or was_cut
        info.blind = blind
        job.height += 1
    return Status.DONE.value


@routine
def _record(forms: Forms, scratch: Scratch) -> None:
    step = scratch.job[0].step
    if 0 <= step < len(scratch.tube):
        lows, highs = scratch.tube[step, 0], scratch.tube[step, 1]
        for i in range(len(scratch.recorded)):
            value = forms.values[scratch.recorded[i]]
            defined = value.low <= value.high
            lows[i] = min(lows[i], value.low) if defined else -np.inf
            highs[i] = max(highs[i], value.high) if defined else np.inf
