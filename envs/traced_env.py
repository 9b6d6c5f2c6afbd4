"""The plant of an environment that is traced from its own code."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np
from verified_rl.envs.env_trace import EnvTrace
from verified_rl.envs.interface import Interface, assembled, refilled
from verified_rl.envs.real_env import Handles, RealEnvironment

from verified_rl.errors import UnsupportedError, VerifiedRLError
from verified_rl.graph.ir import Op
from verified_rl.graph.splice import splice
from verified_rl.graph.traced import SINGLE_ROUNDING, Traced, loosened
from verified_rl.loop.parts import Plant, RealPlant, Values
from verified_rl.loop.ranges import Range
from verified_rl.tracing.merging import only_where
from verified_rl.tracing.spaces import inside, whole_values


class TracedPlant(Plant):
    """`owners` are private copies: the wrappers to trace along, outermost first, then the environment.

    :param state: Names of attributes, or of the entries of `env.state`.
    :param named: The names in the user's `initial`. A constant among them becomes a variable.
    :param gaussian_bound: In standard deviations.
    :param originals: What the owners are copies of.
    """

    def __init__(
        self,
        owners: Sequence[Any],
        interface: Interface | None = None,
        *,
        state: Sequence[str] | None = None,
        named: Collection[str] = (),
        gaussian_bound: float | None = None,
        originals: Sequence[Any],
    ) -> None:
        interface = interface or Interface()
        try:
            trace = self._trace = EnvTrace(owners, interface, state, named, gaussian_bound, originals)
        except UnsupportedError as error:
            advice = (
                "" if "Verifiable(" in str(error) else "; or write a model, Verifiable(env, dynamics=...)"
            )
            name = " around ".join(type(owner).__name__ for owner in owners)
            raise UnsupportedError(f"{name}: {error}{advice}") from error.__cause__
        self.state_names = tuple(trace.visible)
        self.hidden_names = tuple(name for name in trace.variables if name not in trace.visible)
        self.initial, self.noise = trace.starts.own, {name: each for name, (_, each) in trace.noise.items()}
        self.observation_spaces, self.action_spaces = trace.observation_spaces, trace.action_spaces
        self.assumptions, self.undefined_when, self.edges = (
            trace.assumptions,
            trace.undefined_when,
            trace.edges,
        )
        self.constants, self.rewritten = trace.constants, trace.rewritten
        self.shares_observation, self.rewrites_observation = (
            trace.shares_observation,
            trace.rewrites_observation,
        )
        entries = {name: entry for name, entry in trace.entries.items() if name in trace.variables}
        self.handles = Handles(self, owners, interface, entries, trace.kept_observations, trace.draws)

    def starting_ranges(self, changes: Mapping[str, Range]) -> dict[str, Range]:
        return self._trace.starts.ranges(changes)

    def start(self, initial: Values) -> Mapping[str, Any]:
        state = self._trace.starts.state(initial)
        for name in self._trace.first_kinds.keys() & initial.keys():
            value = state[name]
            if self._trace.kinds[name] == {"float32"}:
                state[name] = value.astype(np.float32).astype(np.float64)
            elif "float32" in self._trace.first_kinds[name]:
                state[name] = value.with_slots(loosened(value.tracer, value.slots, SINGLE_ROUNDING))
        return state

    def observe(self, state: Values, noise: Values) -> Mapping[str, Any]:
        trace, target, slots = self._trace, state[self.state_names[0]].tracer, []
        for slot, reads, any_precision in trace.observation:
            given = {source: state[name].slots.item() for source, name in reads.items()}
            slots += splice(trace.tracer, [slot], target, given, any_precision=any_precision)
        arrays = refilled(trace.observation_forms, target.values(np.array(slots)))
        return assembled(self.observation_spaces, map(_rounded, arrays))

    def step(self, state: Values, actions: Mapping[str, Any], noise: Values) -> tuple[Mapping[str, Any], Any]:
        trace, target = self._trace, state[self.state_names[0]].tracer
        given = {slot: state[name].slots.item() for name, slot in trace.variables.items()}
        given |= {slot: noise[name].slots.item() for name, (slot, _) in trace.noise.items()}
        for agent, action in trace.actions.items():
            chosen = _fitted(target.lift(actions[agent]), self.action_spaces[agent])
            given.update(zip(action.slots.ravel().tolist(), chosen.slots.ravel().tolist(), strict=True))
        wanted = [*(trace.following[name] for name in trace.variables), trace.terminated]
        *slots, ends = splice(trace.tracer, wanted, target, given)
        following = dict(zip(trace.variables, target.values(np.array(slots)), strict=True))
        return following, target.number_in(ends) != 0 and target.values(np.array(ends), bool)

    def real(self) -> RealPlant:
        return RealEnvironment(self.handles, self._trace.forces_noise)


def _rounded(array: Traced) -> Traced:
    """A formula may lack a cast that changes nothing on any path, but does at a start that the user chose."""
    nodes = [array.tracer.producers[slot] for slot in array.slots.flat]
    if array.dtype != np.float32 or all(node.single or node.op == Op.ROUND32 for node in nodes):
        return array
    return array.astype(np.float64).astype(np.float32)


def _fitted(action: Traced, space: Any) -> Traced:
    """The action, undefined outside a discrete space, since the trace has covered only that space."""
    values = whole_values(space)
    if action.size != np.prod(space.shape) or (values is not None and action.dtype.kind == "f"):
        raise VerifiedRLError(
            f"an action of {action.size} {action.dtype} numbers does not fit the space {space}"
        )
    domains = [action.tracer.domains.get(slot) for slot in action.slots.ravel().tolist()]
    if values is None or all(
        domain and domain <= set(each) for domain, each in zip(domains, values, strict=True)
    ):
        return action
    return only_where(action.tracer, action.tracer.lift(inside(action, space)), action)
