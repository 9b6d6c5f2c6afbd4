"""Tells `GuidedStarts` where the proof still fails."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np
from stable_baselines3.common.vec_env import VecEnv
from verified_rl.envs.pettingzoo import is_multi_agent

from verified_rl.graph.concrete import evaluate
from verified_rl.loop.system import System
from verified_rl.result import Result, Verdict

_SAMPLES = 256


def is_guided(env: VecEnv) -> bool:
    return not is_multi_agent(env.unwrapped) and env.has_attr("guide_starts")


def weak_starts(system: System, results: Iterable[Result]) -> list[dict[str, float]]:
    """For each spec that is not proven, as many starts from its counterexample as from its unproven cells."""
    rng, starts = np.random.default_rng(0), []
    for result in results:
        if result.verdict is not Verdict.HOLDS:
            starts += _unproven(system, result, rng)
            if result.counterexample:
                starts += [result.counterexample.initial] * _SAMPLES
    return starts


def _unproven(system: System, result: Result, rng: np.random.Generator) -> list[dict[str, float]]:
    """Points of the initial set, spread evenly over its unproven cells."""
    boxes = [cell.box for cell in result.cells if cell.verdict is not Verdict.HOLDS] or [result.initial]
    low, high = np.array([[box[name] for name in system.initial] for box in boxes]).transpose(2, 0, 1)
    volumes = np.where(high > low, high - low, 1).prod(axis=1)
    drawn = rng.choice(len(boxes), _SAMPLES, p=volumes / volumes.sum())
    points = rng.uniform(low[drawn], high[drawn])
    for column, allowed in zip(points.T, system.initial.values(), strict=True):
        if allowed.choices:
            column[:] = [min(allowed.choices, key=lambda choice: abs(choice - value)) for value in column]
    admitted = evaluate(system.start, initial=points)["admitted"][:, 0] == 1
    return [dict(zip(system.initial, point, strict=True)) for point in points[admitted].tolist()]
