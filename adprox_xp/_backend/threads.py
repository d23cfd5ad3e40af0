"""A small pool that runs GIL-free kernels on consecutive ranges."""

from __future__ import annotations

import os
import sys
import threading
from bisect import bisect_left
from collections.abc import Callable, Iterator
from concurrent.futures import Future
from functools import cache, lru_cache
from itertools import pairwise
from queue import SimpleQueue
from typing import Any

from .tasks import in_task


def thread_count() -> int:
    """The usable cores, or the limit in NUMBA_NUM_THREADS or OMP_NUM_THREADS; 1 in a Dask task.

    A limit that is set while the program runs, through threadpoolctl or Numba, lowers it.
    """
    if in_task():
        return 1
    count = _setting("NUMBA") or _setting("OMP") or _cores()
    return count if count == 1 else min([count, *_numba_limit(), *_native_limits()])


def _setting(library: str) -> int:
    """The threads that the environment gives it, or 0."""
    limit = os.environ.get(f"{library}_NUM_THREADS", "")
    return int(limit) if limit.isdecimal() else 0


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _numba_limit() -> Iterator[int]:
    """`set_num_threads` starts Numba's own pool. So would asking, which is unsafe before a fork."""
    if getattr(sys.modules.get("numba.np.ufunc.parallel"), "_is_initialized", False):
        numba = sys.modules["numba"]
        if (limit := numba.get_num_threads()) < numba.config.NUMBA_NUM_THREADS:
            yield limit


def _native_limits() -> Iterator[int]:
    """threadpoolctl keeps no record of a limit, but it shows in the BLAS and in OpenMP."""
    if not hasattr(sys.modules.get("threadpoolctl"), "ThreadpoolController"):
        return
    for pool in _native_pools(len(sys.modules)):
        unlimited = _cores()
        if _setting("NUMBA"):  # which overrules what the environment gives to other libraries
            unlimited = _setting(pool.internal_api.upper()) or _setting("OMP") or unlimited
        if 0 < (limit := pool.get_num_threads() or 0) < min(unlimited, _cores()):
            yield limit


@lru_cache(maxsize=1)
def _native_pools(modules: int) -> list[Any]:
    """The search takes milliseconds, and only an import is likely to change its result.

    So the number of `modules` serves as the key of the cache.
    """
    pools = sys.modules["threadpoolctl"].ThreadpoolController().lib_controllers
    # Some packages bring a BLAS that was built without threads, and always reports one.
    return [p for p in pools if getattr(p, "threading_layer", "") not in ("disabled", "sequential")]


class _Pool:
    """Daemon threads. The standard library's pool refuses work once the main thread has ended."""

    def __init__(self) -> None:
        self._jobs: SimpleQueue[Any] = SimpleQueue()
        self._size, self._lock = 0, threading.Lock()

    def start(self, kernel: Callable[..., Any], calls: list[tuple[Any, ...]]) -> list[Future[Any]]:
        self._grow(len(calls))
        futures: list[Future[Any]] = [Future() for _ in calls]
        for future, arguments in zip(futures, calls, strict=True):
            if self._size:
                self._jobs.put((future, kernel, arguments))
            else:
                _run(future, kernel, arguments)
        return futures

    def _grow(self, wanted: int) -> None:
        """Up to a thread for each core, if several solves run at once."""
        with self._lock:
            while self._size < min(wanted + self._jobs.qsize(), _cores()):
                try:
                    threading.Thread(target=self._serve, name="adprox_xp", daemon=True).start()
                except RuntimeError:  # the system has none left, or Python is shutting down
                    return
                self._size += 1

    def _serve(self) -> None:
        while True:
            _run(*self._jobs.get())  # with no name here that would keep the arrays alive


def _run(future: Future[Any], kernel: Callable[..., Any], arguments: tuple[Any, ...]) -> None:
    try:
        future.set_result(kernel(*arguments))
    except BaseException as error:
        future.set_exception(error)


_pool = cache(_Pool)
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_pool.cache_clear)

# Entries that a thread must read to repay waking it.
WORK_PER_THREAD = 100_000


def split(
    kernel: Callable[..., Any], length: int, work: int, *arguments: Any, offsets: Any = None
) -> list[Any]:
    """`kernel(start, stop, *arguments)` over range(length); the results, in order.

    `offsets` holds the work before each position, if it is not spread evenly.
    """
    parts = (
        1 if work < 2 * WORK_PER_THREAD else min(thread_count(), work // WORK_PER_THREAD, length)
    )
    if parts <= 1:
        return [kernel(0, length, *arguments)]
    cuts = [length * i // parts for i in range(1, parts)]
    if offsets is not None:
        shares = [int(offsets[-1]) * i // parts for i in range(1, parts)]
        cuts = [bisect_left(offsets, share) for share in shares]
    ranges = list(pairwise([0, *cuts, length]))
    rest = _pool().start(kernel, [(*bounds, *arguments) for bounds in ranges[1:]])
    return [kernel(*ranges[0], *arguments), *(future.result() for future in rest)]


def add(parts: list[Any]) -> tuple[Any, ...]:
    """The sums, place by place, of the tuples that `split` returned."""
    return tuple(sum(column[1:], column[0]) for column in zip(*parts, strict=True))
