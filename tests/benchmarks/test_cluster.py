"""The cluster benchmark runs, at its smallest size. Nothing here is timed."""

from ..support import need
from .test_benchmarks import run_benchmark


def test_cluster():
    need("distributed"), need("threadpoolctl")
    output = run_benchmark("cluster")
    assert "Two workers, ms" in output and "dask-glm" in output and "Their peak" in output
