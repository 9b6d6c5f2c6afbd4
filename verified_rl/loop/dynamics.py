"""Systems that users write themselves, in plain NumPy."""

from __future__ import annotations

import copy
import inspect
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from gymnasium import spaces

from verified_rl import tracing
from verified_rl.errors import VerifiedRLError
from verified_rl.graph.traced import Traced
from verified_rl.graph.tracer import Tracer
from verified_rl.loop.parts import SOLE_AGENT, Plant, RealPlant, Values
from verified_rl.loop.ranges import Range, parse_ranges


class Dynamics:
    """A system of one's own. Its methods are plain Python and NumPy, and are traced once.

    `s` and `w` hold the state and the noise by name: `s.x`, `s["x"]`, or `s.agent_0.x` for "agent_0.x".

    >>> class Cart(Dynamics):
    ...     initial = {"x": (0.0, 1.0), "v": 0.0}
    ...     noise = {"wind": (-0.1, 0.1)}
    ...
    ...     def step(self, s, action, w):
    ...         return {"x": s.x + 0.1 * s.v, "v": s.v + 0.1 * np.clip(action[0], -1, 1) + w.wind}
    """

    initial: Mapping[str, Any] = {}
    """Names the state, in order. Each starts at a number, in `(low, high)`, or in a set of numbers."""
    noise: Mapping[str, Any] = {}
    """What takes any value of its `(low, high)` or its set, anew at each step."""
    state_space: Mapping[str, Any] = {}
    """Ranges in which the state is believed to stay. They guide the search for invariants."""
    action_space: Any = None
    """A Gymnasium space, or a dict of them by agent. An agent needs one to be left without a policy."""
    observation_space: Any = None
    """A Gymnasium space, or a dict of them by agent. It is needed only for Dict observations."""
    precision: float | None = None
    """The largest gap between the MILP's enclosures of a smooth operation; None refines them on demand."""

    def observe(self, s: Any) -> Any:
        """The observation, or a dict of them by agent; by default the whole state. It may take `w` too."""
        return list(s)

    def step(self, s: Any, action: Any, w: Any) -> Mapping[str, Any]:
        """The next value of every state name. With several agents, `action` is a dict by agent."""
        raise VerifiedRLError(f"{type(self).__name__} has no step: define step(self, s, action, w)")

    def terminated(self, s: Any) -> Any:
        """Whether the episode ends on stepping into `s`."""
        return False


class DynamicsPlant(Plant):
    def __init__(self, dynamics: Dynamics) -> None:
        self._dynamics, self._name = copy.deepcopy(dynamics), type(dynamics).__name__
        self.initial, self.noise, self.state_space = map(self._ranges, ("initial", "noise", "state_space"))
        self.state_names = tuple(self.initial)
        if not self.initial:
            raise VerifiedRLError(f"{self._name} has no state: name it, as in initial = {{'x': (0, 1)}}")
        for name in self.initial:
            if name in ("terminated", "action", "pi") or name in self.noise:
                raise VerifiedRLError(f"{self._name}.initial names {name!r}, which is taken: rename it")
        self._refuse_unknown("state_space", self.state_space)
        self.precision = dynamics.precision
        self._observes_noise = len(inspect.signature(dynamics.observe).parameters) > 1
        agents = self._agents()
        self._by_agent = agents != [SOLE_AGENT]
        self.observation_spaces = _by_agent(dynamics.observation_space, agents)
        self.action_spaces = _by_agent(dynamics.action_space, agents)

    def observe(self, state: Mapping[str, Any], noise: Mapping[str, Any]) -> Mapping[str, Any]:
        lift, seen = self._lift(state), self._observe(state, noise)
        by_agent = seen if self._by_agent else {SOLE_AGENT: seen}
        try:
            return {agent: _as_array(lift, each) for agent, each in by_agent.items()}
        except (TypeError, ValueError) as error:
            raise VerifiedRLError(f"{self._name}.observe must return numbers: {error}") from None

    def step(
        self, state: Mapping[str, Any], actions: Mapping[str, Any], noise: Mapping[str, Any]
    ) -> tuple[Mapping[str, Any], Any]:
        action = dict(actions) if self._by_agent else actions.get(SOLE_AGENT)
        named = self._named(state, self.initial), self._named(noise, self.noise)
        try:
            after = tracing.call(self._dynamics.step, named[0], action, named[1])
        except VerifiedRLError as error:
            if action is None and "None" in str(error):
                raise VerifiedRLError(
                    f"{self._name}.step uses an action: give a policy, or an action_space to allow any action"
                ) from error
            raise
        if not isinstance(after, Mapping):
            raise VerifiedRLError(f"{self._name}.step must return a dict of {', '.join(self.state_names)}")
        self._refuse_unknown("step", after)
        following = {name: self._number(self._lift(state), after, name) for name in self.state_names}
        ends = tracing.call(self._dynamics.terminated, self._named(following, self.initial))
        return following, ends.astype(bool) if isinstance(ends, Traced) else bool(ends)

    def real(self) -> RealPlant:
        return _PlainRun(self)

    def _lift(self, state: Mapping[str, Any]) -> Callable[[Any], Any]:
        value = state[self.state_names[0]]
        return value.tracer.lift if isinstance(value, Traced) else np.asarray

    def _observe(self, state: Values, noise: Values) -> Any:
        extra = [self._named(noise, self.noise)] if self._observes_noise else []
        return tracing.call(self._dynamics.observe, self._named(state, self.initial), *extra)

    def _agents(self) -> list[str]:
        one_actor = not isinstance(self._dynamics.action_space, dict)
        if one_actor and isinstance(self._dynamics.observation_space, spaces.Dict):
            return [SOLE_AGENT]
        names = [*self.initial, *self.noise]
        values = dict(zip(names, Tracer().input("values", len(names)), strict=True))
        seen, declared = self._observe(values, values), self._dynamics.action_space
        agents = [name for each in (seen, declared) if isinstance(each, dict) for name in each]
        return list(dict.fromkeys(agents)) or [SOLE_AGENT]

    def _ranges(self, attribute: str) -> dict[str, Range]:
        given = getattr(self._dynamics, attribute)
        if not isinstance(given, Mapping) or not all(isinstance(name, str) for name in given):
            raise VerifiedRLError(f"{self._name}.{attribute} must be a dict such as {{'x': (0, 1)}}")
        return parse_ranges(given)

    def _refuse_unknown(self, where: str, names: Mapping[str, Any]) -> None:
        for name in names:
            if name not in self.initial:
                known = ", ".join(self.initial)
                raise VerifiedRLError(f"{self._name}.{where} names {name!r}, which is unknown; use {known}")

    def _number(self, lift: Callable[[Any], Any], after: Mapping[str, Any], name: str) -> Any:
        if name not in after:
            raise VerifiedRLError(f"{self._name}.step leaves out {name!r}: return every state name")
        try:
            return lift(after[name]).reshape(()).astype(np.float64)[()]
        except (TypeError, ValueError):
            raise VerifiedRLError(
                f"{self._name}.step gives {after[name]!r} for {name!r}: give one number"
            ) from None

    @staticmethod
    def _named(values: Values, names: Mapping[str, Range]) -> tracing.Named:
        return tracing.Named({name: values[name] for name in names})


def _by_agent(declared: Any, agents: Sequence[str]) -> dict[str, Any]:
    return {agent: declared.get(agent) if isinstance(declared, dict) else declared for agent in agents}


def _as_array(lift: Callable[[Any], Any], observation: Any) -> Any:
    if isinstance(observation, Mapping):
        return {key: _as_array(lift, each) for key, each in observation.items()}
    return lift(observation)


class _PlainRun(RealPlant):
    """The user's own methods, run on plain numbers."""

    is_environment = False

    def __init__(self, plant: DynamicsPlant) -> None:
        self._plant = plant
        self._state: Mapping[str, Any] = {}

    def reset(self, initial: Mapping[str, float], noise: Mapping[str, float]) -> Mapping[str, Any]:
        self._state = {name: np.float64(initial[name]) for name in self._plant.state_names}
        return self._plant.observe(self._state, _doubles(noise))

    def step(
        self, actions: Mapping[str, Any], noise: Mapping[str, float], next_noise: Mapping[str, float]
    ) -> tuple[Mapping[str, Any], bool]:
        with np.errstate(all="ignore"):
            self._state, terminated = self._plant.step(self._state, copy.deepcopy(actions), _doubles(noise))
            return self._plant.observe(self._state, _doubles(next_noise)), terminated

    def state(self) -> Mapping[str, float]:
        return {name: float(value) for name, value in self._state.items()}


def _doubles(values: Mapping[str, float]) -> dict[str, Any]:
    return {name: np.float64(value) for name, value in values.items()}
