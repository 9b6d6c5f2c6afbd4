"""The physics that mpe2's particle worlds share: pushes, soft contacts and damping."""

from __future__ import annotations

import math
from abc import abstractmethod
from collections.abc import Mapping
from itertools import combinations
from typing import Any

import numpy as np
from verified_rl.envs.particles_real import RealParticles, Snapshot, refuse_uncovered

from verified_rl.errors import VerifiedRLError
from verified_rl.graph import functions
from verified_rl.graph.ir import Op
from verified_rl.loop.parts import Plant, RealPlant, Values
from verified_rl.loop.ranges import Range

_DEFAULT_PUSH = 5.0
_COINCIDENT = 1e-9
"""Closer than this, the direction of a contact force is known only to be a unit vector."""
_OUT_OF_REACH = 40.0
"""With a gap of so many contact margins, the softplus of the overlap is below exp(-40)."""


class ParticlePlant(Plant):
    """An mpe2 world of silent agents and fixed landmarks. A scenario adds what the agents see."""

    assumptions = ("no two particles ever meet in one point (within 1e-150), where mpe2's force is NaN",)

    def __init__(self, env: Any) -> None:
        refuse_uncovered(env)
        world = env.world
        self.agents = [agent.name for agent in world.agents]
        self.landmarks = [f"landmark_{index}" for index in range(len(world.landmarks))]
        self.observation_spaces = dict(env.observation_spaces)
        self.action_spaces = dict(env.action_spaces)
        self.noise = {}
        anywhere, at_rest = Range(-1.0, 1.0), Range(0.0, 0.0)
        moving = {"x": anywhere, "y": anywhere, "vx": at_rest, "vy": at_rest}
        self.initial = {
            **{f"{name}.{key}": each for name in self.agents for key, each in moving.items()},
            **{f"{name}.{key}": anywhere for name in self.landmarks for key in "xy"},
        }
        self.state_names = tuple(self.initial)

        self._snapshot = Snapshot(env)
        entities = self._entities(env)
        self._continuous = bool(env.continuous_actions)
        self._dt, self._damping = float(world.dt), float(world.damping)
        self._stiffness, self._margin = float(world.contact_force), float(world.contact_margin)
        self._mass = {name: float(entities[name].mass) for name in self.agents}
        self._accel = {name: entities[name].accel for name in self.agents}
        self._max_speed = {name: entities[name].max_speed for name in self.agents}
        self._contact_distance = {
            (a, b): float(entities[a].size + entities[b].size)
            for a, b in combinations(entities, 2)
            if a in self.agents and entities[a].collide and entities[b].collide
        }

    def starting_ranges(self, changes: Mapping[str, Range]) -> dict[str, Range]:
        ranges = super().starting_ranges(changes)
        for a, b in self._contact_distance:
            pairs = [(ranges[f"{a}.{key}"], ranges[f"{b}.{key}"]) for key in "xy"]
            if all(set(_points(first)) & set(_points(second)) for first, second in pairs):
                raise VerifiedRLError(
                    f"initial puts {a} and {b} on one point, where mpe2's force is NaN: move one of them"
                )
        return ranges

    def observe(self, state: Values, noise: Values) -> Mapping[str, Any]:
        return {name: np.concatenate(self._view(name, state)).astype(np.float32) for name in self.agents}

    def step(self, state: Values, actions: Mapping[str, Any], noise: Values) -> tuple[Mapping[str, Any], Any]:
        forces = {name: self._push(name, actions[name]) for name in self.agents}
        for (a, b), distance in self._contact_distance.items():
            contact = self._contact(position(state, a) - position(state, b), distance)
            forces[a] = forces[a] + contact
            if b in forces:
                forces[b] = forces[b] - contact
        after = dict(state)
        for name, force in forces.items():
            old = velocity(state, name)
            acceleration = force if self._mass[name] == 1 else force / self._mass[name]
            new = old * (1 - self._damping) + acceleration * self._dt
            after[f"{name}.x"], after[f"{name}.y"] = position(state, name) + old * self._dt
            after[f"{name}.vx"], after[f"{name}.vy"] = _limited(new, self._max_speed[name])
        return after, self._succeeds(after)

    def real(self) -> RealPlant:
        return RealParticles(self._snapshot, self.place, self.read)

    def place(self, env: Any, initial: Mapping[str, float]) -> None:
        """Put the real world, just reset, into a start."""
        for name, entity in self._entities(env).items():
            entity.state.p_pos = position(initial, name).astype(np.float64)
            if name in self.agents:
                entity.state.p_vel = velocity(initial, name).astype(np.float64)

    def read(self, env: Any) -> dict[str, float]:
        """The real world's state."""
        state = {}
        for name, entity in self._entities(env).items():
            state[f"{name}.x"], state[f"{name}.y"] = entity.state.p_pos.tolist()
            if name in self.agents:
                state[f"{name}.vx"], state[f"{name}.vy"] = entity.state.p_vel.tolist()
        return state

    @abstractmethod
    def _view(self, agent: str, state: Values) -> list[Any]:
        """The vectors that make up an agent's observation."""

    def _succeeds(self, state: Values) -> Any:
        return False

    def _entities(self, env: Any) -> dict[str, Any]:
        return dict(zip([*self.agents, *self.landmarks], env.world.entities, strict=True))

    def _push(self, agent: str, action: Any) -> Any:
        strength = _DEFAULT_PUSH if self._accel[agent] is None else float(self._accel[agent])
        if self._continuous:
            return (action[[2, 4]] - action[[1, 3]]).astype(np.float64) * strength
        action = action.reshape(())
        chosen = (action == np.arange(1, 5)).astype(np.float64)
        return np.where((action >= 0) & (action <= 4), (chosen[1::2] - chosen[::2]) * strength, np.nan)

    def _contact(self, offset: Any, distance: float) -> Any:
        """The force on a particle at `offset` from another that it touches at `distance`.

        Its first arm is all that a prover computes for particles that are certainly apart.
        """
        squared = squared_length(offset)
        nothing = offset.tracer.lift(np.zeros(2))
        # The factor 2 covers the rounding of the real softplus and of the test for reach.
        faint = 2 * abs(self._stiffness) * self._margin * math.exp(-_OUT_OF_REACH)
        reach = (max(distance, 0.0) + _OUT_OF_REACH * self._margin) ** 2

        length = np.sqrt(np.maximum(squared, 0.0))
        overlap = functions.apply(Op.SOFTPLUS, (distance - length) / self._margin)
        direction = np.where(
            functions.less_without_fork(length, _COINCIDENT),
            functions.slack(nothing, absolute=1.0),
            np.clip(offset / np.maximum(length, _COINCIDENT), -1.0, 1.0),
        )
        force = functions.slack(
            direction * (overlap * (self._stiffness * self._margin)), ulps=8, absolute=faint
        )
        within_reach = functions.less_without_fork(squared, reach)
        return np.where(within_reach, force, functions.slack(nothing, absolute=faint))


def position(state: Mapping[str, Any], name: str) -> Any:
    return np.stack([state[f"{name}.x"], state[f"{name}.y"]])


def velocity(state: Mapping[str, Any], name: str) -> Any:
    return np.stack([state[f"{name}.vx"], state[f"{name}.vy"]])


def offsets(state: Values, origin: str, names: list[str]) -> list[Any]:
    """Where the particles `names`, but for `origin` itself, are as seen from it."""
    return [position(state, name) - position(state, origin) for name in names if name != origin]


def squared_length(vector: Any) -> Any:
    squares = vector * vector
    return squares[0] + squares[1]


def _limited(vector: Any, limit: float | None) -> Any:
    if limit is None:
        return vector
    speed = np.sqrt(np.maximum(squared_length(vector), 0.0))
    slowed = vector / np.maximum(speed, limit) * limit
    return np.where(functions.less_without_fork(-speed, -limit), slowed, vector)


def _points(given: Range) -> tuple[float, ...]:
    return given.choices or ((given.low,) if given.low == given.high else ())
