"""Each benchmark runs, at its smallest size. Nothing here is timed."""

import subprocess
import sys
from pathlib import Path

import numpy as np

from ..support import need


def run_benchmark(name, *arguments):
    command = [sys.executable, "-m", f"benchmarks.{name}", "--quick", *arguments]
    root = Path(__file__).parents[2]
    done = subprocess.run(command, cwd=root, capture_output=True, text=True, timeout=600)
    assert done.returncode == 0, done.stderr
    return done.stdout


def test_iteration():
    output = run_benchmark("iteration")
    assert output.count("| Lasso") >= 4 and "import numpy" in output


def test_batched():
    need("jax")
    assert "| 10 of 50 x 20 |" in (output := run_benchmark("batched")) and "inf" not in output


def test_compiled():
    need("jax")
    output = run_benchmark("compiled")
    assert "| First call |" in output and output.count("times the iterations") == 2


def test_kinds_and_growth():
    need("sklearn")
    output = run_benchmark("kinds", "completion")
    assert "| soft-impute |" in output and "at most" not in output
    assert "| Graphical Lasso |" in run_benchmark("growth", "graphical")


def test_every_kind_is_built_and_solved():
    need("sklearn")
    from benchmarks.kinds.data import Source
    from benchmarks.kinds.heats import KINDS, QUICK

    assert len(KINDS) == 18
    for kind in KINDS.values():
        case = kind.build(Source(None, 2 * QUICK))
        ours = case.objective(case.solvers["adprox_xp"](1e-8))
        assert set(kind.peers) < set(case.solvers) and np.isfinite(ours).all()


def test_batches(tmp_path):
    need("sklearn"), need("matplotlib")
    output = run_benchmark("batches", "--out", str(tmp_path), "--only", "unmixing", "sparse codes")
    assert "SciPy's nnls" in output and (tmp_path / "unmixing.png").exists()


def test_derivatives():
    need("torch"), need("jax")
    rows = [line.split("|") for line in run_benchmark("derivatives").splitlines() if "Ours" in line]
    assert len(rows) == 3 and all(float(row[3]) <= 1e-6 for row in rows)


def test_models():
    need("sklearn"), need("cvxpy")
    output = run_benchmark("models")
    assert output.count("| Cox") == 2 and "newton-cholesky" in output and "CVXPY" in output


def test_estimators():
    need("sklearn")
    output = run_benchmark("estimators", "Lasso, tall", "small")
    assert output.count("| scikit-learn") == 3 and "| Quantile, small, 100 x 5 |" in output
