"""Compare backends and kernels with NumPy, and print a report in Markdown."""

from __future__ import annotations

import time
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from .._backend import arrays
from .._backend.libraries import installed
from .._backend.libraries.installed import Backend
from .._backend.optional import eager_kernels, kernels_enabled
from .cases import Case, cases
from .planted import relative_error
from .report import Table, describe_machine

COLUMNS = {"backend": 7, "work": 22, "dtype": 7, "error": 7, "ms": 8, "NumPy ms": 8, "verdict": 8}
SECONDS, MOST_REPEATS = 0.05, 5  # for one figure


def run(names: Sequence[str]) -> int:
    describe_machine()
    if not kernels_enabled():
        print("- Fused kernels are switched off, and are not checked.")
    elif not installed.is_installed("numba"):
        print("- The CPU kernels need the [fast] extra, and are not checked.")
    report = Report()
    with eager_kernels():
        for name in names:
            report.add_backend(name)
    print("", *(f"- {note}" for note in report.notes), sep="\n")
    print(f"\n{report.passed} passed, {report.failed} failed")
    return 1 if report.failed else 0


class Report:
    def __init__(self) -> None:
        self.table, self.passed, self.failed = Table(COLUMNS), 0, 0
        self.notes: list[str] = []

    def add_backend(self, name: str) -> None:
        if not installed.is_installed(name):
            self.notes.append(f"{name}: not installed")
            return
        try:
            backend = installed.load(name)
        except installed.NoDevice as error:
            self.notes.append(f"{name}: NOT CHECKED. {error}")
            return
        except Exception as error:
            self._add_error(name, "load", "", error)
            return
        self.notes.append(f"{name} {backend.version} on {backend.hardware}")
        for work, case in cases(backend):
            for dtype in ("float32", "float64"):
                try:
                    self._add_case(backend, work, dtype, case)
                except Exception as error:
                    self._add_error(name, work, dtype, error)

    def _add_case(self, backend: Backend, work: str, dtype: str, case: Case) -> None:
        comparison = case(backend, dtype)
        if comparison is None:
            return
        actual, our_time = _timed(comparison.ours)
        expected, numpy_time = _timed(comparison.numpy)
        error = np.max([relative_error(a, e) for a, e in zip(actual, expected, strict=True)])
        ok = bool(error <= comparison.tolerances[dtype == "float64"])
        self.passed += ok
        self.failed += not ok
        times = (f"{1000 * seconds:.2f}" for seconds in (our_time, numpy_time))
        self.table.row(
            backend.name, work, dtype, f"{error:.1e}", *times, "ok" if ok else "MISMATCH"
        )

    def _add_error(self, name: str, work: str, dtype: str, error: Exception) -> None:
        self.failed += 1
        self.notes.append(f"{name}, {work} {dtype}: {type(error).__name__}: {error}")
        self.table.row(name, work, dtype, "", "", "", "ERROR")


def _timed(call: Callable[[], list[Any]]) -> tuple[list[np.ndarray], float]:
    """The results on the host, and the best time after a first call that may compile."""
    results = [arrays.to_host(value) for value in call()]
    times: list[float] = []
    while len(times) < MOST_REPEATS and sum(times) < SECONDS:
        started = time.perf_counter()
        first = call()[0]
        if arrays.is_array(first):
            float(arrays.flat(first)[0])  # waits for the device
        times.append(time.perf_counter() - started)
    return results, min(times)
