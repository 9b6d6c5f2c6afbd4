"""The plant of an environment for which the user has written a `Dynamics`."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
from verified_rl.envs.copying import copies_of
from verified_rl.envs.interface import Interface, arrays_in, assembled, private_randomness
from verified_rl.envs.real_env import Handles, RealEnvironment
from verified_rl.envs.variables import Entry

from verified_rl.errors import VerifiedRLError
from verified_rl.loop.dynamics import Dynamics, DynamicsPlant
from verified_rl.loop.layers import Layer
from verified_rl.loop.parts import RealPlant
from verified_rl.tracing.episode import Place
from verified_rl.tracing.trees import is_number, walk


class ModelledPlant(Layer):
    """The model is checked against the environment where its names are attributes, or fill `env.state`."""

    def __init__(self, env: Any, dynamics: Dynamics, interface: Interface | None = None) -> None:
        super().__init__(DynamicsPlant(dynamics))
        interface, (env,) = interface or Interface(), copies_of([env])
        self.observation_spaces, self.action_spaces = interface.spaces(env)
        self.tolerance = 1e-5  # the model need not mirror the environment's float32 casts
        with private_randomness():
            interface.reset(env, seed=0)
        entries = self._entries(env)
        self.handles = Handles(self, [env], interface, entries) if entries else None
        checked = "was checked on sampled steps" if entries else "could not be checked, for want of env.state"
        self.assumptions = [
            f"{type(dynamics).__name__} is a true model of {type(env).__name__}; that {checked}"
        ]

    def seen(self, agent: str, observation: Any, noise: Mapping[str, Any]) -> Any:
        space = self.observation_spaces[agent]
        pairs = zip(arrays_in(space, observation), arrays_in(space, space), strict=True)
        try:
            return assembled(
                space, (part.reshape(own.shape).astype(own.dtype) for (_, part), (_, own) in pairs)
            )
        except (ValueError, KeyError, TypeError):
            raise VerifiedRLError(
                f"what the Dynamics observes does not fit the space {space}: mend observe"
            ) from None

    def real(self) -> RealPlant | None:
        return super().real() if self.handles is None else RealEnvironment(self.handles, not self.noise)

    def _entries(self, env: Any) -> dict[str, Entry]:
        parts = [(path, part) for path, part in walk(getattr(env, "state", None)) if is_number(part)]
        in_state = [Entry(Place((0, "state"), path), i) for path, part in parts for i in range(np.size(part))]
        if len(in_state) == len(self.state_names):
            return dict(zip(self.state_names, in_state, strict=True))
        if all(is_number(getattr(env, name, None)) for name in self.state_names):
            return {name: Entry(Place((0, name)), 0) for name in self.state_names}
        return {}
