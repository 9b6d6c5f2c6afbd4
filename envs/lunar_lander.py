"""LunarLander in free flight: one rigid body, give or take a residual measured against Box2D."""

from __future__ import annotations

import sys
from collections.abc import Mapping
from functools import reduce
from typing import Any

import numpy as np
from verified_rl.envs.lunar_lander_real import RESET_SPEEDS, STATE_NAMES, UNITS, RealLunarLander, Weather

from verified_rl.errors import UnsupportedError
from verified_rl.graph import functions
from verified_rl.graph.ir import Op
from verified_rl.loop.parts import SOLE_AGENT, Plant, RealPlant, Values
from verified_rl.loop.ranges import Range

_DT = 0.02
_MASS, _INERTIA = 4.958889, 0.912
_CENTRE, _HULL_CENTRE = 0.0888, 0.101307
"""How far above the hull's origin the centres of mass lie: the whole lander's, and the hull's own."""
_CONSTANTS = {
    **{"FPS": 50, "SCALE": 30, "VIEWPORT_W": 600, "VIEWPORT_H": 400, "INITIAL_RANDOM": 1000},
    **{"MAIN_ENGINE_POWER": 13, "SIDE_ENGINE_POWER": 0.6, "MAIN_ENGINE_Y_LOCATION": 4},
    **{"SIDE_ENGINE_HEIGHT": 14, "SIDE_ENGINE_AWAY": 12},
    **{"LEG_AWAY": 20, "LEG_DOWN": 18, "LEG_W": 2, "LEG_H": 8, "LEG_SPRING_TORQUE": 40},
    "LANDER_POLY": [(-14, 17), (-17, 0), (-17, -10), (17, -10), (17, 0), (14, 17)],
}

# Reset pushes the lander and takes one step, so the state is affine in the two velocities that result.
_RESET_TIES = {
    "x": ("vx", 0.0098727, 2e-7, 4.9e-6),
    "y": ("vy", 0.0225, 1.4109203, 0.0),
    "angle": ("vx", -0.01144, 6.6e-6, 4.384e-4),
    "angular_velocity": ("vx", -0.2265149, 0.0, 8.6809e-3),
}
"""For each variable: the velocity that it follows, slope, offset, and its change by a unit of turbulence."""
_RESET_RESIDUAL = 2e-6

# `benchmarks/lunar_lander_residual.py` measures these. The columns are those of STATE_NAMES.
PHASES = (0, 1, 18, 28)
"""The first step of each phase: the legs' motors start, the legs fold, they hit their stops, they rest."""
RESIDUAL_BY_PHASE = np.array(
    [
        [2.8e-5, 4.0e-5, 2.1e-3, 1.4e-3, 1.9e-4, 3.8e-3],
        [3.4e-6, 5.2e-6, 1.6e-4, 8.6e-5, 7.1e-5, 1.6e-3],
        [1.5e-5, 2.3e-5, 1.5e-3, 9.7e-4, 4.1e-4, 8.3e-3],
        [2.7e-7, 9.7e-7, 1.1e-5, 6.7e-6, 8.8e-6, 1.9e-4],
    ]
)
RESIDUAL_BY_SPIN = np.array([1.8e-5, 2.6e-5, 6.5e-4, 4.4e-4, 7.6e-5, 7.2e-4])
"""What each unit of angular velocity adds: spin flings the legs outwards."""
SAFETY_FACTOR = 2
LIMITS = {"x": 1.1, "y": 6.0, "vx": 4.0, "vy": 4.0, "angle": 20.0, "angular_velocity": 2.0}
"""The largest magnitudes at which the residual was measured."""


class LunarLanderPlant(Plant):
    """The state is in the observation's units. The hidden `age` counts steps until the legs are at rest."""

    state_names = STATE_NAMES
    hidden_names = ("age",)
    constants: Mapping[Any, Any] = {
        (0, name): () for name in ("continuous", "gravity", "enable_wind", "wind_power", "turbulence_power")
    }
    assumptions = (
        "in free flight, Box2D's lander moves as one rigid body does, "
        f"to within {SAFETY_FACTOR} times the largest residual that was measured",
        "the lander never hovers so still (under 1 cm/s for half a second) that Box2D puts it to sleep",
    )
    undefined_when = (
        "a leg may touch the ground, or the lander may leave the model's limits of speed and spin"
    )

    def __init__(self, env: Any) -> None:
        _refuse_uncovered(env)
        self._continuous, self._gravity = bool(env.continuous), float(env.gravity)
        self._kind, self._renders = type(env), env.render_mode == "rgb_array"
        self._weather = Weather(env)
        self.observation_spaces = {SOLE_AGENT: env.observation_space}
        self.action_spaces = {SOLE_AGENT: env.action_space}
        gusts = self._weather.ranges
        self.noise = {"dispersion_along": Range(-1.0, 1.0), "dispersion_across": Range(-1.0, 1.0), **gusts}
        sideways = RESET_SPEEDS["vx"] * (1 + self._weather.strongest_push / 1000) + _RESET_RESIDUAL
        upwards, self._fall = RESET_SPEEDS["vy"] + _RESET_RESIDUAL, self._gravity * _DT / UNITS["vy"]
        self.initial = {
            "vx": Range(-sideways, sideways),
            "vy": Range(self._fall - upwards, self._fall + upwards),
        }

    def starting_ranges(self, changes: Mapping[str, Range]) -> dict[str, Range]:
        """Naming a variable that reset ties to a velocity unties it."""
        tied = {name: each for name, each in changes.items() if name in _RESET_TIES}
        others = {name: each for name, each in changes.items() if name not in tied}
        return {**super().starting_ranges(others), **tied}

    def realisable(self, noise: list[dict[str, float]]) -> list[dict[str, float]]:
        return self._weather.nearest(noise)

    def start(self, initial: Values) -> Mapping[str, Any]:
        state = {**initial}
        for name, (speed, slope, offset, by_turbulence) in _RESET_TIES.items():
            if name not in state:
                error = _RESET_RESIDUAL + by_turbulence * self._weather.peak("turbulence")
                state[name] = functions.slack(slope * self._pushed(initial, speed) + offset, absolute=error)
        vector = _where_covered(np.stack([state[name] for name in STATE_NAMES]))
        return {**dict(zip(STATE_NAMES, vector, strict=True)), "age": 0.0}

    def observe(self, state: Values, noise: Values) -> Mapping[str, Any]:
        flight = np.stack([state[name] for name in STATE_NAMES])
        return {SOLE_AGENT: np.concatenate([flight, np.zeros(2)]).astype(np.float32)}

    def step(self, state: Values, actions: Mapping[str, Any], noise: Values) -> tuple[Mapping[str, Any], Any]:
        ideal = self.rigid_step(state, actions[SOLE_AGENT], noise)
        vector = _where_covered(ideal + _residual(state))
        after = {
            **dict(zip(STATE_NAMES, vector, strict=True)),
            "age": np.minimum(state["age"] + 1, PHASES[-1]),
        }
        return after, abs(after["x"]) >= 1

    def real(self) -> RealPlant:
        env = self._kind("rgb_array" if self._renders else None, self._continuous)
        env.gravity = self._gravity
        return RealLunarLander(env, self._weather, self._reset_force, PHASES[-1])

    def read(self, env: Any) -> dict[str, float]:
        """The real environment's state, as it observes it."""
        hull = env.lander
        (x, y), (vx, vy) = hull.position, hull.linearVelocity
        metric = (x - 10, y - env.helipad_y - 0.6, vx, vy, hull.angle, hull.angularVelocity)
        return {
            name: float(np.float32(each / UNITS[name]))
            for name, each in zip(STATE_NAMES, metric, strict=True)
        }

    def rigid_step(self, state: Values, action: Any, noise: Values) -> Any:
        """The next state of the rigid body alone, as a vector."""
        x, y, vx, vy, angle, spin = (state[name] * UNITS[name] for name in STATE_NAMES)
        sin, cos = np.sin(angle), np.cos(angle)
        along, across, twist = self._impulses(action, noise, sin, cos)
        push_x, push_y = cos * across - sin * along, cos * along + sin * across
        lever = _HULL_CENTRE - _CENTRE  # Box2D reports the velocity of the hull's centre, and wind acts there
        if "wind" in noise:
            push_x = push_x + _DT * noise["wind"]
            twist = twist + _DT * (noise["turbulence"] - lever * cos * noise["wind"])

        gain = twist / _INERTIA
        vx, vy = vx + push_x / _MASS, vy + push_y / _MASS + self._gravity * _DT
        turned = angle + _DT * (spin + gain)
        # The hull's origin swings around the centre of mass: by `swing` along its own sideways axis.
        swing = _DT * (lever * spin + _CENTRE * (spin + gain))
        x, y = x + _DT * vx + swing * cos, y + _DT * vy + swing * sin
        after = (x, y, vx - lever * gain * cos, vy - lever * gain * sin, turned, spin + gain)
        return np.stack([value / UNITS[name] for name, value in zip(STATE_NAMES, after, strict=True)])

    def _impulses(self, action: Any, noise: Values, sin: Any, cos: Any) -> tuple[Any, Any, Any]:
        """The engines' impulse along the lander's axis and across it, and their angular impulse."""
        main, side, signed_side = self._throttles(action)
        first, second = noise["dispersion_along"] / 30, noise["dispersion_across"] / 30
        main_across = 13 * main * second
        side_along, side_across = 0.6 * side * first, 1.8 * side * second + 0.24 * signed_side
        # Gymnasium puts the side engines 14 pixels up the axis in y, but 17 in x.
        twist = _CENTRE * main_across - (14 / 30 - _CENTRE) * side_across
        twist = twist - 0.1 * sin * (cos * side_along + sin * side_across)
        return 13 * main * (4 / 30 + 2 * first) + side_along, main_across + side_across, twist

    def _throttles(self, action: Any) -> tuple[Any, Any, Any]:
        if self._continuous:
            main, side = np.clip(action, -1, 1).astype(np.float64)
            side = np.where(abs(side) > 0.5, side, 0.0)
            return np.where(main > 0, (main + 1) / 2, 0.0), abs(side), side
        action = action.reshape(())
        left, main, right = (action == np.arange(1, 4)).astype(np.float64)
        return np.where((action >= 0) & (action <= 3), main, np.nan), right + left, right - left

    def _pushed(self, initial: Mapping[str, Any], speed: str) -> Any:
        """The part of a starting velocity that reset's force accounts for."""
        margin = 0.01  # keeps the kinks of the clip out of the reset set
        return np.clip(initial[speed], self.initial[speed].low - margin, self.initial[speed].high + margin)

    def _reset_force(self, initial: Mapping[str, float]) -> tuple[float, float]:
        sideways, upwards = self._pushed(initial, "vx"), self._pushed(initial, "vy") - self._fall
        return 1000 * sideways / RESET_SPEEDS["vx"], 1000 * upwards / RESET_SPEEDS["vy"]


def _residual(state: Values) -> Any:
    """Any vector within the residual. It is slack, not noise, so that no counterexample can rest on it."""
    measured = RESIDUAL_BY_PHASE[0]
    for first, row in zip(PHASES[1:], RESIDUAL_BY_PHASE[1:], strict=True):
        measured = np.where(functions.less_without_fork(state["age"], first - 0.5), measured, row)
    bound = SAFETY_FACTOR * (measured + RESIDUAL_BY_SPIN * abs(state["angular_velocity"]))
    return bound.with_slots(bound.tracer.emit(Op.SLACK, bound.slots, relative=1.0)) - bound


def clearance(x: Any, y: Any, angle: Any) -> Any:
    """A lower bound, in metres, on the gap between the lander and the highest terrain that reset can draw."""
    reach = 1.14  # from the hull's origin to the farthest corner of a leg
    depth = np.minimum(0.62 + 1.1 * abs(angle), reach)
    terrain = np.clip(3.3 + 0.55 * (abs(x) * UNITS["x"] + reach - 2), 3.3, 6.6)
    margin = 0.15  # for Box2D's skin around shapes, and for the path between two steps
    return (y * UNITS["y"] + 10 / 3 + 0.6) - depth - terrain - margin


def _where_covered(state: Any) -> Any:
    """The state vector in free flight within the limits, and NaN elsewhere."""
    room = np.array([LIMITS[name] for name in STATE_NAMES]) - abs(state)
    least = reduce(np.minimum, room, clearance(state[0], state[1], state[4]))
    return np.where(functions.less_without_fork(-least, 0.0), state, np.nan)


def _refuse_uncovered(env: Any) -> None:
    module = sys.modules[type(env).__module__]
    for name, expected in _CONSTANTS.items():
        if getattr(module, name, None) != expected:
            raise UnsupportedError(
                f"the model of LunarLander was measured with {name} = {expected}: restore it"
            )
    limits = {"gravity": 12, **({"wind_power": 20, "turbulence_power": 2} if env.enable_wind else {})}
    for name, limit in limits.items():
        if not abs(getattr(env, name)) <= limit:
            raise UnsupportedError(
                f"LunarLander's model does not cover {name}={getattr(env, name)}: keep it within ±{limit}"
            )
