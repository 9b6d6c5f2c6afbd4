"""Holds the best checkpoint so far against each new one, and keeps the run's files in step."""

from __future__ import annotations

import dataclasses
import json
import logging
from contextlib import suppress
from typing import Any

from verified_rl.callbacks.exam import Exam, one_line
from verified_rl.callbacks.randomness import own_randomness
from verified_rl.callbacks.ranking import Ranking, Standing
from verified_rl.callbacks.run_folder import BestModel, RunLog
from verified_rl.callbacks.snapshot import Snapshot

from verified_rl.errors import VerifiedRLError
from verified_rl.loop.system import System
from verified_rl.policies.loading import load
from verified_rl.result import Counterexample, Result
from verified_rl.storage import PathLike

log = logging.getLogger("verified_rl")


class Contest:
    def __init__(
        self, exam: Exam, ranking: Ranking, log_path: PathLike | None, best_path: PathLike | None, env: Any
    ) -> None:
        self.best: Standing | None = None
        self._exam = exam
        self._ranking = ranking
        self._env = env
        self._files = None if best_path is None else BestModel(best_path)  # first: it settles the log too
        self._log = RunLog(log_path)

    def resume(self, present: System, normalized: bool) -> Snapshot | None:
        """Take over the best checkpoint that lies in the folder.

        If its results answer another question, it is set aside, and given back to be verified anew.
        """
        if self._files is None or not self._files.model.exists():
            return None
        record, stored = self._files.stored_record(), None
        with suppress(VerifiedRLError):
            stored = dataclasses.replace(Standing.from_dict(record), path=self._files.model)
        has_statistics = self._files.statistics.exists()
        try:
            with own_randomness():
                policy = load(
                    self._files.model, self._env, self._files.statistics if has_statistics else False
                )
            system = self._exam.prepare(policy, self._env)
        except Exception:  # say, a policy class of the user's own: its results are all there is to go by
            rival, same = None, stored is not None and self._exam.asked(stored, present)
        else:
            rival = Snapshot(policy.num_timesteps, system, self._files.checkpoint())
            same = record.get("question") == self._exam.fingerprint(system)
        if stored and same:
            self.best = stored
            return None
        aside = self._files.set_aside()
        log.warning("%s was not verified as this run asks; it is now %s", self._files.model, aside.name)
        return None if normalized and not has_statistics else rival

    def enter(self, snapshot: Snapshot, standing: Standing) -> None:
        """Record a round. It becomes the best only once its files are written."""
        self._log.rounds += 1
        try:
            if self._wins(standing):
                self._crown(snapshot, standing)
                return
        except Exception as error:
            log.warning("the best checkpoint could not be updated: %s", one_line(error))
        self._log.append(self._lines(snapshot, standing, why=""))

    def counterexamples(self) -> dict[str, Counterexample]:
        """Each spec's latest in the log, for a resumed run to start from."""
        latest = {line.get("name"): line for line in self._log.earlier if line.get("counterexample")}
        found = {}
        for name in self._exam.specs:
            with suppress(VerifiedRLError):
                if name in latest and (example := Result.from_dict(latest[name]).counterexample):
                    found[name] = example
        return found

    def _wins(self, standing: Standing) -> bool:
        score = self._ranking.score
        return not standing.error and (self.best is None or score(standing) > score(self.best))

    def _crown(self, snapshot: Snapshot, standing: Standing) -> None:
        why = self._ranking.explain(standing, self.best)
        lines = self._lines(snapshot, standing, why)
        if self._files is None:
            self._log.append(lines)
        else:
            assert snapshot.checkpoint and isinstance(snapshot.system, System)
            standing = dataclasses.replace(standing, path=self._files.model)
            facts = {
                "round": self._log.rounds,
                "why": why,
                "question": self._exam.fingerprint(snapshot.system),
            }
            record = {**standing.to_dict(), "path": self._files.model.name, **facts}
            self._files.replace(snapshot.checkpoint, record, self._log, lines)
        self.best = standing

    def _lines(self, snapshot: Snapshot, standing: Standing, why: str) -> list[dict[str, Any]]:
        facts = {
            "round": self._log.rounds,
            "final": snapshot.final,
            "reward": standing.reward,
            "best": bool(why),
            "why": why,
            "error": standing.error,
            "environment": _recipe(self._env),
        }
        return [
            {"timesteps": standing.timesteps, "name": name, **facts, **result.to_dict()}
            for name, result in standing.results.items()
        ]


def _recipe(env: Any) -> dict[str, Any] | None:
    """What `gym.make` was given, for `verified-rl replay`. To ask SubprocVecEnv could kill a worker."""
    try:
        spec = vars(env.unwrapped).get("envs", [env])[0].unwrapped.spec
        kwargs = {name: value for name, value in spec.kwargs.items() if name != "render_mode"}
        return {"id": spec.id, "kwargs": json.loads(json.dumps(kwargs))}
    except (AttributeError, TypeError, ValueError):
        return None
