"""Runs the real LunarLander, in Box2D, from a chosen start under chosen noise."""

from __future__ import annotations

from collections import deque
from collections.abc import Callable, Iterable, Mapping
from functools import cache
from typing import Any

import numpy as np

from verified_rl.arrays import Floats
from verified_rl.loop.parts import SOLE_AGENT, RealPlant
from verified_rl.loop.ranges import Range

UNITS = {"x": 10.0, "y": 20 / 3, "vx": 5.0, "vy": 7.5, "angle": 1.0, "angular_velocity": 2.5}
"""One unit of the observation in metres, radians and seconds."""
STATE_NAMES = tuple(UNITS)

RESET_SPEEDS = {"vx": 0.8085597, "vy": 0.5377549}
"""The speeds that reset's largest force, 1000 N, gives."""
_SIDEWAYS_FORCE = {"wind": 1.0, "turbulence": -0.1133}
"""The force that would change `vx` during reset as a unit of each does."""
_FIRST_PHASE, _PHASE_COUNT = -9998, 19998
"""The phases of the wind's pattern at which step 0 can fall."""


class Weather:
    """The wind's force and the turbulence's torque. Each follows one pattern, from a phase drawn at reset."""

    def __init__(self, env: Any) -> None:
        powers = {"wind": float(env.wind_power), "turbulence": float(env.turbulence_power)}
        self.powers = powers if env.enable_wind else {}
        self.ranges = {name: Range(-self.peak(name), self.peak(name)) for name in self.powers}
        self.strongest_push = sum(abs(_SIDEWAYS_FORCE[name]) * self.peak(name) for name in self.powers)

    def peak(self, name: str) -> float:
        return abs(self.powers.get(name, 0.0)) * float(np.tanh(2.0))

    def nearest(self, noise: list[dict[str, float]]) -> list[dict[str, float]]:
        """`noise`, with its wind and turbulence replaced by the closest stretches of the real pattern."""
        rows = [dict(row) for row in noise]
        for name, power in self.powers.items() if rows else ():
            pattern = power * _pattern(np.arange(_PHASE_COUNT + len(rows) - 1) + _FIRST_PHASE)
            wanted = np.array([row[name] for row in rows])
            energy = np.convolve(pattern**2, np.ones(len(rows)), "valid")
            first = int(np.argmin(energy - 2 * np.correlate(pattern, wanted, "valid")))
            for row, value in zip(rows, pattern[first:], strict=False):
                row[name] = float(value)
        return rows

    def phase(self, name: str, noise: Mapping[str, float]) -> int:
        """The phase at which the pattern comes closest to this step's noise."""
        return int(np.argmin(abs(self.powers[name] * _first_values() - noise[name]))) + _FIRST_PHASE


def _pattern(phase: Any) -> Floats:
    return np.tanh(np.sin(0.02 * phase) + np.sin(np.pi * 0.01 * phase))


@cache
def _first_values() -> Floats:
    return _pattern(np.arange(_PHASE_COUNT) + _FIRST_PHASE)


class RealLunarLander(RealPlant):
    """The terrain is the lowest that reset can draw, so that flight lasts as long as it can."""

    def __init__(
        self,
        env: Any,
        weather: Weather,
        reset_force: Callable[[Mapping[str, float]], tuple[float, float]],
        last_age: int,
    ) -> None:
        self.env = env
        if weather.powers:
            self.env.enable_wind = True
            self.env.wind_power, self.env.turbulence_power = weather.powers.values()
        self._weather, self._reset_force, self._last_age = weather, reset_force, last_age
        self._state: dict[str, float] = {}

    def reset(self, initial: Mapping[str, float], noise: Mapping[str, float]) -> Mapping[str, Any]:
        sideways, upwards = self._reset_force(initial)
        phases = [self._weather.phase(name, noise) - 1 for name in self._weather.powers]
        for (name, power), phase in zip(self._weather.powers.items(), phases, strict=True):
            sideways -= _SIDEWAYS_FORCE[name] * power * float(_pattern(phase))  # reset steps once, in wind
        self.env.np_random = _Draws([np.zeros(12), float(sideways), float(upwards), *phases, 0.0, 0.0])
        observation, _ = self.env.reset()
        drawn = dict(zip(STATE_NAMES, observation.tolist(), strict=False))
        wanted = {name: float(initial.get(name, drawn[name])) for name in STATE_NAMES}
        changes = np.array([wanted[name] - drawn[name] for name in STATE_NAMES])
        if abs(changes).max() > 1e-5:  # not a start that reset's force alone can give
            self._move(*(changes * list(UNITS.values())).tolist())
        observation[: len(wanted)] = list(wanted.values())
        self._state = {**wanted, "age": 0.0}
        return {SOLE_AGENT: observation}

    def step(
        self, actions: Mapping[str, Any], noise: Mapping[str, float], next_noise: Mapping[str, float]
    ) -> tuple[Mapping[str, Any], bool]:
        self.env.np_random = _Draws([noise["dispersion_along"], noise["dispersion_across"]])
        if self._weather.powers:
            self.env.wind_idx = self._weather.phase("wind", noise)
            self.env.torque_idx = self._weather.phase("turbulence", noise)
        observation, _, terminated, _, _ = self.env.step(self._action(actions))
        age = min(self._state["age"] + 1, self._last_age)
        self._state = {**dict(zip(STATE_NAMES, observation.tolist(), strict=False)), "age": float(age)}
        return {SOLE_AGENT: observation}, bool(terminated)

    def state(self) -> Mapping[str, float]:
        return self._state

    def render(self) -> Any:
        return self.env.render() if self.env.render_mode else None

    def play(self, act: Callable[[Mapping[str, Any]], Mapping[str, Any]], seed: int, limit: int) -> float:
        observation, total = self.env.reset(seed=seed)[0], 0.0
        for _ in range(limit):
            observation, reward, terminated, _, _ = self.env.step(
                self._action(act({SOLE_AGENT: observation}))
            )
            total += float(reward)
            if terminated:
                break
        return total

    def _action(self, actions: Mapping[str, Any]) -> Any:
        return np.asarray(actions[SOLE_AGENT]).reshape(self.env.action_space.shape)[()]

    def _move(self, dx: float, dy: float, dvx: float, dvy: float, turn: float, dspin: float) -> None:
        """Move the hull and both legs as one body. Points of the plane are complex numbers here."""
        hull, rotation = self.env.lander, complex(np.exp(1j * turn))
        origin, centre = complex(*hull.position), complex(*hull.worldCenter)
        velocity = complex(*hull.linearVelocity)
        for body in (hull, *self.env.legs):
            place = origin + complex(dx, dy) + rotation * (complex(*body.position) - origin)
            relative = complex(*body.linearVelocity) - velocity
            relative += 1j * dspin * (complex(*body.worldCenter) - centre)
            moving = velocity + complex(dvx, dvy) + rotation * relative
            body.transform = (place.real, place.imag), body.angle + turn
            body.linearVelocity = moving.real, moving.imag
            body.angularVelocity += dspin


class _Draws:
    """Stands in for the environment's generator, and hands out the given values in order."""

    def __init__(self, values: Iterable[Any]) -> None:
        self._values = deque(values)

    def uniform(self, low: float, high: float, size: Any = None) -> Any:
        return self._values.popleft()

    integers = uniform
