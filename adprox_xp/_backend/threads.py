"""A small pool that runs GIL-free kernels on consecutive ranges."""

from __future__ import annotations

import os
from bisect import bisect_left
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from itertools import pairwise
from typing import Any

from .tasks import in_task


def thread_count() -> int:
    """The usable cores, or the limit in NUMBA_NUM_THREADS or OMP_NUM_THREADS; 1 in a Dask task."""
    if in_task():
        return 1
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
    rest = [_pool().submit(kernel, *bounds, *arguments) for bounds in ranges[1:]]
    return [kernel(*ranges[0], *arguments), *(future.result() for future in rest)]


def add(parts: list[Any]) -> tuple[Any, ...]:
    """The sums, place by place, of the tuples that `split` returned."""
    return tuple(sum(column[1:], column[0]) for column in zip(*parts, strict=True))
