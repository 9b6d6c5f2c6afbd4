"""The questions that every checkpoint of a run or a folder has to answer."""

from __future__ import annotations

import dataclasses
import hashlib
import logging
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from verified_rl.callbacks.randomness import own_randomness
from verified_rl.callbacks.ranking import Standing
from verified_rl.callbacks.reward import mean_return

from verified_rl import wording
from verified_rl.api import prepare
from verified_rl.errors import SpecError, VerifiedRLError
from verified_rl.logic.spec import Spec, parse
from verified_rl.loop.system import System
from verified_rl.result import Counterexample, Result, Verdict
from verified_rl.search.options import Options
from verified_rl.search.problem import Problem
from verified_rl.search.solve import solve
from verified_rl.serialization import to_plain

log = logging.getLogger("verified_rl")

Specs = Mapping[str, str] | Sequence[str] | str

_LOOP_OPTIONS = ("initial", "observation_noise", "action_noise")
_SEARCH_OPTIONS = ("method", "timeout", "budget", "workers", "solver", "ray")


@dataclass(frozen=True)
class Exam:
    specs: Mapping[str, Spec]
    episodes: int
    loop: Mapping[str, Any]
    search: Options

    @classmethod
    def of(cls, specs: Specs, episodes: int, share_budget: float, options: Mapping[str, Any]) -> Exam:
        """From a user's arguments; `options` are those of `verify`."""
        for name in options.keys() - {*_LOOP_OPTIONS, *_SEARCH_OPTIONS}:
            known = ", ".join(_LOOP_OPTIONS + _SEARCH_OPTIONS)
            raise VerifiedRLError(f"the option {name!r} is unknown; those of verify are {known}")
        if not isinstance(episodes, int | np.integer) or episodes < 0:
            raise VerifiedRLError(f"n_eval_episodes is {episodes!r}: give a whole number, or 0 for none")
        if not (isinstance(share_budget, int | float | np.number) and share_budget >= 0):
            raise VerifiedRLError(f"share_budget is {share_budget!r}: give an amount of work, or 0 for none")
        loop = {name: options[name] for name in _LOOP_OPTIONS if name in options}
        search = {name: options[name] for name in _SEARCH_OPTIONS if name in options}
        if "timeout" in search and search["timeout"] is None:
            search["timeout"] = math.inf
        return cls(_named(specs), episodes, loop, Options(**search, measure_share=share_budget))

    def searching(self, **changes: Any) -> Exam:
        return dataclasses.replace(self, search=dataclasses.replace(self.search, **changes))

    def prepare(self, policy: Any, env: Any) -> System:
        """A snapshot of the closed loop, which later training leaves as it is."""
        with own_randomness():
            system = prepare(policy, env, **self.loop)
        for spec in self.specs.values():
            spec.check_names(system.signal_names)
        return system

    def rehearse(self, system: System) -> Standing:
        """Begin every search and stop at once, so that what is wrong with the question is raised now."""
        options = dataclasses.replace(self.search, budget=1, ray=None)
        with own_randomness():
            results = {name: solve(Problem.pose(system, spec), options) for name, spec in self.specs.items()}
        return Standing(results, reward=0.0 if self.episodes else None)

    def take(self, system: System, seeds: Mapping[str, Counterexample]) -> Standing:
        """Verify every spec, trying `seeds` first. A failure is part of the answer, and is not raised."""
        results, failure, reward = {}, "", None
        with own_randomness():
            for name, spec in self.specs.items():
                own_first = [seeds[each] for each in sorted(seeds, key=name.__ne__)]
                try:
                    options = dataclasses.replace(self.search, seeds=own_first)
                    results[name] = solve(Problem.pose(system, spec), options)
                except Exception as error:
                    failure = one_line(error)
                    results[name] = self.failed(error).results[name]
            try:
                reward = mean_return(system, self.episodes)
            except Exception as error:
                log.warning("the reward could not be evaluated: %s", one_line(error))
        return Standing(results, reward, error=failure)

    def fingerprint(self, system: System) -> str:
        """Is the same only for the same specs of the same traced loop, weights and constants included."""
        specs = sorted((name, str(spec)) for name, spec in self.specs.items())
        facts = to_plain([specs, self.episodes, system.initial, system.noise])
        digest = hashlib.sha256(repr(facts).encode())
        for graph in (system.start, system.step):
            for node in graph.nodes:
                digest.update(node.op.name.encode())
                for array in (*node.args, node.weight, node.bias):
                    digest.update(b"" if array is None else array.tobytes())
            digest.update(b"".join(slots.tobytes() for slots in graph.outputs.values()))
        return digest.hexdigest()

    def asked(self, standing: Standing, system: System) -> bool:
        """Whether `standing` speaks of these specs, from this system's initial set."""
        initial = {name: (each.low, each.high) for name, each in system.initial.items()}
        choices = {name: each.choices for name, each in system.initial.items() if each.choices}
        cut = str(system.cut or "")
        return {name: (str(spec), initial, choices, cut) for name, spec in self.specs.items()} == {
            name: (each.spec, each.initial, each.initial_choices, each.initial_formula)
            for name, each in standing.results.items()
        }

    def failed(self, error: BaseException) -> Standing:
        cause = one_line(error)
        reason = f"the verifier failed: {cause}"
        results = {
            name: Result(Verdict.UNKNOWN, str(spec), self.search.method, 0.0, reason, proven_horizon=-1)
            for name, spec in self.specs.items()
        }
        return Standing(results, error=cause)


def one_line(error: BaseException) -> str:
    text = str(error) if isinstance(error, VerifiedRLError) else f"{type(error).__name__}: {error}"
    return wording.one_line(text)


def _named(specs: Specs) -> dict[str, Spec]:
    if isinstance(specs, str):
        specs = {"spec": specs}
    elif isinstance(specs, Sequence):
        specs = {f"spec_{index}": text for index, text in enumerate(specs)}
    if not isinstance(specs, Mapping) or not specs:
        raise SpecError(f"specs is {specs!r:.80}: give a spec, a list of specs, or a dict of them by name")
    parsed = {}
    for name, text in specs.items():
        if not isinstance(name, str) or not name:
            raise SpecError(f"a spec is named {name!r}: name it with some text")
        try:
            parsed[name] = parse(text)
        except SpecError as error:
            raise SpecError(f"in {name!r}: {error}") from None
    return parsed
