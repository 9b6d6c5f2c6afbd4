"""The callback that proves specs of a policy while it trains."""

from __future__ import annotations

import dataclasses
import logging
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from stable_baselines3.common.callbacks import BaseCallback
from verified_rl.callbacks import dashboard
from verified_rl.callbacks.contest import Contest
from verified_rl.callbacks.episodes import Episodes, followed_specs
from verified_rl.callbacks.exam import Exam, Specs, one_line
from verified_rl.callbacks.guidance import is_guided, weak_starts
from verified_rl.callbacks.neighbours import check_parent, refuse_shared_folder
from verified_rl.callbacks.ranking import Priorities, Ranking, Standing
from verified_rl.callbacks.rounds import BackgroundRounds, Rounds
from verified_rl.callbacks.snapshot import (
    SavedModel,
    Snapshot,
    training_reward,
    weights_digest,
    with_own_statistics,
)

from verified_rl.errors import VerifiedRLError
from verified_rl.loop.system import System
from verified_rl.storage import PathLike

log = logging.getLogger("verified_rl")


class VerificationCallback(BaseCallback):
    """Verify the policy now and then and at the end, and keep the checkpoint of which most is proven.

    Bad input raises when training starts. A later failure is logged, and training goes on.

    :param specs: A dict of specs by name, a list of specs, or one. By default, those given to `Verifiable`.
    :param verify_every: Timesteps between rounds, summed over all environments.
    :param timeout: Seconds for each spec in each round; None sets no limit.
    :param log_path: The folder for `verifications.jsonl`.
    :param best_model_save_path: The folder for `best_model.zip`, with its statistics and results.
    :param background: Verify in another process, while training goes on.
    :param priorities: Names of specs, the most important first, or a number for each.
    :param key: Replaces the ranking: a function of a `Standing`, larger for better ones.
    :param n_eval_episodes: Episodes for the reward that breaks ties; 0 uses the training episodes.
    :param share_budget: The work spent on a violated spec, to measure its proven share.
    :param callback_on_new_best: Is called after each new best checkpoint, and may end the training.
    :param callback_after_verify: Likewise, after every round.
    :param env: The environment to verify in, if not the one that the model trains in.
    :param verbose: 1 prints a line for each spec in each round.
    :param options: Those of `verify`, such as `initial`, `budget` and `workers`.
    """

    def __init__(
        self,
        specs: Specs | None = None,
        verify_every: int = 10_000,
        *,
        timeout: float | None = 10,
        log_path: PathLike | None = None,
        best_model_save_path: PathLike | None = None,
        background: bool = False,
        priorities: Priorities | None = None,
        key: Callable[[Standing], Any] | None = None,
        n_eval_episodes: int = 5,
        share_budget: float = 5_000,
        callback_on_new_best: BaseCallback | None = None,
        callback_after_verify: BaseCallback | None = None,
        env: Any = None,
        verbose: int = 1,
        **options: Any,
    ) -> None:
        super().__init__(verbose)
        if not (isinstance(verify_every, int | float | np.number) and verify_every >= 1):
            raise VerifiedRLError(f"verify_every is {verify_every!r}: give a positive number of timesteps")
        self._specs = specs
        self._exam_options = n_eval_episodes, share_budget, {**options, "timeout": timeout}
        self._order = priorities, key
        if specs is not None:
            self._ask(specs)
        self._env = env
        self.verify_every = verify_every
        self.log_path = log_path
        self.best_model_save_path = best_model_save_path
        self.background = background
        self.callback_on_new_best = callback_on_new_best
        self.callback_after_verify = callback_after_verify
        for child in self._children:
            if not isinstance(child, BaseCallback):
                raise VerifiedRLError(f"{child!r:.80} is not a callback: give one like StopTrainingOnProof()")
        self.best: Standing | None = None
        """The best checkpoint so far, a resumed run's earlier one included."""
        self.last: Standing | None = None
        """The latest round."""
        self._rounds: Rounds | None = None

    @property
    def names(self) -> list[str]:
        return list(self._exam.specs)

    @property
    def best_mean_reward(self) -> float:
        """The best checkpoint's reward, by the name that SB3's stopping callbacks look for."""
        return float("-inf") if self.best is None or self.best.reward is None else self.best.reward

    @property
    def _children(self) -> list[BaseCallback]:
        return [each for each in (self.callback_on_new_best, self.callback_after_verify) if each is not None]

    @property
    def _verified_env(self) -> Any:
        return self.training_env if self._env is None else self._env

    def _ask(self, specs: Specs) -> None:
        self._exam = Exam.of(specs, *self._exam_options)
        self._ranking = Ranking(self._exam.specs, *self._order)

    def _init_callback(self) -> None:
        check_parent(self)
        if self._specs is None:
            self._ask(followed_specs(self._verified_env))
        for child in self._children:
            child.parent = self
            child.init_callback(self.model)

    def update_child_locals(self, locals_: dict[str, Any]) -> None:
        for child in self._children:
            child.update_locals(locals_)

    def _on_training_start(self) -> None:
        if self._rounds:  # an earlier `learn` was cut off
            self._rounds.close()
        for child in self._children:
            child.on_training_start(self.locals, self.globals)
        refuse_shared_folder(self, self.locals.get("callback"))
        system = self._closed_loop()
        rehearsal = self._exam.rehearse(system)
        self._ranking.check(dataclasses.replace(rehearsal, timesteps=self.num_timesteps))
        if self.best_model_save_path is not None:
            has_statistics = SavedModel.of(self.model).statistics is not None
            if system.plant.normalized and not has_statistics:
                warnings.warn(
                    "the statistics that normalise the observations cannot be saved with best_model.zip, "
                    "whose proof needs them: train under VecNormalize",
                    stacklevel=2,
                )

        self._contest = Contest(
            self._exam, self._ranking, self.log_path, self.best_model_save_path, self._verified_env
        )
        if self.best_model_save_path is None:
            self._contest.best = self.best
        rival = self._contest.resume(system, self.model.get_vec_normalize_env() is not None)
        self.best = self._contest.best
        seeds = self._contest.counterexamples()
        self._rounds = (
            BackgroundRounds(self._exam, seeds, system) if self.background else Rounds(self._exam, seeds)
        )
        self._periods = self.num_timesteps // self.verify_every
        self._taken: tuple[int, str] | None = None
        self._goes_on = True
        self._episodes = Episodes()
        self._guides = is_guided(self.training_env)
        if rival:
            self._rounds.submit(rival)
            self._collect(wait=True)

    def _on_step(self) -> bool:
        self._episodes.watch(self.locals)
        if (periods := self.num_timesteps // self.verify_every) > self._periods:
            self._periods = periods
            self._submit(final=False)
        self._collect(wait=False)
        return self._goes_on

    def _on_training_end(self) -> None:
        assert self._rounds
        try:
            if self._taken != (self.model.num_timesteps, weights_digest(self.model)):
                self._submit(final=True)
            self._collect(wait=True)
        finally:
            self._rounds.close()
            self._rounds = None
        for child in self._children:
            child.on_training_end()

    def _closed_loop(self) -> System:
        policy = self.model if self._env is None else with_own_statistics(self.model)
        return self._exam.prepare(policy, self._verified_env)

    def _submit(self, final: bool) -> None:
        assert self._rounds
        timesteps = self.model.num_timesteps
        self._taken = timesteps, weights_digest(self.model)
        facts = training_reward(self.model), self._episodes.violated_shares(), final
        try:
            system = self._closed_loop()
            checkpoint = None if self.best_model_save_path is None else SavedModel.of(self.model)
            snapshot = Snapshot(timesteps, system, checkpoint, *facts)
        except Exception as error:
            snapshot = Snapshot(timesteps, error, None, *facts)
        self._rounds.submit(snapshot)

    def _collect(self, wait: bool) -> None:
        assert self._rounds
        for snapshot, standing in self._rounds.finished(wait):
            self.last = standing
            if standing.error:
                log.warning("verification failed at %d timesteps: %s", snapshot.timesteps, standing.error)
            with _survived("write the log"):
                self._contest.enter(snapshot, standing)
            is_best = self._contest.best is not self.best
            self.best = self._contest.best
            self._show(snapshot, standing, is_best)
            if self._guides and isinstance(snapshot.system, System) and not standing.error:
                with _survived("guide the training"):
                    starts = weak_starts(snapshot.system, standing.results.values())
                    self.training_env.env_method("guide_starts", starts)
            for child in (self.callback_on_new_best if is_best else None, self.callback_after_verify):
                if child is not None and not child.on_step():
                    self._goes_on = False

    def _show(self, snapshot: Snapshot, standing: Standing, is_best: bool) -> None:
        assert self._rounds
        if self.verbose:
            with _survived("print the round"):
                print(dashboard.summary(standing, is_best, snapshot.final), flush=True)
        with _survived("write to the logger"):
            shares = snapshot.episode_violations.items()
            others = {dashboard.key_for(name, "episode_violations"): share for name, share in shares}
            if self.background:
                others["verify/skipped_rounds"] = self._rounds.skipped
            dashboard.show_values(self.logger, standing, others)
        with _survived("draw the pictures"):
            dashboard.show_pictures(self.logger, standing)


@contextmanager
def _survived(task: str) -> Iterator[None]:
    try:
        yield
    except Exception as error:
        log.warning("verification could not %s: %s", task, one_line(error))
