"""The two halves of a closed loop. Each has a traced side for proofs and a real side for replay."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from verified_rl.arrays import Floats
from verified_rl.graph.traced import Traced
from verified_rl.loop.ranges import Range

SOLE_AGENT = ""
"""The agent's name in an environment that has only one."""

Values = Mapping[str, Traced]
"""Traced float64 scalars by name."""


class Plant(ABC):
    """An environment, with every wrapper up to the policies.

    Observations are traced arrays, or dicts of them. Actions come as `predict` would give them.
    """

    initial: Mapping[str, Range]
    """What a start is made from; as a rule, the state's own variables."""
    noise: Mapping[str, Range]
    """What may take any of its values anew at each step."""
    state_names: Sequence[str]
    """The variables that a spec may name."""
    hidden_names: Sequence[str] = ()
    """The rest of the state, such as stacked frames."""
    observation_spaces: Mapping[str, Any]
    action_spaces: Mapping[str, Any]
    """Gymnasium spaces by agent; None where the plant does not declare one."""
    assumptions: Sequence[str] = ()
    undefined_when: str = ""
    """Where the model gives NaN on purpose, as a clause: "a leg may touch the ground"."""
    state_space: Mapping[str, Range] = {}
    """Where the user says that the state stays. No proof takes it on trust."""
    precision: float | None = None
    """The gap that the user allows between the PWL enclosures of a smooth operation."""
    edges: Sequence[float] = ()
    """Numbers at which the step changes its ways, such as walls. Conformance starts runs near them too."""
    tolerance: float = 1e-9
    """By how much, relatively, a real step may miss the model's bounds in the conformance check."""
    normalized: bool = False
    """Whether running statistics scale the observations."""

    def starting_ranges(self, changes: Mapping[str, Range]) -> dict[str, Range]:
        """What a start is made from, given the user's `changes`, less the names that it does not know."""
        return {name: changes.get(name, own) for name, own in self.initial.items()}

    def realisable(self, noise: list[dict[str, float]]) -> list[dict[str, float]]:
        """The noise nearest to `noise`, step by step, that the real environment can be made to draw."""
        return noise

    def start(self, initial: Values) -> Mapping[str, Any]:
        """The first state, hidden variables included."""
        return initial

    @abstractmethod
    def observe(self, state: Values, noise: Values) -> Mapping[str, Any]:
        """Each agent's observation."""

    @abstractmethod
    def step(self, state: Values, actions: Mapping[str, Any], noise: Values) -> tuple[Mapping[str, Any], Any]:
        """The next state, hidden variables included, and whether this step terminates the episode."""

    def real(self) -> RealPlant | None:
        """A separate copy of the real environment, if there is one."""
        return None


class RealPlant(ABC):
    """A copy of the real environment that can be started anywhere, as often as needed."""

    forces_noise: bool = True
    """False if the environment draws noise of its own, whatever it is given."""
    is_environment: bool = True
    """False if this is only the user's own model run in plain Python, as a bare `Dynamics` is."""

    @abstractmethod
    def reset(self, initial: Mapping[str, float], noise: Mapping[str, float]) -> Mapping[str, Any]:
        """Start at `initial` and give each agent's observation under step 0's `noise`."""

    @abstractmethod
    def step(
        self, actions: Mapping[str, Any], noise: Mapping[str, float], next_noise: Mapping[str, float]
    ) -> tuple[Mapping[str, Any], bool]:
        """Step under `noise`; give the observations under `next_noise`, and `terminated`."""

    @abstractmethod
    def state(self) -> Mapping[str, float]:
        """The present state, hidden variables included."""

    def render(self) -> Any:
        """The present state in pixels, if the environment was made with `render_mode="rgb_array"`."""
        return None

    def play(
        self, act: Callable[[Mapping[str, Any]], Mapping[str, Any]], seed: int, limit: int
    ) -> float | None:
        """The return of an ordinary episode of at most `limit` steps; None if there are no rewards."""
        return None


class Agent(ABC):
    """A deterministic policy, whose memory is one flat vector."""

    initial_memory: Sequence[Range] = ()
    memory_type: Any = float
    """A first memory is cast to it, and every later one is of it already."""
    assumptions: Sequence[str] = ()

    @abstractmethod
    def act(self, observation: Any, memory: Traced) -> tuple[Traced, Traced]:
        """The traced action and next memory."""

    @abstractmethod
    def predict(self, observation: Any, memory: Floats) -> tuple[Any, Floats]:
        """The same by the real policy. It leaves the policy and every random generator as they were."""
