"""The wrapper that tells the verifier about an environment."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any, SupportsFloat

import gymnasium
from verified_rl.envs.pettingzoo import is_multi_agent, verifiable_agents
from verified_rl.envs.settings import Settings, Verifying
from verified_rl.envs.variables import Entry
from verified_rl.envs.wrappers import Stack, layers_of, significant

from verified_rl.errors import UnsupportedError, VerifiedRLError
from verified_rl.loop.dynamics import Dynamics
from verified_rl.loop.parts import SOLE_AGENT


class Verifiable(Verifying, gymnasium.Wrapper[Any, Any, Any, Any], gymnasium.utils.RecordConstructorArgs):
    """Says what to verify of an environment. It changes no observation, reward or random draw.

    A PettingZoo environment gives a wrapper of its own kind.

    :param initial: Names mapped to a number, `(low, high)` or a set. A name left out keeps its range from the
        environment's own reset. A physical constant, such as CartPole's `length`, may be given a range too.
    :param state: The names of the entries of `env.state`, or of the attributes that hold the state.
    :param dynamics: A model, for an environment whose code cannot be traced.
    :param specs: Specs to follow in every episode; `info["specs"]` gives each one's verdict so far.
    :param observation_noise: The largest error of each sensor, before any wrapper.
    :param action_noise: The largest error of each actuator, after every wrapper.
    :param gaussian_bound: The standard deviations within which Gaussian draws are taken to stay.
    :param precision: The largest gap between the MILP's enclosures of a smooth operation.

    >>> env = Verifiable(gymnasium.make("Pendulum-v1"), initial={"theta": (-0.2, 0.2)})
    >>> env.state_names
    ('theta', 'theta_dot')
    """

    def __new__(cls, env: Any = None, *args: Any, **options: Any) -> Any:
        if is_multi_agent(env):
            return verifiable_agents(env, **dict(zip(["initial"], args, strict=False)), **options)
        return super().__new__(cls)

    def __init__(
        self,
        env: gymnasium.Env[Any, Any],
        initial: Mapping[str, Any] | None = None,
        *,
        state: Sequence[str] | None = None,
        dynamics: Dynamics | None = None,
        specs: str | Sequence[str] | Mapping[str, str] | None = None,
        observation_noise: Any = None,
        action_noise: Any = None,
        gaussian_bound: float | None = None,
        precision: float | None = None,
    ) -> None:
        if not isinstance(env, gymnasium.Env):
            vector = hasattr(env, "num_envs")
            mend = "wrap each environment, then make the vector" if vector else "give one as from gym.make"
            raise VerifiedRLError(f"Verifiable cannot wrap {env!r:.60}: {mend}")
        noise = {"observation_noise": observation_noise, "action_noise": action_noise}
        options = {"state": state, "dynamics": dynamics, "gaussian_bound": gaussian_bound, **noise}
        self.settings = Settings(initial, precision=precision, **options)
        gymnasium.utils.RecordConstructorArgs.__init__(
            self, initial=initial, specs=specs, precision=precision, **options
        )
        gymnasium.Wrapper.__init__(self, env)
        stack = Stack.of(self)
        core, outside = stack.core()
        stack.around(core, outside, None, None)  # bad noise is refused now, not an hour into training
        self._configure(core, significant(layers_of(self))[outside:], specs, {SOLE_AGENT: self.action_space})
        self._displaced: dict[Entry, float] = {}

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Any, dict[str, Any]]:
        while self._displaced:  # a constant that `starting_at` changed is no business of the next episode
            entry, number = self._displaced.popitem()
            entry.write(self._owners, number)
        observation, info = self.env.reset(seed=seed, options=options)
        return observation, info if self._monitor is None else {**info, "specs": self._monitor.reset()}

    def step(self, action: Any) -> tuple[Any, SupportsFloat, bool, bool, dict[str, Any]]:
        observation, reward, terminated, truncated, info = self.env.step(action)
        if self._monitor is not None:
            info = {**info, "specs": self._monitor.step({SOLE_AGENT: action}, terminated)}
        return observation, reward, terminated, truncated, info

    @contextmanager
    def starting_at(self, initial: Mapping[str, float]) -> Iterator[None]:
        """Within this block, `reset` starts at `initial`, such as a counterexample's."""
        handles, outermost = getattr(self._core, "handles", None), self._owners[0]
        if handles is None:
            raise UnsupportedError(f"{type(self.unwrapped).__name__} cannot be started at a chosen state")
        usual, own = outermost.reset, vars(outermost).get("reset")

        def reset(*, seed: int | None = None, options: Any = None) -> tuple[Any, dict[str, Any]]:
            _, info = usual(seed=seed, options=options)
            drawn = handles.read(self._owners)
            own_ranges = {name: drawn[name] for name in self._core.initial if name in drawn}
            observations = handles.place(self._owners, {**own_ranges, **initial}, {})
            self._displaced = {entry: drawn[name] for name, entry in handles.entries.items()}
            return observations[SOLE_AGENT], info

        outermost.reset = reset
        try:
            yield
        finally:
            del outermost.reset
            if own is not None:
                outermost.reset = own
