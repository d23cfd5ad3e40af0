"""Many small Lasso problems under `jax.vmap`, beside jaxopt's `ProximalGradient`."""

from __future__ import annotations

import argparse
import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import adprox_xp as ax
from adprox_xp import losses, prox

from .common import best_time, header, machine, row

ACCURACY = 1e-6


def ours(A: Any, b: Any, strength: Any, tol: Any) -> Any:
    return ax.minimize(
        losses.LeastSquares(A, b), jnp.zeros(A.shape[1]), prox.L1(strength), tol=tol
    ).x


def theirs(known_step: bool) -> Any:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        import jaxopt

    def solve(A: Any, b: Any, strength: Any, tol: Any) -> Any:
        step = 1 / jnp.linalg.norm(A, 2) ** 2 if known_step else None
        solver = jaxopt.ProximalGradient(
            lambda x: 0.5 * jnp.sum((A @ x - b) ** 2),
            jaxopt.prox.prox_lasso,
            stepsize=(lambda _: step) if known_step else 0.0,
            tol=tol,
            maxiter=10_000,
            implicit_diff=False,
            unroll=False,
        )
        return solver.run(jnp.zeros(A.shape[1]), strength).params

    return solve


def seconds(solve: Any, data: tuple[Any, ...], objective: Any, best: Any) -> float:
    """At the loosest tolerance that is enough for every problem."""
    batched = jax.jit(jax.vmap(solve, (0, 0, 0, None)))
    for tol in 10.0 ** np.arange(0, -12, -0.5):
        if np.all(objective(batched(*data, tol)) <= best * (1 + ACCURACY)):
            return best_time(lambda tol=tol: batched(*data, tol).block_until_ready())
    return np.inf


def compare(count: int, n: int, p: int, peers: dict[str, Any]) -> None:
    rng = np.random.default_rng(0)
    A, b = rng.standard_normal((count, n, p)), rng.standard_normal((count, n))
    strengths = 0.1 * np.abs(np.einsum("knp,kn->kp", A, b)).max(axis=1)

    def objective(x: Any) -> Any:
        misfit = np.einsum("knp,kp->kn", A, x) - b
        return 0.5 * np.sum(misfit**2, axis=1) + strengths * np.abs(x).sum(axis=1)

    problems = zip(A, b, strengths, strict=True)
    best = np.array(
        [
            ax.minimize(losses.LeastSquares(M, y), np.zeros(p), prox.L1(s)).fun
            for M, y, s in problems
        ]
    )
    data = tuple(map(jnp.asarray, (A, b, strengths)))
    times = [1e3 * seconds(solve, data, objective, best) for solve in (ours, *peers.values())]
    row([f"{count:,} of {n} x {p}", *times, min(times[1:], default=np.nan) / times[0]])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="ten problems of one size")
    quick = parser.parse_args().quick
    jax.config.update("jax_enable_x64", True)
    try:
        peers = {"jaxopt, line search, ms": theirs(False), "jaxopt, step 1/L, ms": theirs(True)}
    except ImportError:
        peers = {}
        print("Skipped jaxopt. The bench extra installs it.")
    print(f"Until every problem has (F - F*)/F* <= {ACCURACY:g}; {machine()}")
    header("Problems", "Ours, ms", *peers, "Ratio")
    for n, p in [(50, 20)] if quick else [(50, 20), (30, 30), (20, 50)]:
        compare(10 if quick else 1000, n, p, peers)


if __name__ == "__main__":
    main()
