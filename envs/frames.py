"""Stacked frames. The older ones are hidden state."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
from verified_rl.envs.interface import arrays_in, assembled, refilled

from verified_rl.graph.tracer import Tracer
from verified_rl.loop.layers import Layer, RealLayer
from verified_rl.loop.parts import Plant, RealPlant, Values


class Stacked(Layer):
    """Each array of each agent's observation becomes its last `count` values, oldest first.

    :param spaces: The stacked observation spaces, by agent.
    :param axis: Along which frames are joined, or a dict of them by key; None makes a new first axis.
    :param padding: What stands for frames before the first: "zero", "reset" for the first, or an observation.
    """

    def __init__(
        self, inner: Plant, count: int, spaces: Mapping[str, Any], axis: Any = None, padding: Any = "zero"
    ) -> None:
        super().__init__(inner)
        self._spaces, self.observation_spaces = dict(inner.observation_spaces), spaces
        parts = list(arrays_in(self._spaces, self._spaces))
        self._axes = [axis[path[-1]] if isinstance(axis, Mapping) else axis for path, _ in parts]
        self._forms = [Tracer().lift(np.zeros(space.shape, space.dtype)) for _, space in parts]
        self.size = sum(form.size for form in self._forms)
        self.repeats_first = isinstance(padding, str) and padding == "reset"
        pad = (
            np.zeros(self.size)
            if isinstance(padding, str)
            else self.flat(dict.fromkeys(self._spaces, padding))
        )
        self.padding, prefix = np.tile(pad, count - 1), f"frames_{len(inner.hidden_names)}"
        self.older = [f"{prefix}[{index}]" for index in range(len(self.padding))]
        self.flag = [f"{prefix}.started"] if self.repeats_first else []
        self.hidden_names = (*inner.hidden_names, *self.older, *self.flag)

    def flat(self, observations: Mapping[str, Any], lift: Any = np.asarray) -> Any:
        """One frame, as the stack stores it."""
        pairs = zip(arrays_in(self._spaces, observations), self._forms, strict=True)
        return np.concatenate(
            [lift(part).astype(form.dtype).astype(np.float64).flatten() for (_, part), form in pairs]
        )

    def joined(self, frames: Any) -> Mapping[str, Any]:
        by_part = zip(*(refilled(self._forms, frame) for frame in frames.reshape(-1, self.size)), strict=True)
        arrays = (
            np.stack(parts) if axis is None else np.concatenate(parts, axis)
            for parts, axis in zip(by_part, self._axes, strict=True)
        )
        return assembled(self._spaces, arrays)

    def start(self, initial: Values) -> Mapping[str, Any]:
        older = dict(zip(self.older, self.padding.tolist(), strict=True))
        return {**self.inner.start(initial), **older, **dict.fromkeys(self.flag, 0.0)}

    def observe(self, state: Values, noise: Values) -> Mapping[str, Any]:
        return self.joined(self._frames(state, noise))

    def step(self, state: Values, actions: Mapping[str, Any], noise: Values) -> tuple[Mapping[str, Any], Any]:
        following, ends = self.inner.step(state, actions, noise)
        older = dict(zip(self.older, self._frames(state, noise)[self.size :], strict=True))
        return {**following, **older, **dict.fromkeys(self.flag, 1.0)}, ends

    def real(self) -> RealPlant | None:
        inner = self.inner.real()
        return None if inner is None else _RealStack(self, inner)

    def _frames(self, state: Values, noise: Values) -> Any:
        lift = state[self.state_names[0]].tracer.lift
        newest = self.flat(self.inner.observe(state, noise), lift)
        if not self.older:
            return newest
        older: Any = lift([state[name] for name in self.older])
        if self.repeats_first:
            older = np.where(state[self.flag[0]] > 0.5, older, np.tile(newest, len(older) // self.size))
        return np.concatenate([older, newest])


class _RealStack(RealLayer):
    def __init__(self, stack: Stacked, inner: RealPlant) -> None:
        super().__init__(stack, inner)
        self._stack, self._frames, self._first = stack, stack.padding, True

    def see(
        self, observations: Mapping[str, Any], noise: Mapping[str, float], first: bool
    ) -> Mapping[str, Any]:
        stack, newest = self._stack, self._stack.flat(observations)
        padding = np.resize(newest, len(stack.padding)) if stack.repeats_first else stack.padding
        self._frames, self._first = (
            np.concatenate([padding if first else self._frames[stack.size :], newest]),
            first,
        )
        return stack.joined(self._frames)

    def state(self) -> Mapping[str, float]:
        stack = self._stack
        older = dict(
            zip(stack.older, (stack.padding if self._first else self._frames).tolist(), strict=False)
        )
        return {**self.inner.state(), **older, **dict.fromkeys(stack.flag, float(not self._first))}
