"""The entry point: from a user's policy, environment and spec to a result."""

from __future__ import annotations

import dataclasses
import math
import time
from collections.abc import Callable
from typing import Any

from verified_rl.errors import VerifiedRLError
from verified_rl.initial import Initial, read_initial, warn_of_lost_starts
from verified_rl.kernels import load_kernels
from verified_rl.logic.spec import parse
from verified_rl.loop.conformance import check_conformance
from verified_rl.loop.free_agents import with_free_agents
from verified_rl.loop.system import System, close_loop
from verified_rl.plants import plant_of
from verified_rl.result import Result
from verified_rl.search.options import Options
from verified_rl.search.problem import Problem
from verified_rl.search.solve import solve


def verify(
    policy: Any,
    env: Any,
    spec: str,
    *,
    initial: Initial = None,
    method: str = "auto",
    timeout: float | None = 60,
    workers: int | None = None,
    budget: float | None = None,
    share_budget: float | None = None,
    solver: str | None = None,
    observation_noise: Any = None,
    action_noise: Any = None,
    ray: str | None = None,
    progress: Callable[[float], None] | None = None,
) -> Result:
    """Decide whether every run of `policy` in `env` satisfies `spec`.

    :param policy: An SB3 model, what `load` returns, a `torch.nn.Module`, a NumPy function, a dict of them
        by agent, or None. An agent without a policy may take any action.
    :param env: A Gymnasium, vector or PettingZoo environment, wrapped or not, or a `Dynamics`.
    :param spec: An LTL formula, such as `"G abs(theta) <= 0.5"`.
    :param initial: Names mapped to a number, `(low, high)` or a set of numbers; a state formula, which cuts
        the ranges; or a list of both. A name left out keeps its range from the environment's own reset.
    :param method: "auto", "interval", "affine", "rmilp", "bpt+rmilp", "bpmc", "lasso" or "invariant".
    :param timeout: Seconds until the answer is unknown; None sets no limit.
    :param workers: Threads for the proof; by default, one for each core.
    :param budget: Counted work in place of the time-out, for the same result on every run.
    :param share_budget: The work to spend after a violation is found, to measure the proven share.
        By default the search goes on for as long as that share grows quickly.
    :param solver: "highs" or "gurobi"; by default Gurobi where its licence admits the model.
    :param observation_noise: A bound on the error of each sensor.
    :param action_noise: A bound on the error of each actuator.
    :param ray: The address of a Ray cluster on which to prove the cells.
    :param progress: Is given the proven share now and then.
    """
    if not (progress is None or callable(progress)):
        raise VerifiedRLError(f"progress is {progress!r:.60}: give a function of the proven share")
    timeout = math.inf if timeout is None else timeout
    options = Options(
        method, timeout, budget, workers, solver, ray, measure_share=share_budget, progress=progress
    )
    formula = parse(spec)
    load_kernels()  # before the clock starts: the first run on a machine compiles
    began = time.monotonic()
    system = prepare(
        policy, env, initial=initial, observation_noise=observation_noise, action_noise=action_noise
    )
    problem = Problem.pose(system, formula)
    preparation = time.monotonic() - began
    result = solve(problem, dataclasses.replace(options, timeout=max(timeout - preparation, 0.1 * timeout)))
    return dataclasses.replace(result, seconds=result.seconds + preparation)


def prepare(
    policy: Any, env: Any, *, initial: Initial = None, observation_noise: Any = None, action_noise: Any = None
) -> System:
    """Trace the closed loop, and check the trace against the real environment and policy."""
    ranges, cut = read_initial(initial)
    load_kernels()
    normalization = None
    if policy is not None:  # without a policy there is no need to wait for PyTorch
        from verified_rl.policies.agents import agents_for, normalization_of

        normalization = normalization_of(policy)
    plant = plant_of(env, observation_noise, action_noise, normalization, ranges)
    agents = {} if policy is None else agents_for(policy, plant)
    free = [name for name, space in plant.action_spaces.items() if name not in agents and space is not None]
    system = close_loop(with_free_agents(plant, free), agents, ranges, cut)
    if cut:
        warn_of_lost_starts(cut, system.initial, ranges)
    check_conformance(system)
    return system
