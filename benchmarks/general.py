"""The solvers of the general proximal libraries. Estimating a Lipschitz constant is timed."""

from __future__ import annotations

import functools
import os
from typing import Any

import numpy as np
from scipy import sparse

from .formulas import Formulas, with_gradient
from .stopwatch import Iterate, Watch

os.environ.setdefault("CUPY_PYLOPS", "0")  # PyLops fails to import beside a CuPy with no device
os.environ.setdefault("JAX_PLATFORMS", "cpu")  # where everyone else runs
MANY = 300_000  # iterations; the watch ends a run long before
HALVINGS = 100


def _copt(p: Formulas) -> dict[str, Iterate]:
    import copt

    def run(watch: Watch, accelerated: bool) -> None:
        step = 1 / p.lipschitz() if accelerated and p.lipschitz else None
        copt.minimize_proximal_gradient(
            with_gradient(p.smooth, p.data),
            p.x0,
            functools.partial(p.prox, np, p.data),
            jac=True,
            tol=0,
            max_iter=MANY,
            callback=lambda local: watch(local["x"]),
            step="backtracking" if step is None else lambda _: step,
            accelerated=accelerated,
            max_iter_backtracking=HALVINGS,
        )

    return {
        "copt, backtracking": functools.partial(run, accelerated=False),
        "copt, FISTA": functools.partial(run, accelerated=True),
    }


def _pyproximal(p: Formulas) -> dict[str, Iterate]:
    from pyproximal import ProxOperator
    from pyproximal.optimization import primal

    class Smooth(ProxOperator):
        def __call__(self, x: Any) -> float:
            return p.smooth(np, p.data, x)[0]

        def grad(self, x: Any) -> Any:
            return p.smooth(np, p.data, x)[1]()

    class Penalty(ProxOperator):
        def __call__(self, x: Any) -> float:
            return p.data.get("strength", 0.0) * np.abs(x).sum()

        def prox(self, x: Any, tau: Any) -> Any:
            return p.prox(np, p.data, x, tau)

    def run(watch: Watch, solver: Any, **options: Any) -> None:
        tau = 1 / p.lipschitz() if p.lipschitz else None  # None backtracks
        f, g = Smooth(None, True), Penalty(None, False)
        solver(f, g, p.x0, tau=tau, niter=MANY, callback=watch, **options)

    fista = functools.partial(run, solver=primal.ProximalGradient, acceleration="fista")
    anderson = functools.partial(run, solver=primal.AndersonProximalGradient, safeguard=True)
    return {"pyproximal, FISTA": fista} | (
        {"pyproximal, Anderson": anderson} if p.lipschitz else {}
    )


@functools.cache
def _compiled(smooth: Any, prox: Any, fixed: bool) -> tuple[Any, Any]:
    """jaxopt's start, and its loop for any number of steps. The data are arguments of both."""
    import jax
    import jaxopt

    def solver(data: Any, step: Any) -> Any:
        return jaxopt.ProximalGradient(
            with_gradient(smooth, data, jax.numpy),
            lambda v, _, scaling: prox(jax.numpy, data, v, scaling),
            value_and_grad=True,
            stepsize=(lambda _: step) if fixed else 0.0,
            maxls=HALVINGS,
        )

    def start(data: Any, step: Any, x: Any) -> Any:
        pair = x, solver(data, step).init_state(x, None)
        return jax.tree.map(lambda leaf: leaf.astype(leaf.dtype), pair)  # no weak types

    def advance(data: Any, step: Any, pair: Any, steps: Any) -> Any:
        update = solver(data, step).update
        return jax.lax.fori_loop(0, steps, lambda _, pair: tuple(update(*pair, None)), pair)

    return jax.jit(start), jax.jit(advance)


def _jaxopt(p: Formulas) -> dict[str, Iterate]:
    import jax
    from jax.experimental.sparse import BCSR

    jax.config.update("jax_enable_x64", True)
    data = {
        name: BCSR.from_scipy_sparse(a) if sparse.issparse(a) else jax.numpy.asarray(a)
        for name, a in p.data.items()
    }

    def run(watch: Watch, fixed: bool) -> None:
        start, advance = _compiled(p.smooth, p.prox, fixed)
        step = 1 / p.lipschitz() if fixed else 0.0
        pair = start(data, step, p.x0)
        while True:
            steps = watch.due - watch.k
            pair = advance(data, step, pair, steps)
            watch(np.asarray(pair[0]), steps)

    solvers = {"jaxopt, backtracking": functools.partial(run, fixed=False)}
    if p.lipschitz:
        solvers["jaxopt, FISTA"] = functools.partial(run, fixed=True)
    for solver in solvers.values():
        Watch(None).run(solver)  # compiles
    return solvers


LIBRARIES = {"jaxopt": _jaxopt, "pyproximal": _pyproximal, "copt": _copt}
