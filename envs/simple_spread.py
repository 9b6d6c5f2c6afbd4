"""mpe2's Simple Spread: N agents cover N landmarks."""

from __future__ import annotations

from functools import reduce
from typing import Any

import numpy as np
from verified_rl.envs.particles import ParticlePlant, offsets, position, squared_length, velocity

from verified_rl.loop.parts import Values


class SimpleSpreadPlant(ParticlePlant):
    def __init__(self, env: Any) -> None:
        super().__init__(env)
        self._silence = np.zeros(env.world.dim_c * (len(self.agents) - 1))
        self._capture_radius = env.scenario.CAPTURE_RADIUS if env.scenario.terminate_on_success else None

    def _view(self, agent: str, state: Values) -> list[Any]:
        others = offsets(state, agent, self.landmarks + self.agents)
        return [velocity(state, agent), position(state, agent), *others, self._silence]

    def _succeeds(self, state: Values) -> Any:
        if self._capture_radius is None:
            return False
        nearest = [
            reduce(np.minimum, map(squared_length, offsets(state, landmark, self.agents)))
            for landmark in self.landmarks
        ]
        return np.sqrt(np.maximum(reduce(np.maximum, nearest), 0.0)) < self._capture_radius
