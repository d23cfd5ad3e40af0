"""The imaging benchmark runs, at its smallest size."""

from .test_benchmarks import run_benchmark


def test_imaging():
    output = run_benchmark("imaging")
    assert output.count(", 16 x 16 |") == 3 and "nan" not in output
