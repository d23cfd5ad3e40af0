"""A small pool that runs GIL-free kernels on consecutive ranges."""

from __future__ import annotations

import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from itertools import pairwise
from typing import Any


def thread_count() -> int:
    """The usable cores, or the limit in NUMBA_NUM_THREADS or OMP_NUM_THREADS."""
    for name in ("NUMBA_NUM_THREADS", "OMP_NUM_THREADS"):
        limit = os.environ.get(name, "")
        if limit.isdigit() and int(limit) > 0:
            return int(limit)
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


@cache
def _pool() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(os.cpu_count(), thread_name_prefix="adprox_xp")


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_pool.cache_clear)

# Entries that a thread must read to repay waking it.
WORK_PER_THREAD = 100_000


def split(kernel: Callable[..., Any], length: int, work: int, *arguments: Any) -> list[Any]:
    """`kernel(start, stop, *arguments)` over range(length); the results, in order."""
    parts = max(1, min(thread_count(), work // WORK_PER_THREAD, length))
    ranges = list(pairwise(length * i // parts for i in range(parts + 1)))
    rest = [_pool().submit(kernel, *bounds, *arguments) for bounds in ranges[1:]]
    return [kernel(*ranges[0], *arguments), *(future.result() for future in rest)]
