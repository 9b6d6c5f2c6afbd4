"""Keeps every test, and every process that one starts, on one thread, off the screen and on this machine."""

import os
import site
import sys
from pathlib import Path

import pytest

os.environ.update(
    OMP_NUM_THREADS="1",
    MKL_NUM_THREADS="1",
    OPENBLAS_NUM_THREADS="1",
    MPLBACKEND="Agg",
    SDL_VIDEODRIVER="dummy",
    SDL_AUDIODRIVER="dummy",
    RAY_USAGE_STATS_ENABLED="0",
    RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER="0",  # on every system, this keeps Ray on the loopback address
)


@pytest.fixture(scope="session", autouse=True)
def own_home(tmp_path_factory):
    """Without this file, Ray asks cloud metadata servers where it runs, even with its usage reporting off."""
    home = tmp_path_factory.mktemp("home")
    (home / "ray_bootstrap_config.yaml").write_text("{}\n")
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("XDG_CACHE_HOME", os.environ.get("XDG_CACHE_HOME", str(Path.home() / ".cache")))
        patch.setenv("PYTHONUSERBASE", site.getuserbase())
        patch.setenv("HOME", str(home))
        yield


@pytest.fixture(autouse=True)
def kernels_are_compiled_once():
    """Arguments of another type would have a kernel compiled again, in the middle of a user's time-out."""
    yield
    kernels = {"bounds.flow": "follow", "bounds.interval": "_propagate", "graph.concrete": "_simulate"}
    for module, name in kernels.items():
        if loaded := sys.modules.get(f"verified_rl.{module}"):
            assert len(getattr(loaded, name).signatures) <= 1
