"""The kernels' threads and their cache, in whatever state a user's process has them."""

import os
import subprocess
import sys
import threading
from pathlib import Path

import pytest

from adprox_xp._backend import threads

from ..support import missing, need

ENOUGH = 100 * threads.WORK_PER_THREAD


def run(script, **environment):
    """In a process of its own, which sets no limit on threads. What it printed."""
    inherited = {k: v for k, v in os.environ.items() if not k.endswith("_NUM_THREADS")}
    done = subprocess.run(
        [sys.executable, "-W", "error", "-c", script],
        cwd=Path(__file__).parents[2],
        env={**inherited, "ADPROX_XP_KERNELS": "1", **environment},
        capture_output=True,
        text=True,
        timeout=300,
    )
    assert done.returncode == 0 and not done.stderr, done.stderr
    return done.stdout.split()


PARTS = f"""
import numba, threadpoolctl
from adprox_xp._backend import threads
def parts():
    print(len(threads.split(lambda start, stop: None, 100, {ENOUGH})))
parts()
assert not numba.np.ufunc.parallel._is_initialized
with threadpoolctl.threadpool_limits(1):
    parts()
parts()
numba.set_num_threads(1)
parts()
numba.set_num_threads(numba.config.NUMBA_NUM_THREADS)
parts()
"""


def test_limits_that_are_set_at_run_time_hold_while_they_last():
    need("numba")
    if not need("threadpoolctl").threadpool_info() or threads._cores() == 1:
        missing("a BLAS with several threads")
    assert run(PARTS, NUMBA_NUM_THREADS="2") == ["2", "1", "2", "1", "2"]


def test_numbas_setting_overrules_those_of_other_libraries():
    need("threadpoolctl")
    script = "import threadpoolctl, adprox_xp._backend.threads as t; print(t.thread_count())"
    assert run(script, NUMBA_NUM_THREADS="3", OMP_NUM_THREADS="1") == ["3"]


LATE = """
import threading
def solve():
    threading.main_thread().join()
    import numpy as np
    from adprox_xp import minimize, prox
    from adprox_xp._backend.primitives.vectors import CPU_KERNEL_LENGTH
    x0 = np.zeros(4 * CPU_KERNEL_LENGTH)
    print(np.allclose(minimize(None, x0, prox.L1(1), jac=lambda x: x - 3).x, 2))
threading.Thread(target=solve).start()
"""


def test_a_solve_in_a_thread_that_outlives_the_main_one():
    need("numba")
    assert run(LATE, NUMBA_NUM_THREADS="2") == ["True"]


LATE_ON_DASK = """
import threading, dask.array as da, numpy as np
from adprox_xp import losses
def evaluate():
    threading.main_thread().join()
    print(losses.LeastSquares(da.ones((4, 2), chunks=2), np.ones(4))(np.zeros(2)))
threading.Thread(target=evaluate).start()
"""


def test_blocks_in_a_thread_that_outlives_the_main_one():
    need("dask.array")
    assert run(LATE_ON_DASK) == ["2.0"]


def test_with_no_thread_to_be_had_the_caller_does_each_part(monkeypatch):
    def refuse(self):
        raise RuntimeError("can't start new thread")

    monkeypatch.setattr(threading.Thread, "start", refuse)
    monkeypatch.setattr(threads, "_pool", threads._Pool)
    monkeypatch.setattr(threads, "thread_count", lambda: 3)
    assert threads.split(lambda *bounds: bounds, 9, ENOUGH) == [(0, 3), (3, 6), (6, 9)]


def test_an_error_in_another_thread_reaches_the_caller(monkeypatch):
    monkeypatch.setattr(threads, "thread_count", lambda: 2)
    with pytest.raises(ZeroDivisionError):
        threads.split(lambda start, stop: 1 / (stop - 8), 8, ENOUGH)


def doubled(x):
    return 2 * x


class TestCache:
    @pytest.fixture
    def fresh(self, tmp_path, monkeypatch):
        """Makes the kernel as a new process would, with a cache in `tmp_path`."""
        monkeypatch.setattr(need("numba").config, "CACHE_DIR", str(tmp_path))
        return lambda: need("adprox_xp._backend.cpu.jit").exact(doubled)

    @staticmethod
    def is_loaded(kernel, x=1.5):
        result = kernel(x)
        assert result == 2 * x and type(result) is type(x)
        return bool(kernel.stats.cache_hits)

    @pytest.mark.parametrize("suffix", ["nbi", "nbc"])
    @pytest.mark.parametrize("damage", ["empty", "cut", "zeros"])
    def test_a_damaged_file_is_replaced(self, fresh, tmp_path, suffix, damage):
        assert not self.is_loaded(fresh())
        (path,) = tmp_path.rglob(f"*.{suffix}")
        content, third = path.read_bytes(), path.stat().st_size // 3
        zeros = content[:third] + bytes(third) + content[2 * third :]
        path.write_bytes({"empty": b"", "cut": content[:third], "zeros": zeros}[damage])
        assert not self.is_loaded(fresh())
        assert self.is_loaded(fresh())

    @pytest.mark.parametrize("error", [OSError(28, "No space left"), PermissionError(13, "Denied")])
    @pytest.mark.parametrize("failing", ["tempfile.TemporaryFile", "os.replace"])
    def test_nothing_can_be_written(self, fresh, tmp_path, monkeypatch, failing, error):
        def fail(*arguments, **options):
            raise error

        monkeypatch.setattr(failing, fail)
        assert not self.is_loaded(fresh())
        assert not list(tmp_path.rglob("*.nb?"))

    def test_an_index_that_points_to_other_code(self, fresh, tmp_path):
        """As when the disk fills up between Numba's two writes."""
        fresh()(1)
        (path,) = tmp_path.rglob("*.nbc")
        for_integers = path.read_bytes()
        next(tmp_path.rglob("*.nbi")).unlink()
        fresh()(1.5)
        path.write_bytes(for_integers)
        assert not self.is_loaded(fresh())
