"""The race runs at its smallest size, and reports bounds as bounds. Nothing here is timed."""

import os

import pytest

from ..support import need
from .test_benchmarks import run_benchmark


@pytest.fixture(autouse=True)
def slow_peers_missing(tmp_path, monkeypatch):
    """These take far longer to compile than the rest takes to run."""
    need("scipy")
    for module in ("skglm", "jaxopt"):
        (tmp_path / f"{module}.py").write_text("raise ImportError('hidden')")
    monkeypatch.setenv("PYTHONPATH", str(tmp_path), prepend=os.pathsep)


def test_every_race_runs():
    output = run_benchmark("race")
    assert output.count("\n## ") == 4 and output.count("geometric mean") >= 3
    assert "Skipped skglm" in output and "Skipped jaxopt" in output
    assert "at most" not in output and "unknown" not in output  # ours always arrives


def test_names_and_figure(tmp_path):
    need("matplotlib")
    output = run_benchmark("race", "--out", str(tmp_path), "--only", "lbfgsb", "nnls")
    assert output.count("\n## ") == 1 and "| NNLS" in output and "Poisson" not in output
    assert (tmp_path / "race.png").stat().st_size < 100_000


def test_a_mean_over_bounds_is_a_bound(capsys):
    from benchmarks.standings import Ratio, summarize

    summarize("Ratio", [Ratio("a", 8.0, True, False), Ratio("b", 0.5, True, True)])
    output = capsys.readouterr().out
    assert "at least 2." in output and "Lost 1 of 2: b (0.5)" in output
