"""Measures how far one step of Box2D's lander strays from the rigid body in `envs/lunar_lander.py`.

The tables that it prints are the source of RESIDUAL_BY_PHASE and RESIDUAL_BY_SPIN there.
"""

from __future__ import annotations

import argparse
import itertools
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from gymnasium.envs.box2d.lunar_lander import LunarLander, heuristic
from verified_rl.envs import lunar_lander as model

from benchmarks.harness import table
from verified_rl.arrays import Floats
from verified_rl.graph.concrete import evaluate
from verified_rl.graph.tracer import Tracer
from verified_rl.loop.parts import SOLE_AGENT

NAMES = model.STATE_NAMES
LIMITS = np.array([model.LIMITS[name] for name in NAMES])
FLIGHTS_PER_WORLD = 12


def flight(plant: model.LunarLanderPlant, rng: np.random.Generator) -> Iterator[list[float]]:
    """Real steps of one free flight: state, age, action, noise and next state.

    Flights start in the reset set or anywhere within the model's limits. They follow Gymnasium's heuristic,
    or hold random actions for a while, under noise that is uniform or held at its extremes.
    """
    real: Any = plant.real()
    initial = {name: float(each.sample(rng, ())) for name, each in plant.initial.items()}
    if rng.random() < 0.5:
        initial = dict(zip(NAMES, rng.uniform(-1, 1, 6) * LIMITS * rng.random(6) ** 0.5, strict=True))
        initial["y"] = abs(initial["y"])
    piloted, extreme, hold = rng.random() < 0.3, rng.random() < 0.5, rng.choice([1, 5, 30])
    space = real.env.action_space
    space.seed(int(rng.integers(2**31)))
    for step in range(300):
        if step % hold == 0:
            action = space.sample()
            noise = {
                name: float(rng.choice([each.low, each.high]) if extreme else each.sample(rng, ()))
                for name, each in plant.noise.items()
            }
        if step == 0:
            observation = real.reset(initial, noise)[SOLE_AGENT]
        action = heuristic(real.env, observation) if piloted else action
        before = real.state()
        observations, terminated = real.step({SOLE_AGENT: action}, noise, noise)
        observation, after = observations[SOLE_AGENT], real.state()
        if not (covered(before) and covered(after)):
            return
        yield [*before.values(), *np.ravel(action), *noise.values(), *(after[name] for name in NAMES)]
        if terminated:
            return


def covered(state: dict[str, float]) -> bool:
    airborne = model.clearance(state["x"], state["y"], state["angle"]) > 0
    return bool(airborne) and all(abs(state[name]) < model.LIMITS[name] for name in NAMES)


def residuals(steps: int, seed: int) -> tuple[Floats, Floats, Floats]:
    """The age, the angular speed and the six absolute residuals of at least so many real steps."""
    rng = np.random.default_rng(seed)
    found: list[Floats] = []
    for continuous, windy in itertools.cycle(itertools.product([False, True], repeat=2)):
        if sum(map(len, found)) >= steps:
            break
        env = LunarLander(None, continuous, rng.choice([-11.99, -10, rng.uniform(-12, 0)]), windy, 20, 2)
        plant = model.LunarLanderPlant(env)
        rows = np.array([row for _ in range(FLIGHTS_PER_WORLD) for row in flight(plant, rng)])
        tracer = Tracer()
        given = tracer.input("row", rows.shape[1])
        state = dict(zip(NAMES, given, strict=False))
        noise = dict(zip(plant.noise, given[8 + continuous :], strict=False))
        error = given[-6:] - plant.rigid_step(state, given[7 : 8 + continuous], noise)
        errors = evaluate(tracer.graph(error=error), row=rows)["error"]
        found.append(abs(np.column_stack([rows[:, 6], rows[:, 5], errors])))
    steps_taken = np.concatenate(found)
    return steps_taken[:, 0], steps_taken[:, 1], steps_taken[:, 2:]


def measure(shared: Path | None = None, steps: int = 100_000, seed: int = 1) -> str:
    age, spin, errors = residuals(steps, seed)
    phase = np.searchsorted(model.PHASES, age, side="right") - 1
    by_spin = spin[:, None] * model.RESIDUAL_BY_SPIN
    fast = (spin > 1) & (age >= model.PHASES[-1])
    rows = {
        f"From step {first}, beyond the part due to spin": (errors - by_spin)[phase == index].max(axis=0)
        for index, first in enumerate(model.PHASES)
    }
    rows["Per unit of angular velocity"] = (errors[fast] / spin[fast, None]).max(axis=0)
    allowed = model.SAFETY_FACTOR * (model.RESIDUAL_BY_PHASE[phase] + by_spin)
    rows["Share of the model's allowance"] = (errors / allowed).max(axis=0)
    method = (
        f"The largest gap between one step of Box2D and of the rigid body, over {len(age):,} steps of free "
        "flight in discrete and continuous worlds, with and without wind. The model's allowance was set from "
        "other flights; the last row must stay below 1."
    )
    cells = [[label, *(f"{value:.2g}" for value in row)] for label, row in rows.items()]
    return f"{method}\n\n{table(['Largest residual', *NAMES], cells)}"


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--shared", type=Path, help="is not needed")
    parser.add_argument("--steps", type=int, default=300_000)
    parser.add_argument("--seed", type=int, default=0)
    print(measure(**vars(parser.parse_args())))
