"""From a PettingZoo environment, or a SuperSuit vector of them, to a plant.

PettingZoo is optional, so nothing here imports it before one of its environments turns up.
"""

from __future__ import annotations

from collections.abc import Collection
from typing import Any

from verified_rl.errors import UnsupportedError
from verified_rl.loop.parts import Plant

_VECTOR_LAYERS = {
    "SB3VecEnvWrapper": lambda layer: layer.venv,
    "ConcatVecEnv": lambda layer: layer.vec_envs[0],  # SuperSuit makes them all from one pickle
    "MarkovVectorEnv": lambda layer: layer.par_env,
}


def is_multi_agent(env: Any) -> bool:
    """Whether `env` is PettingZoo's, parallel or AEC, or one of SuperSuit's vector environments."""
    modules = [kind.__module__ for kind in type(env).__mro__]
    return any(name == "pettingzoo.utils.env" or name.startswith("supersuit.vector.") for name in modules)


def plant_of_agents(
    env: Any, observation_noise: Any = None, action_noise: Any = None, named: Collection[str] = ()
) -> Plant:
    from verified_rl.envs.agent_stack import AgentStack

    stack = AgentStack(_below_vectors(env))
    return stack.around(stack.core(named), observation_noise, action_noise)


def verifiable_agents(env: Any, **options: Any) -> Any:
    """`Verifiable` for PettingZoo: an environment of the same kind, parallel or AEC."""
    from pettingzoo import AECEnv, ParallelEnv
    from verified_rl.envs.verifiable_agents import VerifiableAEC, VerifiableParallel

    if isinstance(env, ParallelEnv):
        return VerifiableParallel(env, **options)
    if isinstance(env, AECEnv):
        return VerifiableAEC(env, **options)
    raise UnsupportedError(
        f"Verifiable cannot wrap {type(env).__name__}: wrap the PettingZoo environment, then make the vector"
    )


def _below_vectors(env: Any) -> Any:
    while any(kind.__module__.startswith("supersuit.vector.") for kind in type(env).__mro__):
        kind = type(env)
        if kind.__name__ == "ProcConcatVec":
            raise UnsupportedError(
                "SuperSuit's ProcConcatVec keeps its environments in other processes: "
                "use num_cpus=1, or give the verifier the parallel environment as `env`"
            )
        if kind.__name__ not in _VECTOR_LAYERS or not kind.__module__.startswith("supersuit."):
            raise UnsupportedError(f"the vector environment {kind.__name__} is not understood: remove it")
        env = _VECTOR_LAYERS[kind.__name__](env)
    return env
