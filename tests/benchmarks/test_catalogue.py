"""The benchmark of the catalogue runs, and compares operators that agree. Nothing is timed."""

import importlib.util

from ..support import missing
from .test_benchmarks import run_benchmark


def test_catalogue():
    if importlib.util.find_spec("pyproximal") is None:
        missing("pyproximal")
    output = run_benchmark("catalogue")
    rows = [line.strip("| ").split(" | ") for line in output.splitlines() if line[:1] == "|"][2:]
    assert len(rows) >= 30 and "Geometric mean" in output
    # pyproximal stops its searches at 1e-5 and its total variation after ten iterations. Its
    # Huber changes branch at delta, where the prox does so at delta·(1 + step).
    assert {row[0] for row in rows if not float(row[-1]) < 1e-3} <= {"TotalVariation1D", "Huber"}
