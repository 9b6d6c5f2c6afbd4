"""Whether the environments of a vector all make the same loop as the first, which is the one verified."""

from __future__ import annotations

import random
from collections.abc import Callable, Collection, Mapping, Sequence
from enum import Enum
from functools import partial
from types import FunctionType, MethodType
from typing import Any

import gymnasium
import numpy as np
from gymnasium.wrappers import FrameStackObservation, NormalizeObservation
from verified_rl.envs.interface import arrays_in
from verified_rl.envs.wrappers import Stack, layers_of, settings_of, significant

from verified_rl.errors import UnsupportedError, VerifiedRLError
from verified_rl.graph.tracer import Tracer
from verified_rl.loop.parts import SOLE_AGENT, Plant
from verified_rl.loop.ranges import Range
from verified_rl.tracing.shadows import attributes_of, stored
from verified_rl.tracing.trees import Path, children

_SPACES = ("observation_space", "action_space")
_GENERATORS = (np.random.Generator, np.random.RandomState, random.Random)


def refuse_differences(
    first: Stack,
    core: Plant,
    outside: int,
    others: Sequence[Any],
    named: Collection[str],
    noises: tuple[Any, Any],
) -> None:
    """`others` are environments or stacks. One is traced only if it differs in something that is read.

    That may be a seed or a name, so the traces have the last word.
    """
    if not others:
        return
    own, behaviour = _constants(first, core, outside), None
    for other in others:
        theirs = _constants(other, core, outside)
        names = [name for (depth, name), mark in own.items() if theirs.get((depth, name)) != mark]
        if not names:
            continue
        behaviour = behaviour or _behaviour(first.around(core, outside, *noises), named)
        try:
            stack = other if isinstance(other, Stack) else Stack.of(other)
            for ours, layer in zip(first.layers, stack.layers, strict=False):
                if isinstance(ours, NormalizeObservation) and isinstance(layer, NormalizeObservation):
                    layer.obs_rms = ours.obs_rms
            same = _behaviour(stack.around(*stack.core(named), *noises), named) == behaviour
        except VerifiedRLError:
            same = False
        if not same:
            causes = names[:1] if names[0] == "their classes" else list(dict.fromkeys(names))[:3]
            raise UnsupportedError(
                f"the environments of the vector differ in {', '.join(causes)}: give one of them as `env`, "
                "with ranges in `initial` that cover them all"
            )


def unchecked(first: Stack, remote: bool) -> list[str]:
    """The assumption that covers the differences which cannot be told, if there may be any."""
    kinds = {
        "the globals and class attributes of their processes": remote,
        "NormalizeObservation's statistics": any(isinstance(x, NormalizeObservation) for x in first.layers),
        "all that the model replaces": first.settings.dynamics is not None,
    }
    causes = " and in ".join(kind for kind, applies in kinds.items() if applies)
    return [f"the first environment of the vector stands for all, which may differ in {causes}"] * bool(
        causes
    )


def _constants(env: Any, core: Plant, outside: int) -> dict[tuple[int, str], Any]:
    """Marks, by depth and name, of all that the trace of the first environment took from it."""
    if isinstance(env, Stack):
        layers, settings = env.originals, env.settings
    else:
        layers, settings = significant(layers_of(env)), settings_of(layers_of(env))
    mark = partial(_mark, layers[-1])
    marks: dict[tuple[int, str], Any] = {(-1, "their classes"): [type(layer) for layer in layers]}
    marks |= {(-1, f"Verifiable's {name}"): mark(value) for name, value in vars(settings).items()}
    for (owner, name), varying in getattr(core, "constants", {}).items():
        if outside + owner < len(layers):
            marks[outside + owner, name] = mark(stored(layers[outside + owner], name), varying)
    for depth, layer in enumerate(layers):
        held = {name: getattr(layer, name) for name in _SPACES}
        for name, value in attributes_of(layer).items():
            if (depth < outside or callable(value)) and name not in _no_constants(layer):
                held[name] = value
        marks |= {(depth, name): mark(value) for name, value in held.items()}
        marks[depth, "their attributes"] = sorted(name for name in held if not name.startswith("_"))
    return marks


def _no_constants(wrapper: Any) -> list[str]:
    names = ["env", "_saved_kwargs", "_cached_spec"]
    if isinstance(wrapper, FrameStackObservation):
        names += ["obs_queue", "stacked_obs"] + ["padding_value"] * (wrapper.padding_type == "reset")
    return names + ["obs_rms"] * isinstance(wrapper, NormalizeObservation)


def _mark(env: Any, value: Any, varying: Collection[Path] = (), above: tuple[int, ...] = ()) -> Any:
    """Equal only for values that behave alike, but for what lies at the paths `varying`."""
    if () in varying or isinstance(value, _GENERATORS):
        return None
    if value is None or isinstance(value, int | float | str | bytes | np.generic | np.dtype | Enum | Range):
        return type(value), value
    if isinstance(value, np.ndarray):
        return value.dtype, value.shape, value.tobytes()
    if isinstance(value, set | frozenset | range):
        return value
    if id(value) in above:
        return above.index(id(value))
    if isinstance(value, gymnasium.Env):
        return type(value) if value.unwrapped is env else id(value)
    if (parts := _parts(value)) is None:
        return id(value)
    inner: Callable[..., Any] = partial(_mark, env, above=(*above, id(value)))
    marks = [(key, inner(part, [at[1:] for at in varying if at[0] == key])) for key, part in parts.items()]
    return value.__code__ if type(value) is FunctionType else type(value), marks


def _parts(value: Any) -> Mapping[Any, Any] | None:
    if type(value) is FunctionType:
        try:
            cells = [cell.cell_contents for cell in value.__closure__ or ()]
        except ValueError:  # not yet assigned
            return None
        return dict(enumerate([value.__module__, value.__defaults__, value.__kwdefaults__, *cells]))
    if type(value) is MethodType:
        return dict(enumerate([value.__func__, value.__self__]))
    if type(value) is partial:
        return dict(enumerate([value.func, value.args, value.keywords]))
    if isinstance(value, gymnasium.Space):
        return {
            name: part for name, part in vars(value).items() if not name.endswith(("_np_random", "_repr"))
        }
    return children(value)


def _behaviour(plant: Plant, named: Collection[str]) -> list[Any]:
    """All that a proof takes from the plant."""
    ranges = plant.starting_ranges(dict.fromkeys(named, Range(0.0, 0.0)))
    tracer, names = Tracer(), [*plant.state_names, *plant.hidden_names]
    initial, state, noise = (
        dict(zip(each, tracer.input(str(i), len(each)), strict=True))
        for i, each in enumerate([ranges, names, plant.noise])
    )
    seen, space = plant.observation_spaces[SOLE_AGENT], plant.action_spaces[SOLE_AGENT]
    slots = tracer.input("action", int(np.prod(space.shape))).slots.reshape(space.shape)
    after, ends = plant.step(state, {SOLE_AGENT: tracer.values(slots, space.dtype)}, noise)
    start, observation = plant.start(initial), plant.observe(state, noise)[SOLE_AGENT]
    results = [*start.values(), *after.values(), ends, *(part for _, part in arrays_in(seen, observation))]
    outputs = [tracer.lift(each).slots.tolist() for each in results]
    nodes = [
        (each.op, each.single, each.relative, each.absolute, _mark(None, [each.args, each.weight, each.bias]))
        for each in tracer.nodes
    ]
    return [names, ranges, plant.noise, plant.precision, _mark(None, [seen, space]), outputs, nodes]
