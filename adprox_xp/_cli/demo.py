"""Solve the built-in problem and verify the answer."""

from __future__ import annotations

import time

import numpy as np

from .. import State, losses, minimize, prox
from .._backend import arrays
from .._backend.libraries.installed import Backend
from . import planted

ROWS, COLUMNS, SUPPORT = 500, 2000, 25
TOLERANCE = 1e-6


def _progress(state: State) -> None:
    if state.k <= 10 or state.k % 10 == 0:
        print(f"{state.k:>9} {state.step:>10.3g} {state.residual:>10.2e}", flush=True)


def run(backend: Backend) -> int:
    problem = planted.lasso(ROWS, COLUMNS, SUPPORT)
    print(f"Lasso, {ROWS} x {COLUMNS}, with a planted solution of {SUPPORT} non-zeros")
    print(f"Backend: {backend.name} {backend.version} on {backend.hardware}\n")
    print(f"{'iteration':>9} {'step':>10} {'residual':>10}")
    loss = losses.LeastSquares(backend.asarray(problem.A), backend.asarray(problem.b))
    x0 = backend.asarray(np.zeros(COLUMNS))
    started = time.perf_counter()
    result = minimize(loss, x0, prox.L1(problem.strength), callback=_progress)
    print(f"\n{result}\n{'time':>8}: {time.perf_counter() - started:.3f} s\n")

    x = arrays.to_host(result.x)
    error, violation = planted.relative_error(x, problem.solution), problem.violation(x)
    passed = result.success and error <= TOLERANCE and violation <= TOLERANCE
    print(f"Independent check, in NumPy (each must be at most {TOLERANCE:g}):")
    print(f"  relative distance to the planted solution: {error:.1e}")
    print(f"  violation of the optimality conditions:    {violation:.1e}")
    print("PASSED" if passed else "FAILED. Please report this with `python -m adprox_xp check`.")
    return 0 if passed else 1
