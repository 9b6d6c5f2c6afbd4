import numba

from verified_rl import kernels
from verified_rl.cli.kernels import load_kernels


def test_only_compiling_is_announced(monkeypatch, capsys):
    monkeypatch.setattr(kernels, "warm_up", numba.njit(lambda: None))
    load_kernels()
    assert capsys.readouterr().err.count("verified-rl: note: compiling the prover") == 1
    load_kernels()
    assert capsys.readouterr().err == ""
