"""A solve and its backward pass, beside jaxopt's implicit differentiation and cvxpylayers."""

from __future__ import annotations

import argparse
import importlib.util
import time
from functools import partial
from typing import Any

import numpy as np

import adprox_xp as ax
from adprox_xp import losses, prox

from .common import best_time, header, machine, row
from .stopwatch import Solve, Stopwatch

PATIENCE = 100  # times our time, after which a peer is given up


def timed(name: str, solve: Solve, exact: Any, limit: float, tol: float = 1e-2) -> float:
    """Prints a row: the time until the gradient is within 1e-6 of the exact one."""

    def error(gradient: Any) -> float:
        return float(np.linalg.norm(np.asarray(gradient) - exact) / np.linalg.norm(exact))

    solve(tol)  # compiling is not timed
    timing = Stopwatch().by_tolerance(solve, error, limit, tol=tol)
    least = min(error for _, error in timing.points)
    seconds = timing.seconds if timing.reached else min(timing.points, key=lambda p: p[1])[0]
    row([name, 1e3 * seconds, f"{least:.0e}"])
    return seconds


def split(name: str, forward: Any, plain: Any) -> None:
    """Prints where PyTorch's time goes."""
    passes = []
    for _ in range(7):
        loss, started = forward(), time.perf_counter()
        loss.backward()
        passes.append(time.perf_counter() - started)
    solve, joined = 1e3 * best_time(plain, 7), 1e3 * best_time(forward, 7)
    print(
        f"\n{name}, in ms: a detached solve {solve:.1f}, a differentiable one {joined:.1f}, and "
        f"the backward pass {1e3 * min(passes):.1f}.\n"
    )


def lasso(rows: int, size: int, share: float) -> None:
    """The derivative of a validation loss in the strength."""
    import jax
    import torch

    jax.config.update("jax_enable_x64", True)
    rng = np.random.default_rng(0)
    X = rng.standard_normal((2 * rows, size))
    X[:, 1:] += 0.6 * X[:, :-1]
    y = X[:, :: size // 20].sum(axis=1) + 2 * rng.standard_normal(2 * rows)
    A, b, V, c = data = X[:rows], y[:rows], X[rows:], y[rows:]
    strength = share * abs(A.T @ b).max()
    x = ax.minimize(losses.LeastSquares(A, b), np.zeros(size), prox.L1(strength), tol=1e-14).x
    used = x != 0
    slope = -np.linalg.solve(A[:, used].T @ A[:, used], np.sign(x[used]))
    exact, tensors = (V @ x - c) @ V[:, used] @ slope, [torch.tensor(part) for part in data]

    def validation(strength: Any, data: Any, x0: Any, **options: Any) -> Any:
        x = ax.minimize(losses.LeastSquares(*data[:2]), x0, prox.L1(strength), **options).x
        return ((data[2] @ x - data[3]) ** 2).sum() / 2

    zeros, live = torch.zeros(size).double(), torch.tensor(strength, requires_grad=True)
    forward = partial(validation, live, tensors, zeros, differentiable=True)
    arrays, x0 = tuple(map(jax.numpy.asarray, data)), jax.numpy.zeros(size)
    compiled = jax.jit(jax.grad(validation))
    header(f"Lasso, {rows} x {size}, {used.sum()} nonzero", "ms", "Error")
    ours = timed("Ours, PyTorch", lambda _: torch.autograd.grad(forward(), live)[0], exact, 0)
    timed("Ours, under jit", lambda _: float(compiled(strength, arrays, x0)), exact, 0)
    if importlib.util.find_spec("jaxopt"):
        import jaxopt

        def theirs(strength: Any, data: Any, tol: Any, step: float) -> Any:
            solver = jaxopt.ProximalGradient(
                lambda x, A, b: ((A @ x - b) ** 2).sum() / 2,
                jaxopt.prox.prox_lasso,
                stepsize=step,
                tol=tol,
                maxiter=100_000,
                implicit_diff_solve=partial(jaxopt.linear_solve.solve_normal_cg, tol=tol / 1e4),
            )
            x = solver.run(x0, strength, *data[:2]).params
            return ((data[2] @ x - data[3]) ** 2).sum() / 2

        peer = jax.jit(jax.grad(theirs), static_argnums=3)
        for name, step in (("jaxopt", 0.0), ("jaxopt, told 1/L", np.linalg.norm(A, 2) ** -2)):
            timed(
                name,
                lambda tol, t=step: float(peer(strength, arrays, tol, t)),
                exact,
                PATIENCE * ours,
            )
    split("PyTorch", forward, partial(validation, strength, tensors, zeros))


def layer(count: int, size: int) -> None:
    """Quadratics on the simplex, with a matrix each. The derivative is in the linear terms."""
    import torch

    rng = np.random.default_rng(0)
    roots = rng.standard_normal((count, size, size)) / size**0.5 + np.eye(size)
    Q, (c, weights) = roots.mT @ roots, 0.3 * rng.standard_normal((2, count, size))
    x0, g = np.full((count, size), 1 / size), prox.Simplex(axis=1)
    x, exact = ax.minimize(losses.Quadratic(Q, c), x0, g, batch_axis=0, tol=1e-14).x, 0 * c
    for i, used in enumerate(x > 0):
        ones = np.ones((1, used.sum()))
        system = np.block([[Q[i][used][:, used], ones.T], [ones, np.zeros((1, 1))]])
        exact[i, used] = -np.linalg.solve(system, np.append(weights[i, used], 0))[:-1]
    roots, Q, weights, x0, live = map(torch.tensor, (roots, Q, weights, x0, c))
    live.requires_grad_()

    def forward(differentiable: bool = True) -> Any:
        f = losses.Quadratic(Q, live)
        return (
            weights * ax.minimize(f, x0, g, batch_axis=0, differentiable=differentiable).x
        ).sum()

    header(f"{count} quadratics of {size} on the simplex", "ms", "Error")
    ours = timed("Ours, PyTorch", lambda _: torch.autograd.grad(forward(), live)[0], exact, 0)
    if importlib.util.find_spec("cvxpylayers"):
        import cvxpy
        from cvxpylayers.torch import CvxpyLayer

        z, root, linear = cvxpy.Variable(size), cvxpy.Parameter((size, size)), cvxpy.Parameter(size)
        objective = cvxpy.Minimize(cvxpy.sum_squares(root @ z) / 2 + linear @ z)
        peer = CvxpyLayer(cvxpy.Problem(objective, [z >= 0, z.sum() == 1]), [root, linear], [z])

        def theirs(tol: float) -> Any:
            (found,) = peer(roots, live, solver_args={"eps": tol, "mode": "dense"})
            return torch.autograd.grad((weights * found).sum(), live)[0]

        timed("cvxpylayers", theirs, exact, PATIENCE * ours, 1e-4)
    split("PyTorch", forward, partial(forward, False))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true")
    quick = parser.parse_args().quick
    print(machine())
    for shape in [(40, 100, 0.1)] if quick else [(500, 2000, 0.1), (500, 2000, 0.02)]:
        lasso(*shape)
    layer(*((8, 5) if quick else (256, 30)))


if __name__ == "__main__":
    main()
