"""An environment's `reset` and `step`, traced once, as formulas over named variables."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from typing import Any

import numpy as np
from gymnasium import spaces
from verified_rl.envs import classic_control
from verified_rl.envs.interface import Interface, arrays_in
from verified_rl.envs.sampled_resets import SAMPLED_RESETS, SampledResets
from verified_rl.envs.starts import Starts, range_of, unbounded
from verified_rl.envs.variables import Entry, name_entries

from verified_rl.errors import UnsupportedError, VerifiedRLError
from verified_rl.graph import kinds
from verified_rl.graph.ir import Op
from verified_rl.graph.splice import ancestry, inputs_of, splice
from verified_rl.graph.traced import Traced
from verified_rl.graph.tracer import Tracer
from verified_rl.loop.ranges import Range
from verified_rl.tracing.aliases import refuse_outer_aliases, written_by
from verified_rl.tracing.draws import Draw
from verified_rl.tracing.episode import Episode, Place, UntraceableReset
from verified_rl.tracing.merging import defined, merged, only_where
from verified_rl.tracing.paths import Tree, outcomes
from verified_rl.tracing.recording import Outcome
from verified_rl.tracing.shadows import attributes_of, stored
from verified_rl.tracing.spaces import whole_values
from verified_rl.tracing.terms import Formula, Sample, formulas
from verified_rl.tracing.trees import Path, is_number, overlap
from verified_rl.tracing.world import Key

_ANY_FLOAT = frozenset({"float32", "float64"})


class EnvTrace:
    """All slots are `tracer`'s. `owners` are the wrappers that are traced along, then the environment."""

    def __init__(
        self,
        owners: Sequence[Any],
        interface: Interface,
        state: Sequence[str] | None,
        named: Collection[str],
        sigmas: float | None,
        originals: Sequence[Any],
    ) -> None:
        self.tracer, self._interface, self._base = Tracer(), interface, len(owners) - 1
        self.observation_spaces, self.action_spaces = map(dict, interface.spaces(owners[0]))
        self.actions = {agent: self._action(agent, space) for agent, space in self.action_spaces.items()}
        self.assumptions: list[str] = []
        self._fixed: dict[int, Range] = {}
        env = owners[-1]
        usual = classic_control.state_names(env)
        ranged = [name for name in named if name not in (state or usual) and is_number(stored(env, name))]
        for name in ranged:
            if type(stored(env, name)) is int:  # `mass = 1` does not mean that a mass is whole
                setattr(env, name, float(stored(env, name)))
        derived = {
            name: each
            for name, each in classic_control.derived_constants(env).items()
            if name not in ranged and set(each[0]) & set(ranged)
        }
        episode, no_start = self._episode(
            owners, [*(state or ()), "state", *named, *derived], [*ranged, *derived]
        )
        self.rewritten = episode.rewritten()
        refuse_outer_aliases(originals, episode.explorer, episode.reads(), self.rewritten)
        visible, hidden = name_entries(episode, self._base, state, usual)
        self.entries: dict[str, Entry] = {**visible, **hidden}
        self.variables = {name: entry.slot(episode.variables) for name, entry in self.entries.items()}
        self.first_kinds = {name: episode.first[entry.place].kinds for name, entry in self.entries.items()}
        self.kinds = {name: episode.variables[entry.place].kinds for name, entry in self.entries.items()}
        self._first = {name: entry.slot(episode.first) for name, entry in self.entries.items()}
        for name, (sources, formula) in derived.items():
            values = [episode.first.get(Place((self._base, each)), getattr(env, each)) for each in sources]
            self._first[name] = formula(*values).slots.item()
            self.assumptions.append(
                f"{name} follows {' and '.join(sources)}, as when the environment is made"
            )
        self._read_steps(episode)
        self._find_observations(episode)
        self._drop_the_irrelevant(
            visible if state or usual else {name for name in visible if name.startswith("state[")},
            visible,
            named,
            ranged,
        )
        self._bound_draws(episode, no_start, sigmas)
        self.constants = _constants(episode, owners)
        """The attributes that the trace took from the owners, each with the paths to the parts that vary."""
        ends, written = (
            [*outcomes(episode.resets), *outcomes(episode.steps)],
            written_by([*outcomes(episode.steps)]),
        )
        self.shares_observation = any(overlap(each.observations, each.held) for each in ends)
        """Whether an observation may be an array that the environment keeps."""
        self.rewrites_observation = self.shares_observation and any(
            overlap(each.observations, [each.held.get(key) for key in written]) for each in ends
        )

    def _action(self, agent: str, space: Any) -> Traced:
        values = whole_values(space)
        if values is None and not isinstance(space, spaces.Box):
            raise UnsupportedError(f"the action space {space} is not understood: use Box or a discrete space")
        action = self.tracer.input(f"action {agent}", int(np.prod(space.shape))).reshape(space.shape)
        for slot, each in zip(action.slots.ravel().tolist(), values or (), strict=False):
            self.tracer.domains[slot] = frozenset(each)
        # Policies and wrappers give either float, whatever the space says.
        return action.with_kinds(_ANY_FLOAT if space.dtype.kind == "f" else kinds.of(np.dtype(np.int64)))

    def _reset(self, env: Any) -> tuple[Any, bool]:
        return self._observed(self._interface.reset(env)), False

    def _step(self, env: Any) -> tuple[Any, Any]:
        actions = {agent: action.copy() for agent, action in self.actions.items()}
        observations, _, terminated, _ = self._interface.step(env, actions)
        ends = self.tracer.lift(terminated).reshape(()).astype(bool)
        return self._observed(observations), ends if ends.concrete() is None else bool(ends)

    def _observed(self, observations: Any) -> list[Traced]:
        parts = (self.tracer.lift(part) for _, part in arrays_in(self.observation_spaces, observations))
        return [part.with_slots(part.slots) for part in parts]

    def _episode(self, owners: Sequence[Any], wanted: list[str], unknown: list[str]) -> tuple[Episode, str]:
        """The trace, and the reason why what `reset` does not set has no range."""
        keys, left_over = ([(self._base, name) for name in names] for names in (wanted, unknown))
        episode = Episode(self.tracer, owners)
        try:
            episode.trace(self._reset, self._step, keys, left_over)
            return episode, "reset does not set it afresh"
        except UntraceableReset as error:
            reason = f"reset cannot be traced: {error}"
        sampled = SampledResets(owners, self._interface)
        self.assumptions.append(f"what {SAMPLED_RESETS} sampled resets all set alike, every reset sets so")
        left_over, more = [*left_over, *sampled.drawn], True
        while more:
            episode = Episode(self.tracer, sampled.owners)
            episode.trace(None, self._step, keys, left_over)
            more = bool(alone := [key for key in sampled.left_alone(episode) if key not in left_over])
            left_over += alone
        sampled.refuse_changing_constants(episode, reason)
        return episode, reason

    def _read_steps(self, episode: Episode) -> None:
        tracer = self.tracer

        def following(outcome: Outcome) -> Traced:
            ends = tracer.lift(outcome.terminated).slots.item()
            observed = [slot for part in outcome.observations for slot in part.slots.ravel().tolist()]
            return tracer.values(np.array([*self._state_after(episode, outcome), ends, *observed]))

        leaves = [*outcomes(episode.steps), *outcomes(episode.resets)]
        if len({tuple(part.shape for part in each.observations) for each in leaves}) > 1:
            raise UnsupportedError(
                "the observation changes its shape: return the same shape from reset and step"
            )
        by_part = zip(*(each.observations for each in leaves), strict=True)
        self.observation_forms = [
            parts[0].with_kinds(frozenset().union(*(part.kinds for part in parts))) for parts in by_part
        ]
        covered = defined(tracer, episode.steps)
        self.undefined_when = "" if covered is True else ", or ".join(list(episode.explorer.gaps)[:3])
        joined = merged(tracer, episode.steps, following)
        slots = only_where(tracer, covered, joined).slots.tolist()
        self.following = dict(zip(self.entries, slots, strict=False))
        self.terminated, *self._observed_after = slots[len(self.entries) :]
        if tracer.number_in(joined.slots[len(self.entries)]) == 0:
            self.terminated = int(tracer.constant(0.0))

    def _state_after(self, episode: Episode, outcome: Outcome) -> list[int]:
        values = {place: episode.following(outcome, place) for place in episode.variables}
        return [entry.slot(values) for entry in self.entries.values()]

    def _find_observations(self, episode: Episode) -> None:
        """An entry of the observation that the state does not determine joins the state."""

        def flat(outcome: Outcome) -> list[int]:
            return [slot for part in outcome.observations for slot in part.slots.ravel().tolist()]

        steps = [each for each in outcomes(episode.steps) if each.goes_on] or list(outcomes(episode.steps))
        samples = [Sample(self._state_after(episode, each), flat(each)) for each in steps]
        for each in outcomes(episode.resets):
            first = {place: episode.left_by_reset(each, place) for place in episode.variables}
            samples.append(Sample([entry.slot(first) for entry in self.entries.values()], flat(each)))
        found = formulas(self.tracer, samples)
        self.kept_observations = {
            f"observation[{i}]": i for i, formula in enumerate(found) if formula is None
        }
        if self.kept_observations:
            if episode.resets is None:
                raise UnsupportedError(
                    "the observation is no function of the state, and reset cannot be traced"
                )
            pinned: Tree = episode.pinned_reset(self._reset)
            first_seen = merged(
                self.tracer, pinned, lambda each: self.tracer.values(np.array(flat(each)))
            ).slots
            given = {slot: slot for slot in inputs_of(self.tracer, first_seen.tolist())}
            given |= {self.variables[name]: self._distinct_first(name) for name in self.entries}
        for name, index in self.kept_observations.items():
            slot = self.variables[name] = self.tracer.input(name, 1).slots.item()
            (self._first[name],) = splice(self.tracer, [first_seen[index].item()], self.tracer, given)
            self.following[name] = self._observed_after[index]
            found[index] = Formula(slot, {slot: len(self.variables) - 1}, False)
        names = list(self.variables)
        self.observation = [
            (each.slot, {slot: names[place] for slot, place in each.reads.items()}, each.any_precision)
            for each in found
            if each is not None
        ]

    def _distinct_first(self, name: str) -> int:
        """A slot for this variable's first value alone, to tell what follows from it from constants."""
        if (number := self.tracer.number_in(self._first[name])) is not None:
            self._first[name] = self.tracer.input(f"first {name}", 1).slots.item()
            self._fixed[self._first[name]] = Range(number, number)
        return self._first[name]

    def _drop_the_irrelevant(
        self, kept: Collection[str], visible: Collection[str], named: Collection[str], ranged: Collection[str]
    ) -> None:
        """Counters and sums of rewards, on which neither the state nor the observation depends."""
        needed = {*kept, *(name for _, reads, _ in self.observation for name in reads.values())}
        if needed.isdisjoint(visible):
            needed.update(visible)
        while True:
            roots = [self.terminated, *(self.following[name] for name in needed)]
            self.live = ancestry(self.tracer, roots)
            more = {name for name, slot in self.variables.items() if slot in self.live} - needed
            if not more:
                break
            needed |= more
        used = inputs_of(self.tracer, [self._first[name] for name in needed])
        for name in ranged:
            constant = name in self._first and self.following[name] == self.variables[name]
            if constant and name not in needed and self._first[name] not in used:
                raise VerifiedRLError(
                    f"initial names {name!r}, which has no effect on the state: leave it out"
                )
        self.variables = {
            name: slot for name, slot in self.variables.items() if name in needed or name in named
        }
        self.visible = [name for name in self.variables if name in visible]
        if not self.visible:
            raise UnsupportedError(
                "no state was found: keep it in self.state, or name the attributes with state=[...]"
            )
        self.live = ancestry(self.tracer, [self.terminated, *map(self.following.__getitem__, self.variables)])
        tests = (slot for slot in self.live if Op.MIN <= self.tracer.producers[slot].op <= Op.EQ)
        numbers = {self.tracer.number_in(arg) for slot in tests for arg in self.tracer.operands(slot)}
        self.edges = sorted(number for number in numbers if number is not None and abs(number) < 1e6)

    def _bound_draws(self, episode: Episode, no_start: str, sigmas: float | None) -> None:
        self.draws: dict[Draw, str | None] = dict.fromkeys(episode.stepping.draws)
        """The name of each draw of `step`; None for one that has no effect."""
        self.noise: dict[str, tuple[int, Range]] = {}
        self.forces_noise, gaussian = True, False
        for draw, drawn in episode.stepping.draws.items():
            if drawn.slot in self.live:
                if (values := range_of(self.tracer, draw, drawn.slot, self.live, sigmas)) is None:
                    raise unbounded(drawn)
                name = self.draws[draw] = f"draw[{len(self.noise)}]"
                self.noise[name] = drawn.slot, values
                self.forces_noise &= drawn.forced
                gaussian |= draw.gaussian
        first = {name: self._first[name] for name in self.variables}
        live = ancestry(self.tracer, first.values())
        sources: dict[int, Range | str] = {**dict.fromkeys(live, no_start), **self._fixed}
        for draw, drawn in episode.resetting.draws.items():
            if drawn.slot in live:
                sources[drawn.slot] = range_of(self.tracer, draw, drawn.slot, live, sigmas) or str(
                    unbounded(drawn)
                )
                gaussian |= draw.gaussian
        if gaussian and sigmas is not None:
            self.assumptions.append(f"Gaussian draws stay within {sigmas:g} standard deviations")
        whole = [name for name, each in self.kinds.items() if kinds.widest(each).kind != "f"]
        self.starts = Starts(self.tracer, first, self.visible, whole, sources)


def _constants(episode: Episode, owners: Sequence[Any]) -> dict[Key, list[Path]]:
    keys = episode.reads() | {place.key for place in episode.variables}
    if episode.resets is None:  # there is no telling what reset reads
        keys |= {(i, name) for i, owner in enumerate(owners) for name in attributes_of(owner)}
        keys -= {(i, name) for i in range(len(owners)) for name in ("spec", "_np_random", "_np_random_seed")}
    varying = [*episode.carried, *episode.logs]
    return {
        key: [place.path for place in varying if place.key == key] for key in sorted(keys - episode.renewed())
    }
