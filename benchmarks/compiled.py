"""`auto` on JAX arrays: its first call outside `jax.jit`, and inside it beside jaxopt."""

from __future__ import annotations

import argparse
import importlib.util
import time
import warnings
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import adprox_xp as ax
from adprox_xp import losses, problems, prox

from . import formulas
from .common import geometric_mean, header, machine, row
from .general import LIBRARIES
from .race import minimum
from .stopwatch import ACCURACY, Stopwatch, relative_error

PEER_LIMIT = 10  # times our time, at which jaxopt is abandoned


class Case(NamedTuple):
    name: str
    on_host: tuple[Any, Any, Any]  # f, x0 and g
    in_jax: tuple[Any, Any, Any]
    formulas: formulas.Formulas
    best: float


def first_calls() -> None:
    """The README's Lasso, in JAX's default float32."""
    rng, compilations = np.random.default_rng(0), []
    A = jnp.asarray(rng.standard_normal((200, 1000)))
    b, x0 = A[:, :5].sum(axis=1), jnp.zeros(1000)
    jax.monitoring.register_event_duration_secs_listener(
        lambda event, *_, **__: compilations.append(event.endswith("backend_compile_duration"))
    )
    header("Outside jit", "Seconds", "Compilations")
    for name, strength in (("First call", 10.0), ("A new strength", 11.0)):
        compilations.clear()
        started = time.perf_counter()
        ax.minimize(losses.LeastSquares(A, b), x0, prox.L1(strength))
        row([name, time.perf_counter() - started, sum(compilations)])


def paper_cases(quick: bool) -> Iterator[Case]:
    def instances(like: Any) -> Any:
        return (
            [problems.shortest_curve(5, 20, like=like)]
            if quick
            else problems.paper_instances(like=like)
        )

    for host, device in zip(instances(None), instances(jnp.zeros(1)), strict=True):
        terms = [(instance.f, instance.x0, instance.g) for instance in (host, device)]
        yield Case(host.name, *terms, formulas.of_instance(host), minimum(host))


def robust(xp: Any, d: Any, x: Any) -> tuple[Any, Callable[[], Any]]:
    """The pseudo-Huber loss."""
    misfit = d["A"] @ x - d["y"]
    roots = xp.sqrt(1 + misfit * misfit)
    return xp.sum(roots - 1), lambda: (misfit / roots) @ d["A"]


def robust_cases(quick: bool) -> Iterator[Case]:
    """A user's function, differentiated by JAX, on correlated columns with heavy-tailed noise."""
    shapes = [(200, 1000, 0.5), (2000, 200, 0.9), (1000, 2000, 0.9)]
    for n, p, correlation in [(30, 20, 0.5)] if quick else shapes:
        rng = np.random.default_rng(0)
        A = rng.standard_normal((n, p))
        for j in range(1, p):
            A[:, j] = correlation * A[:, j - 1] + (1 - correlation**2) ** 0.5 * A[:, j]
        y = A @ (rng.standard_normal(p) * (rng.random(p) < 20 / p)) + rng.standard_t(2, n)
        data, x0 = {"A": A, "y": y}, np.zeros(p)
        data["strength"] = 0.05 * np.abs(robust(np, data, x0)[1]()).max()
        g, on_device = prox.L1(data["strength"]), jax.tree.map(jnp.asarray, data)
        f = losses.Function(formulas.with_gradient(robust, data), True)
        traced = jax.tree_util.Partial(lambda d, x: robust(jnp, d, x)[0], on_device)
        yield Case(
            name=f"Robust regression, {n:,} x {p:,}",
            on_host=(f, x0, g),
            in_jax=(traced, jnp.asarray(x0), g),
            formulas=formulas.Formulas(robust, formulas.shrink, data, x0),
            best=ax.minimize(f, x0, g, tol=1e-12).fun,
        )


@jax.jit
def solved(f: Any, x0: Any, g: Any, tol: Any) -> ax.Result:
    return ax.minimize(f, x0, g, tol=tol)


def race(case: Case, has_peer: bool) -> tuple[float, float]:
    """Compiled iterations over Python's, at the default tol; and jaxopt's time over ours."""
    f, x0, g = case.on_host

    def objective(x: Any) -> float:
        x = np.reshape(x, x0.shape)
        return float(f(x) + (0 if g is None else g(g.prox(x, 1e-300))))

    error, watch = relative_error(objective, case.best, x0), Stopwatch()
    iterations = ax.minimize(f, x0, g).nit, int(solved(*case.in_jax, 1e-9).nit)
    ours = watch.by_tolerance(lambda tol: np.asarray(solved(*case.in_jax, tol).x), error, 60)
    theirs, shown = np.nan, ""
    if has_peer:
        solver = LIBRARIES["jaxopt"](case.formulas)["jaxopt, backtracking"]
        timing = watch.by_iterations(solver, error, max(PEER_LIMIT * ours.seconds, 1.0))
        theirs, shown = timing.seconds, "" if timing.reached else "> "
    ratio = theirs / ours.seconds if ours.reached else np.nan
    row([case.name, *iterations, 1e3 * ours.seconds, f"{shown}{1e3 * theirs:.4g}", ratio])
    return iterations[1] / iterations[0], ratio


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="one small problem of each kind")
    quick = parser.parse_args().quick
    print(f"Until (F - F*)/F* <= {ACCURACY:g}; {machine()}")
    first_calls()
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore")
    if not (has_peer := importlib.util.find_spec("jaxopt") is not None):
        print("Skipped jaxopt. The bench extra installs it.")
    for cases in (paper_cases, robust_cases):
        header("Problem", "Iterations on NumPy", "Under jit", "Ours, ms", "jaxopt, ms", "Ratio")
        shares, ratios = zip(*(race(case, has_peer) for case in cases(quick)), strict=True)
        print(f"At most {max(shares):.2f} times the iterations; ratio {geometric_mean(ratios):.2f}")


if __name__ == "__main__":
    main()
