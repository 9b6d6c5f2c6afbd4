"""The wrapper that tells the verifier about an environment."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any, SupportsFloat

import gymnasium
from verified_rl.envs.pettingzoo import is_multi_agent, verifiable_agents
from verified_rl.envs.wrappers import Settings, Stack, layers_of, significant

from verified_rl.errors import UnsupportedError, VerifiedRLError
from verified_rl.loop.dynamics import Dynamics
from verified_rl.loop.parts import SOLE_AGENT
from verified_rl.loop.ranges import parse_ranges

if TYPE_CHECKING:
    from verified_rl.milp.abstraction import Abstraction


class Verifiable(gymnasium.Wrapper[Any, Any, Any, Any], gymnasium.utils.RecordConstructorArgs):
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
        _check(env, initial, state, dynamics, gaussian_bound)
        noise = {"observation_noise": observation_noise, "action_noise": action_noise}
        options = {"state": state, "dynamics": dynamics, "gaussian_bound": gaussian_bound, **noise}
        gymnasium.utils.RecordConstructorArgs.__init__(
            self, initial=initial, specs=specs, precision=precision, **options
        )
        gymnasium.Wrapper.__init__(self, env)
        self.settings = Settings(parse_ranges(initial or {}), **options)
        self.precision = precision
        stack = Stack.of(self)
        self._core, outside = stack.core()
        stack.around(self._core, outside, None, None)  # bad noise is refused now, not an hour into training
        self._owners = significant(layers_of(self))[outside:]
        self.state_names = tuple(self._core.state_names)
        self._check_initial()
        self.specs = _by_name(specs)
        self._monitor = None
        if self.specs:
            from verified_rl.envs.monitoring import EpisodeMonitor

            self._monitor = EpisodeMonitor(self.specs, self._core, self._owners, self.action_space)

    @property
    def precision(self) -> float | None:
        return self.settings.precision

    @precision.setter
    def precision(self, gap: float | None) -> None:
        if gap is not None:
            from verified_rl.milp.pieces import check_precision

            check_precision(gap)
        self.settings.precision = gap

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Any, dict[str, Any]]:
        observation, info = self.env.reset(seed=seed, options=options)
        return observation, info if self._monitor is None else {**info, "specs": self._monitor.reset()}

    def step(self, action: Any) -> tuple[Any, SupportsFloat, bool, bool, dict[str, Any]]:
        observation, reward, terminated, truncated, info = self.env.step(action)
        if self._monitor is not None:
            info = {**info, "specs": self._monitor.step(action, terminated)}
        return observation, reward, terminated, truncated, info

    @contextmanager
    def starting_at(self, initial: Mapping[str, float]) -> Iterator[None]:
        """Within this block, `reset` starts at `initial`, such as a counterexample's, through every wrapper."""
        handles, outermost = getattr(self._core, "handles", None), self._owners[0]
        if handles is None:
            raise UnsupportedError(f"{type(self.unwrapped).__name__} cannot be started at a chosen state")
        usual, own = outermost.reset, dict(vars(outermost))

        def reset(**options: Any) -> tuple[Any, dict[str, Any]]:
            _, info = usual(**options)
            return handles.place(self._owners, initial, {})[SOLE_AGENT], info

        outermost.reset = reset
        try:
            yield
        finally:
            del outermost.reset
            vars(outermost).update({"reset": own["reset"]} if "reset" in own else {})

    def abstraction(self, policy: Any = None, *, steps: int = 1, initial: Any = None) -> Abstraction:
        """The piecewise-linear enclosures that the MILP would use over the first `steps` steps."""
        from verified_rl.api import prepare
        from verified_rl.milp.abstraction import Abstraction

        return Abstraction(prepare(policy, self, initial=initial), steps)

    def _check_initial(self) -> None:
        core = self._core
        known = [*core.state_names, *core.hidden_names, *core.initial]
        for name in self.settings.initial:
            if name not in known and "memory[" not in name and not name.startswith("reset_draw["):
                raise VerifiedRLError(
                    f"initial names {name!r}, which is unknown; use {', '.join(dict.fromkeys(known))}, or a constant of the environment"
                )


def _by_name(specs: Any) -> dict[str, str]:
    if isinstance(specs, Mapping):
        return dict(specs)
    return {str(spec): spec for spec in ([specs] if isinstance(specs, str) else specs or ())}


def _check(env: Any, initial: Any, state: Any, dynamics: Any, gaussian_bound: Any) -> None:
    if not isinstance(env, gymnasium.Env):
        vector = hasattr(env, "num_envs")
        mend = (
            "wrap each environment, then make the vector"
            if vector
            else "give an environment, as from gym.make"
        )
        raise VerifiedRLError(f"Verifiable cannot wrap {env!r:.60}: {mend}")
    if initial is not None and not isinstance(initial, Mapping):
        raise VerifiedRLError(
            f"initial is {initial!r:.60}: give a dict such as {{'x': (0, 1)}}; formulas go to verify"
        )
    if state is not None:
        names = isinstance(state, list | tuple) and all(isinstance(name, str) for name in state)
        if not names or len(set(state)) < max(len(state), 1) or {"terminated", "action", "pi"} & set(state):
            raise VerifiedRLError(
                f"state is {state!r:.60}: give a list of distinct names, other than terminated, action and pi"
            )
    if dynamics is not None and not isinstance(dynamics, Dynamics):
        raise VerifiedRLError(f"dynamics is {dynamics!r:.60}: give an instance of a subclass of Dynamics")
    if gaussian_bound is not None and not (
        isinstance(gaussian_bound, int | float) and 0 < gaussian_bound < math.inf
    ):
        raise VerifiedRLError(f"gaussian_bound is {gaussian_bound!r:.60}: give a positive number, such as 3")
