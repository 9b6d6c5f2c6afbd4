"""From whatever a user gives as the policy to one agent for each name in the plant."""

from __future__ import annotations

import sys
import warnings
from collections.abc import Mapping
from typing import Any

from verified_rl.arrays import Floats
from verified_rl.errors import VerifiedRLError
from verified_rl.graph.traced import Traced
from verified_rl.graph.tracer import Tracer
from verified_rl.loop.normalization import Normalization
from verified_rl.loop.parts import SOLE_AGENT, Agent, Plant
from verified_rl.policies.checkpoint import Checkpoint
from verified_rl.policies.fit import check_spaces
from verified_rl.policies.memory import WithMemory


def normalization_of(policy: Any) -> Normalization | None:
    """The statistics that came with a checkpoint. They replace those of the environment."""
    return policy.normalization if isinstance(policy, Checkpoint) else None


def agents_for(policy: Any, plant: Plant) -> dict[str, Agent]:
    """Snapshots of one shared policy, or of a dict of them by agent. An agent given None is left out."""
    names = list(plant.action_spaces)
    if not isinstance(policy, Mapping):
        shared: dict[int, Agent] = {}
        return {name: _agent(policy, plant, name, shared) for name in names}
    _check_names(policy, plant)
    agents, shared = {}, {}
    for name in (name for name in names if policy[name] is not None):
        try:
            agents[name] = _with_statistics(_agent(policy[name], plant, name, shared), policy[name], plant)
        except VerifiedRLError as error:
            raise type(error)(f"{name}: {error}") from error
    return agents


def _check_names(policies: Mapping[Any, Any], plant: Plant) -> None:
    names = list(plant.action_spaces)
    if names == [SOLE_AGENT] and list(policies) != names:
        raise VerifiedRLError(
            "the policy is a dict, but the environment has one agent: give the policy itself"
        )
    if surplus := [repr(name) for name in policies if name not in names]:
        raise VerifiedRLError(f"the environment has no agent {', '.join(surplus)}: use {', '.join(names)}")
    if missing := [name for name in names if name not in policies]:
        raise VerifiedRLError(
            f"there is no policy for {', '.join(missing)}: give one, or None to allow any action"
        )
    for name in names:
        if policies[name] is None and plant.action_spaces[name] is None:
            raise VerifiedRLError(
                f"{name} cannot be left free without an action space: declare one, or give a policy"
            )


def _agent(policy: Any, plant: Plant, name: str, shared: dict[int, Agent]) -> Agent:
    """Libraries are imported as late as can be, since they take seconds."""
    if isinstance(policy, Agent):
        return policy
    if _is_model(policy):
        _check_model(policy, plant)
        policy = policy.policy
    if _is_a(policy, "stable_baselines3.common.policies", "BasePolicy"):
        from verified_rl.policies.sb3 import Sb3Agent

        if id(policy) not in shared:
            shared[id(policy)] = Sb3Agent(policy)
        check_spaces(policy, plant.observation_spaces.get(name), plant.action_spaces[name])
        return shared[id(policy)]

    memory = getattr(policy, "initial_memory", None)
    policy = policy.policy if isinstance(policy, WithMemory) else policy
    owner = getattr(policy, "__self__", None)
    if _is_a(owner, "torch.nn", "Module") or _is_model(owner):
        raise VerifiedRLError(
            f"the policy is the method {policy.__name__}: give the model or the module itself"
        )
    if _is_a(policy, "torch.nn", "Module"):
        from verified_rl.policies.modules import ModuleAgent

        return ModuleAgent(policy, memory, _observation(plant, name), plant.action_spaces[name])
    if callable(policy) and not isinstance(policy, type):
        from verified_rl.policies.functions import FunctionAgent

        return FunctionAgent(policy, memory, plant.action_spaces[name])
    mend = "open a checkpoint with verified_rl.load(path)"
    if not isinstance(policy, str) and not hasattr(policy, "__fspath__"):
        mend = "give an SB3 model, a torch.nn.Module, a function, or a dict of them by agent"
    raise VerifiedRLError(f"the policy is a {type(policy).__name__}: {mend}")


def _is_a(value: Any, module: str, name: str) -> bool:
    return module in sys.modules and isinstance(value, getattr(sys.modules[module], name))


def _is_model(value: Any) -> bool:
    return isinstance(value, Checkpoint) or _is_a(
        value, "stable_baselines3.common.base_class", "BaseAlgorithm"
    )


def _check_model(model: Any, plant: Plant) -> None:
    from verified_rl.policies.loading import trained_normalized
    from verified_rl.policies.sb3 import refuse_overrides

    if isinstance(model, Checkpoint):
        expects = model.expects_statistics and model.statistics_path is None
    else:
        refuse_overrides(model, ["predict"])
        wrapper = model.get_vec_normalize_env()
        expects = trained_normalized(vars(model)) if wrapper is None else wrapper.norm_obs
    if expects and not plant.normalized:
        warnings.warn(
            "the policy was trained under VecNormalize but is verified on raw observations: give the "
            "VecNormalize as the environment, or its file as vecnormalize",
            stacklevel=2,
        )


def _observation(plant: Plant, name: str) -> Any:
    """A traced observation, for its shapes: not every plant declares a space."""
    tracer = Tracer()
    names = [*plant.state_names, *plant.hidden_names]
    state = dict(zip(names, tracer.input("state", len(names)), strict=True))
    noise = dict(zip(plant.noise, tracer.input("noise", len(plant.noise)), strict=True))
    return plant.observe(state, noise)[name]


def _with_statistics(agent: Agent, policy: Any, plant: Plant) -> Agent:
    normalization = normalization_of(policy)
    if normalization is None:
        return agent
    if plant.normalized:
        raise VerifiedRLError(
            "the checkpoint brings its own statistics: give the environment without VecNormalize"
        )
    return _Normalized(agent, normalization)


class _Normalized(Agent):
    """One of several agents, with statistics of its own."""

    def __init__(self, inner: Agent, normalization: Normalization) -> None:
        self._inner, self._normalization = inner, normalization
        self.initial_memory, self.assumptions = inner.initial_memory, inner.assumptions

    def act(self, observation: Any, memory: Traced) -> tuple[Traced, Traced]:
        return self._inner.act(self._normalization(observation), memory)

    def predict(self, observation: Any, memory: Floats) -> tuple[Any, Floats]:
        return self._inner.predict(self._normalization(observation), memory)
