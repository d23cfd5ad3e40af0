"""Time a device beside NumPy and cuML, and print a report in Markdown."""

from __future__ import annotations

import importlib
import math
import time
from collections.abc import Callable
from typing import Any

import numpy as np

from .. import iterate, minimize
from .._backend import arrays, devices
from .._backend.libraries import installed
from .._backend.libraries.installed import Backend
from .._run.driver import unwarned
from .report import Table, describe_machine
from .workloads import Workload, workloads

COLUMNS = {
    "problem": 32,
    "work": 9,
    "first ms": 9,
    "ms": 9,
    "bandwidth": 9,
    "NumPy ms": 9,
    "cuML ms": 9,
    "notes": 5,
}
MEMORY_SHARE = 1 / 8  # of what is free on the device, for a matrix
LARGEST = 1 << 30  # bytes, at which NumPy's side still takes only minutes
SECONDS, MOST_REPEATS = 1.0, 5  # for one figure
AGREEMENT = 1e-4  # the relative difference from NumPy's objective that float32 allows
WARM_UP, ITERATIONS = 2, 10  # the first ones search for a step
# A kernel is compiled once it has run a few hundred times, or sooner on long vectors.
SETTLING_ITERATIONS, SETTLING_SECONDS = 250, 2.0


def run(backend: Backend, megabytes: float | None) -> int:
    free = devices.free_bytes(backend.like) or LARGEST / MEMORY_SHARE
    size = int(min(LARGEST, MEMORY_SHARE * free) if megabytes is None else megabytes * 2**20)
    describe_machine()
    print(f"- {backend.name} {backend.version} on {backend.hardware}; float32")
    bandwidth, numpy = _bandwidth(backend, size), installed.load("numpy")
    print(f"- A copy of {size / 2**20:.3g} MiB reads and writes {bandwidth / 1e9:.3g} GB/s")
    models = _cuml(backend)
    table, failures = Table(COLUMNS), 0
    for workload in workloads(size, backend.has_sparse):
        ours, hosts = workload.arguments(backend), workload.arguments(numpy)
        if "h" not in ours:  # a splitting's time goes with the accuracy that is asked of it
            failures += not _add_solve(table, workload, backend, ours, hosts, models)
        each, on_host = _iteration(ours, backend.on_gpu), _iteration(hosts, False)
        share = f"{workload.least_bytes / each / bandwidth:.0%}"
        table.row(workload.name, "iteration", "", _ms(each), share, _ms(on_host), "", "")
    print(
        "\nA solve is `auto` at its default tolerance; its first run includes compilation. An "
        "iteration is one of `adproxgd`, and its bandwidth is the bytes that it must move, over "
        "its time, as a share of the copy's."
    )
    return 1 if failures else 0


def _add_solve(
    table: Table,
    workload: Workload,
    backend: Backend,
    ours: dict[str, Any],
    hosts: dict[str, Any],
    models: Any,
) -> bool:
    result, times = _timed(lambda: _solved(ours))
    expected, host_times = _timed(lambda: _solved(hosts))
    is_right = result.success and math.isclose(result.fun, expected.fun, rel_tol=AGREEMENT)
    notes, rival = f"{result.nit} iterations" if is_right else "WRONG", ""
    if models is not None and workload.rival is not None:
        try:
            x, rival_times = _timed(workload.rival(models, backend))
            x = arrays.to_host(x).astype(np.float32)
            excess = float(hosts["f"](x) + hosts["g"](x)) / result.fun - 1
            notes, rival = f"{notes}; cuML's objective {excess:+.0e}", _ms(min(rival_times))
        except Exception as error:  # it need not be of a version that takes these arguments
            notes += f"; cuML raised {type(error).__name__}"
    cells = _ms(times[0]), _ms(min(times)), "", _ms(min(host_times)), rival, notes
    table.row(workload.name, "solve", *cells)
    return is_right


def _solved(arguments: dict[str, Any]) -> Any:
    with unwarned():
        return minimize(**arguments)


def _cuml(backend: Backend) -> Any:
    if backend.name != "cupy" or not installed.is_installed("cuml"):
        print("- cuML is not compared: it needs to be installed, and the backend to be CuPy")
        return None
    print(f"- cuML {importlib.import_module('cuml').__version__}, at its default tolerances")
    return importlib.import_module("cuml.linear_model")


def _timed(call: Callable[[], Any]) -> tuple[Any, list[float]]:
    """The result, and the times of two calls or more."""
    times: list[float] = []
    while len(times) < 2 or (len(times) <= MOST_REPEATS and sum(times[1:]) < SECONDS):
        started = time.perf_counter()
        result = call()
        float(arrays.flat(getattr(result, "x", result))[0])  # waits for the device
        times.append(time.perf_counter() - started)
    return result, times


def _bandwidth(backend: Backend, size: int) -> float:
    x = backend.asarray(np.ones(size // 4, np.float32), "float32")
    return 2 * size / min(_timed(lambda: -x)[1])


def _iteration(arguments: dict[str, Any], settles: bool) -> float:
    """The median. Each ends in a read, and so waits for the device."""
    states, started = iterate(**arguments, method="adproxgd"), time.perf_counter()
    for k, _ in enumerate(states):
        is_settled = k >= SETTLING_ITERATIONS or time.perf_counter() - started > SETTLING_SECONDS
        if k >= WARM_UP and (is_settled or not settles):
            break
    stamps = [time.perf_counter() for _ in zip(range(ITERATIONS + 1), states, strict=False)]
    return float(np.median(np.diff(stamps)))


def _ms(seconds: float) -> str:
    return f"{1000 * seconds:.2f}"
