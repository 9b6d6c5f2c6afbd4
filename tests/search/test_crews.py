"""Proofs on a real local Ray instance, and workers that die."""

import dataclasses
import os
import socket

import numpy as np
import pytest

import verified_rl as vrl
from tests.search.toys import toy
from verified_rl import Verdict
from verified_rl.cluster import connect
from verified_rl.search import crews
from verified_rl.search.prover import Prover

FOLDING = toy(
    lambda s, w: {"x": 3.9 * s.x * (1 - s.x), "y": np.sin(s.y + s.x)}, {"x": (0.1, 0.9), "y": (0, 1)}
)
TRUE = "G[0,4] x <= 0.98"


def test_ray_gives_what_threads_give_and_survives_dying_workers(monkeypatch, tmp_path):
    with connect("local"):
        for spec, verdict in [(TRUE, "holds"), ("G[0,4] x <= 0.9", "violated"), ("G x <= 0.98", "unknown")]:
            here, there = (vrl.verify(None, FOLDING, spec, budget=6000, ray=ray) for ray in (None, "local"))
            assert here.verdict == there.verdict == verdict
            if os.cpu_count() <= 8:  # a larger cluster is given more pieces at a time
                assert dataclasses.replace(there, seconds=here.seconds).to_dict() == here.to_dict()

        work, mark = crews._work_remotely, tmp_path / "died"

        def die_once(*task):
            if not mark.exists():
                mark.touch()
                os._exit(1)
            return work(*task)

        monkeypatch.setattr(crews, "_work_remotely", die_once)
        assert vrl.verify(None, FOLDING, TRUE, budget=6000, ray="local").verdict == Verdict.HOLDS
        assert mark.exists()

        monkeypatch.setattr(crews, "_work_remotely", lambda *task: os._exit(1))
        result = vrl.verify(None, FOLDING, "G[0,12] x <= 0.98", budget=300, ray="local")
        assert (result.verdict, result.proven_share) == (Verdict.UNKNOWN, 0)
        assert "died" in result.reason


def test_a_thread_that_runs_out_of_memory_leaves_its_piece_unproven(monkeypatch):
    work = Prover.work

    def work_or_fail(self, task):
        if task.piece.path == 2:
            raise MemoryError
        return work(self, task)

    monkeypatch.setattr(Prover, "work", work_or_fail)
    result = vrl.verify(None, FOLDING, "G[0,7] x <= 0.98", budget=8000)
    assert result.verdict == Verdict.UNKNOWN
    assert 0 < result.proven_share <= 0.5


def test_an_address_where_nothing_listens_is_refused_at_once():
    with socket.socket() as own:
        own.bind(("127.0.0.1", 0))
        with pytest.raises(vrl.VerifiedRLError, match="no Ray cluster answers"):
            vrl.verify(None, FOLDING, TRUE, ray=f"127.0.0.1:{own.getsockname()[1]}")
