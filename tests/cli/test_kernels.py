import numba

from verified_rl.cli import kernels


def test_only_compiling_is_announced(monkeypatch, capsys):
    monkeypatch.setattr(kernels, "warm_up", numba.njit(lambda: None))
    kernels.load_kernels()
    assert capsys.readouterr().err.count("compiling the prover") == 1
    kernels.load_kernels()
    assert capsys.readouterr().err == ""
