"""Data in Dask blocks: the time of an iteration, a race with dask-glm, and a memory cap.

python -m benchmarks.cluster [--quick] [iteration] [race] [cap]

Every case is a penalized logistic regression on dense float64 data. The cluster is two
single-threaded worker processes on this machine.
"""

from __future__ import annotations

import argparse
import contextlib
import functools
import itertools
import math
import os
import statistics
import sys
import tempfile
import threading
import time
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple
from unittest import mock

import dask
import dask.array as da
import distributed
import numpy as np
import psutil
from threadpoolctl import threadpool_limits

import adprox_xp as ax
from adprox_xp import losses, prox

from .common import header, machine, row

ACCURACY = 1e-6  # of the objective, relative, that ends a race
# dask-glm's solvers, and the first max_iter to try. Its lbfgs refuses L1, and its newton and
# gradient_descent take no penalty.
RIVALS = {
    "l1": {"proximal_grad": 8, "admm": 1},
    "l2": {"lbfgs": 12, "proximal_grad": 8, "admm": 1},
}


class Size(NamedTuple):
    blocks: int
    rows: int  # of a block
    columns: int
    patience: float  # seconds that each solver is given

    @property
    def gigabytes(self) -> float:
        return 8e-9 * self.blocks * self.rows * self.columns

    @property
    def strength(self) -> float:
        return 0.005 * self.blocks * self.rows


FULL, QUICK = Size(8, 62_500, 500, 60.0), Size(2, 500, 30, 0.0)


def block(size: Size, block_id: tuple[int, int]) -> np.ndarray:
    """Features of unit variance, each correlated with its neighbours."""
    noise = np.random.default_rng(block_id[0]).random((size.rows, size.columns + 1))
    A = noise[:, 1:] + noise[:, :-1]
    A -= 1
    A *= 6**0.5
    return A


def labels(A: np.ndarray, block_id: tuple[int, ...]) -> np.ndarray:
    noise = np.random.default_rng([1, block_id[0]]).logistic(size=len(A))
    return (A[:, :20] @ np.linspace(-1, 1, 20) + noise > 0).astype(float)


def features(size: Size) -> Any:
    chunks = ((size.rows,) * size.blocks, (size.columns,))
    return da.map_blocks(block, size, chunks=chunks, meta=np.empty((0, 0)))


def targets(A: Any) -> Any:
    return A.map_blocks(labels, drop_axis=1, meta=np.empty(0))


@contextlib.contextmanager
def two_workers(**options: Any) -> Iterator[Any]:
    # Workers inherit the environment, and Dask leaves a limit that is set there.
    single = dict.fromkeys(["OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"], "1")
    with (
        mock.patch.dict(os.environ, single),
        distributed.LocalCluster(
            n_workers=2,
            threads_per_worker=1,
            host="127.0.0.1",
            dashboard_address=None,
            scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
            silence_logs=50,
            **options,
        ) as cluster,
        distributed.Client(cluster) as client,
    ):
        yield client


def persisted(size: Size) -> tuple[Any, Any]:
    """With as many blocks on each worker. Dask alone may place them 5 and 3."""
    client, source = distributed.get_client(), features(size)
    workers = itertools.cycle(client.nthreads())
    parts = [client.persist(part, workers=next(workers)) for part in source.blocks]
    A = da.concatenate(parts).persist()
    y = targets(A).persist()
    distributed.wait([A, y])
    return A, y


def timed(call: Callable[[], Any]) -> tuple[float, Any]:
    started = time.perf_counter()
    result = call()
    return time.perf_counter() - started, result


def seconds_per_iteration(A: Any, y: Any, size: Size) -> float:
    """The median over 25 iterations of AdProxGD, each of which reads all of A."""
    states = ax.iterate(losses.Logistic(A, y), np.zeros(size.columns), prox.L1(size.strength))
    return statistics.median([timed(lambda: next(states))[0] for _ in range(30)][5:])


def iteration(size: Size) -> None:
    header("Data, GB", "Blocks on each worker", "Two threads, ms", "Two workers, ms", "Ratio")
    for blocks in sorted({size.blocks, 2}, reverse=True):
        cut = size._replace(blocks=blocks, rows=size.blocks * size.rows // blocks)
        with two_workers():
            remote = seconds_per_iteration(*persisted(cut), cut)
        A = features(cut)
        with mock.patch.dict(os.environ, NUMBA_NUM_THREADS="2"), threadpool_limits(2):
            local = seconds_per_iteration(*dask.compute(A, targets(A)), cut)
        row([size.gigabytes, blocks // 2, 1e3 * local, 1e3 * remote, remote / local])


def solve(A: Any, y: Any, g: Any, **options: Any) -> Any:
    return ax.minimize(losses.Logistic(A, y), np.zeros(A.shape[1]), g, **options)


def by_max_iter(
    solver: Any, excess: Any, budget: int, patience: float
) -> tuple[float, float, float]:
    """Raise max_iter until a run is accurate or patience ends.

    Returns the seconds of the last run that fell short, of the accurate one or ∞, and the excess.
    """
    short = spent = 0.0
    while True:
        seconds, x = timed(functools.partial(solver, max_iter=budget))
        if (left := excess(x)) <= ACCURACY:
            return short, seconds, left
        short, spent, budget = seconds, spent + seconds, budget + 1 + budget // 15
        if spent + 1.1 * seconds > patience:
            return short, math.inf, left


def race(size: Size) -> None:
    try:
        from dask_glm import algorithms
    except ImportError:
        print("\ndask-glm is not installed, so there is no race.")
        return
    penalties = {"l1": prox.L1(size.strength), "l2": prox.SquaredL2(size.strength)}
    header("Penalty", "Solver", "Longest run short of 1e-6, s", "Run within it, s", "Excess")
    with two_workers():
        A, y = persisted(size)
        f = losses.Logistic(A, y)
        f.grad(np.zeros(size.columns))  # the workers import and compile
        for penalty, g in penalties.items():
            seconds, best = timed(functools.partial(solve, A, y, g))
            assert best.success
            row([penalty, "adprox_xp, default tol", "", seconds, "reference"])

            def excess(x: np.ndarray, g: Any = g, least: float = best.fun) -> float:
                return float(f(x) + g(x)) / least - 1

            for tol in 10.0 ** np.arange(-2, -9, -1):
                seconds, result = timed(functools.partial(solve, A, y, g, tol=tol))
                if (left := excess(result.x)) <= ACCURACY:
                    row([penalty, f"adprox_xp, tol={tol:.0e}", "", seconds, f"{left:.0e}"])
                    break

            def ours(max_iter: int, g: Any = g) -> np.ndarray:
                return solve(A, y, g, tol=0, max_iter=max_iter).x

            solvers = {"adprox_xp, by max_iter": (ours, 1 + 2 * result.nit // 3)}
            for name, budget in RIVALS[penalty].items():
                options = {"regularizer": penalty, "lamduh": size.strength, "normalize": False}
                options |= {"abstol": 0.0, "reltol": 0.0} if name == "admm" else {"tol": 1e-14}
                solver = functools.partial(getattr(algorithms, name), A, y, **options)
                solvers[f"dask-glm {name}"] = solver, budget
            for name, (solver, budget) in solvers.items():
                short, accurate, left = by_max_iter(
                    solver, excess, budget if size.patience else 1, size.patience
                )
                reached = accurate if accurate < math.inf else "none"
                row([penalty, name, short or "", reached, f"{left:.0e}"])


@contextlib.contextmanager
def watching(pids: list[int]) -> Iterator[list[int]]:
    """Samples, every 10 ms, of the resident bytes of these processes together."""
    processes, samples, done = [psutil.Process(pid) for pid in pids], [], threading.Event()

    def watch() -> None:
        while not done.wait(0.01):
            samples.append(sum(process.memory_info().rss for process in processes))

    thread = threading.Thread(target=watch)
    thread.start()
    try:
        yield samples
    finally:
        done.set()
        thread.join()


def cap(size: Size) -> None:
    """Dask ends a worker that passes its limit. Nothing may spill, so the data must stream."""
    size = size._replace(blocks=8 * size.blocks, rows=size.rows // 8)
    limit = max(size.gigabytes / 2, 1.0)  # two idle workers need a few hundred MB
    settings = {f"distributed.worker.memory.{name}": False for name in ("target", "spill", "pause")}
    with tempfile.TemporaryDirectory() as folder, dask.config.set(settings):
        da.to_npy_stack(folder, features(size))
        A = da.from_npy_stack(folder, mmap_mode="r")
        with two_workers(memory_limit=int(1e9 * limit / 2)) as client:
            pids = client.run(os.getpid)
            with watching(list(pids.values())) as samples:
                seconds, result = timed(lambda: solve(A, targets(A), prox.L1(size.strength)))
            assert result.success and client.run(os.getpid) == pids
    header("Data, GB", "Cap on both workers, GB", "Their peak, GB", "Seconds", "Relative gap")
    row([size.gigabytes, limit, 1e-9 * max(samples), seconds, f"{result.gap / result.fun:.0e}"])


def main(arguments: list[str]) -> None:
    cases = {case.__name__: case for case in (iteration, race, cap)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="tiny data, to see that it runs")
    parser.add_argument("cases", nargs="*", help=f"any of {', '.join(cases)}; by default all")
    options = parser.parse_args(arguments)
    if unknown := set(options.cases) - set(cases):
        parser.error(f"unknown cases: {', '.join(sorted(unknown))}")
    print(f"{machine()}, Dask {dask.__version__}")
    for name in options.cases or cases:
        cases[name](QUICK if options.quick else FULL)


if __name__ == "__main__":
    main(sys.argv[1:])
