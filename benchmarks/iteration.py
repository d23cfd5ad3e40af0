"""The cost of one AdProxGD iteration, beside the loop that one would write from the paper."""

from __future__ import annotations

import argparse
import itertools
import math
import os
import statistics
import subprocess
import sys
import time
from collections.abc import Callable
from typing import Any
from unittest import mock

import numpy as np

import adprox_xp as ax
from adprox_xp import losses, prox
from adprox_xp._backend.libraries import installed

from .common import best_time, header, machine, peak_bytes, row


def textbook(xp: Any, grad: Any, x: Any, strength: float, step: float, n: int, tick: Any) -> Any:
    """Algorithm 3 for g = strength·‖x‖₁, with no stopping test and no checks."""

    def soft(v: Any, cut: float) -> Any:
        return xp.sign(v) * xp.maximum(xp.abs(v) - cut, 0)

    theta, old_x, old_grad = 1 / 3, x, grad(x)
    x = soft(x - step * old_grad, step * strength)
    for _ in range(n):
        new_grad = grad(x)
        L = float(xp.linalg.norm(new_grad - old_grad) / xp.linalg.norm(x - old_x))
        excess = 2 * step**2 * L**2 - 1
        bound = step / np.sqrt(excess) if excess > 0 else np.inf
        new_step = float(min(np.sqrt(2 / 3 + theta) * step, bound))
        old_x, old_grad, theta, step = x, new_grad, new_step / step, new_step
        x = soft(x - step * new_grad, step * strength)
        tick(None)
    return x


def solve(f: Any, jac: Any, x0: Any, strength: float, step: float, n: int, tick: Any) -> Any:
    options = {"method": "adproxgd", "tol": 0, "max_iter": n, "step0": step, "callback": tick}
    result = ax.minimize(f, x0, prox.L1(strength), jac=jac, **options)
    assert result.nit == n
    return result.x


def per_iteration(run: Callable[[Any], Any]) -> float:
    """The median time between iterations, in milliseconds."""
    stamps: list[float] = []
    time.sleep(0.3)  # the BLAS's threads spin for a while after their last call
    run(lambda state: stamps.append(time.perf_counter()))
    return 1e3 * statistics.median(b - a for a, b in itertools.pairwise(stamps))


def elementwise(xp: Any, n: int) -> Callable[[Any], Any]:
    rng = np.random.default_rng(0)
    scale, centre = xp.asarray(np.geomspace(1e-4, 1, n)), xp.asarray(rng.standard_normal(n))

    def grad(x: Any) -> Any:
        difference = x - centre
        difference *= scale
        return difference

    return grad


def compare(label: str, plain: Any, ours: Any, memory: str, shared: float = 0.0) -> None:
    theirs, tuned = per_iteration(plain) - shared, per_iteration(ours) - shared
    with mock.patch.dict(os.environ, ADPROX_XP_KERNELS="0"):
        portable = per_iteration(ours) - shared
    row([label, theirs, portable, tuned, theirs / tuned, memory])


def vector_work(xp: Any, n: int) -> None:
    grad, x0 = elementwise(xp, n), xp.zeros(n)

    def ours(tick: Any) -> Any:
        return solve(None, grad, x0, 1e-3, 1.0, 20, tick)

    ours(None)
    memory = f"{peak_bytes(lambda: ours(None)) / x0.nbytes:.1f} vectors" if xp is np else ""
    gradient = 1e3 * best_time(lambda: float(grad(x0)[0]))
    compare(
        f"L1, n = {n:,}, less the gradient",
        lambda tick: textbook(xp, grad, x0, 1e-3, 1.0, 20, tick),
        ours,
        memory,
        gradient,
    )


def dense_lasso(xp: Any, n: int, p: int, order: str, fraction: float) -> None:
    rng = np.random.default_rng(0)
    A = xp.asarray(rng.standard_normal((n, p)), order=order)
    b, x0 = xp.asarray(rng.standard_normal(n)), xp.zeros(p)
    strength, step = fraction * float(abs(A.T @ b).max()), 0.5 / n

    def ours(tick: Any) -> Any:
        return solve(losses.LeastSquares(A, b), None, x0, strength, step, 25, tick)

    support = float(xp.mean(xp.astype(ours(None) != 0, xp.float64)))
    memory = f"{peak_bytes(lambda: ours(None)) / A.nbytes:.3f} of A" if xp is np else ""
    compare(
        f"Lasso, {n:,} x {p:,}, {order} order, {support:.0%} of x nonzero",
        lambda tick: textbook(xp, lambda x: A.T @ (A @ x - b), x0, strength, step, 25, tick),
        ours,
        memory,
    )


def small(n: int = 100, iterations: int = 500) -> None:
    grad, x0 = elementwise(np, n), np.zeros(n)
    theirs = ours = math.inf
    for _ in range(10):
        arguments = (grad, x0, 1e-5, 1.0, iterations)
        theirs = min(theirs, best_time(lambda a=arguments: textbook(np, *a, id), 2))
        ours = min(ours, best_time(lambda a=arguments: solve(None, *a, None), 2))
    scale = 1e3 / iterations
    row([f"L1, n = {n}", theirs * scale, ours * scale, ours * scale, theirs / ours, ""])


def start_up() -> None:
    def seconds(code: str) -> float:
        return best_time(lambda: subprocess.run([sys.executable, "-c", code], check=True))

    first_solve = (
        "import numpy as np, adprox_xp as ax; A = np.random.default_rng(0).normal(size=(50, 20));"
        "ax.minimize(ax.losses.LeastSquares(A, A[:, 0]), np.zeros(20), ax.prox.L1(1.0))"
    )
    extra = seconds(first_solve) - seconds("import numpy")
    print(f"\nImport and a first small solve: {extra:.2f} s more than `import numpy`.")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="a hundredth of the size")
    shrink = 10 if parser.parse_args().quick else 1
    libraries = [np]
    try:
        libraries.append(installed.load("cupy").xp)
    except (ImportError, installed.NoDevice):
        print("No CUDA device: CuPy is not measured.")
    for xp in libraries:
        print(f"\n{xp.__name__}, float64, {machine()}")
        header("Work", "Textbook, ms", "Kernels off, ms", "Tuned, ms", "Speed-up", "Peak memory")
        for n in (10**6, 10**7):
            vector_work(xp, n // shrink**2)
        for n, order, fraction in (
            (2_000, "C", 0.1),
            (20_000, "C", 0.1),
            (20_000, "F", 0.1),
            (20_000, "F", 0.4),
        ):
            dense_lasso(xp, n // shrink, 2_500 // shrink, order, fraction)
        if xp is np:
            small()
    start_up()


if __name__ == "__main__":
    main()
