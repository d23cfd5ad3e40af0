"""Timing and tables."""

from __future__ import annotations

import math
import os
import platform
import time
import tracemalloc
from collections.abc import Callable, Iterable, Sequence
from typing import Any


def best_time(call: Callable[[], Any], repeats: int = 5, budget: float = 3.0) -> float:
    """The least of `repeats` timings, or of as many as fit in `budget` seconds."""
    times: list[float] = []
    while len(times) < repeats and sum(times) < budget:
        started = time.perf_counter()
        call()
        times.append(time.perf_counter() - started)
    return min(times)


def peak_bytes(call: Callable[[], Any]) -> int:
    """The most memory that Python and NumPy held during the call, beyond what they had."""
    tracemalloc.start()
    try:
        call()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def geometric_mean(values: Iterable[float]) -> float:
    logs = [math.log(v) for v in values]
    return math.exp(sum(logs) / len(logs))


def row(cells: Sequence[Any]) -> None:
    """Print one row of a Markdown table."""
    shown = (f"{c:.3g}" if isinstance(c, float) and c < 999 else c for c in cells)
    text = (f"{c:.0f}" if isinstance(c, float) else str(c) for c in shown)
    print("| " + " | ".join(text) + " |", flush=True)


def header(*cells: str) -> None:
    print()
    row(cells)
    row(["---"] * len(cells))


def machine() -> str:
    return f"{platform.machine()}, {os.cpu_count()} cores, Python {platform.python_version()}"
