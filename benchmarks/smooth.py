"""Generated smooth and box-constrained problems, for the race with L-BFGS-B."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
from scipy import optimize

import adprox_xp as ax
from adprox_xp import losses, problems, prox

from . import formulas


class Smooth(NamedTuple):
    name: str
    both: Callable[[Any], Any]  # the value and the gradient, in plain NumPy
    x0: np.ndarray
    bounds: tuple[Any, Any] | None = None
    loss: Callable[[], Any] | None = None  # builds the same f from the catalogue
    best: float | None = None  # F*, where it is known

    def ours(self, tol: float) -> Any:
        g = None if self.bounds is None else prox.Box(*self.bounds)
        f, jac = (self.both, True) if self.loss is None else (self.loss(), None)
        return ax.minimize(f, self.x0, g, jac=jac, tol=tol, max_iter=50_000).x

    def lbfgsb(self, callback: Any = None) -> Any:
        bounds = None if self.bounds is None else optimize.Bounds(*self.bounds)
        options = {"ftol": 0, "gtol": 0, "maxiter": 50_000, "maxfun": 100_000}
        return optimize.minimize(
            self.both, self.x0, jac=True, method="L-BFGS-B", bounds=bounds, callback=callback,
            options=options,
        ).x  # fmt: skip

    def objective(self, x: Any) -> float:
        return float(self.both(x if self.bounds is None else np.clip(x, *self.bounds))[0])


def _design(rng: np.random.Generator, n: int, p: int) -> np.ndarray:
    """Columns that share five factors."""
    return rng.standard_normal((n, p)) + rng.standard_normal((n, 5)) @ rng.random((5, p))


def _logistic(rng: np.random.Generator, n: int, p: int) -> Smooth:
    A = _design(rng, n, p)
    y = np.sign(A @ rng.standard_normal(p) / p**0.5 + rng.logistic(size=n))

    def both(x: Any) -> Any:
        value, gradient = formulas.logistic(np, {"A": A, "At": A.T, "y": y}, x)
        return value + 0.5 * x @ x, gradient() + x

    def loss() -> Any:
        return losses.Logistic(A, y) + losses.Ridge(1.0)

    return Smooth(f"Logistic with ridge, {n} x {p}", both, np.zeros(p), loss=loss)


def _nnls(rng: np.random.Generator, n: int, p: int) -> Smooth:
    A = _design(rng, n, p)
    b = A @ np.maximum(rng.standard_normal(p), 0) + rng.standard_normal(n)
    both = formulas.with_gradient(formulas.squares, {"A": A, "At": A.T, "y": b})
    name = f"NNLS, {n} x {p}"
    return Smooth(name, both, np.zeros(p), (0.0, np.inf), lambda: losses.LeastSquares(A, b))


def _box_qp(rng: np.random.Generator, n: int) -> Smooth:
    basis = np.linalg.qr(rng.standard_normal((n, n)))[0]
    root = basis * np.geomspace(1, 100, n)
    Q = root @ root.T  # its condition number is 1e4
    c = Q @ rng.standard_normal(n)

    def both(x: Any) -> Any:
        Qx = Q @ x
        return x @ (0.5 * Qx + c), Qx + c

    return Smooth(f"Box QP, n={n}", both, np.zeros(n), (-1.0, 1.0), lambda: losses.Quadratic(Q, c))


def _poisson(rng: np.random.Generator, n: int, p: int) -> Smooth:
    A = _design(rng, n, p) / p**0.5
    y = rng.poisson(np.exp(A @ rng.standard_normal(p) / 2)).astype(float)

    def both(x: Any) -> Any:
        z = A @ x
        rates = np.exp(z)
        return rates.sum() - y @ z, (rates - y) @ A

    return Smooth(f"Poisson, {n} x {p}", both, np.zeros(p), loss=lambda: losses.Poisson(A, y))


def _rosenbrock(n: int) -> Smooth:
    def both(x: Any) -> Any:
        bend, miss = x[1:] - x[:-1] ** 2, x[:-1] - 1
        gradient = np.zeros(n)
        gradient[:-1] = 2 * miss - 400 * x[:-1] * bend
        gradient[1:] += 200 * bend
        return 100 * bend @ bend + miss @ miss, gradient

    return Smooth(f"Rosenbrock, n={n}", both, np.zeros(n), best=0.0)


def _log_sum_exp(rng: np.random.Generator, n: int, p: int, smoothing: float = 0.1) -> Smooth:
    A, b = rng.standard_normal((n, p)), rng.standard_normal(n)
    A -= A.mean(axis=0)  # so that there is a minimum

    def both(x: Any) -> Any:
        z = (A @ x - b) / smoothing
        top = z.max()
        weights = np.exp(z - top)
        total = weights.sum()
        return smoothing * (top + np.log(total)), weights @ A / total

    return Smooth(f"Log-sum-exp, {n} x {p}", both, np.zeros(p))


def _obstacle(n: int) -> Smooth:
    """A membrane on a square frame, pushed up by a dome."""
    grid = np.linspace(-1, 1, n + 2)[1:-1]
    dome = (0.5 - 2 * (grid[:, None] ** 2 + grid**2)).ravel()

    def both(x: Any) -> Any:
        u = x.reshape(n, n)
        force = 4 * u
        force[1:] -= u[:-1]
        force[:-1] -= u[1:]
        force[:, 1:] -= u[:, :-1]
        force[:, :-1] -= u[:, 1:]
        return 0.5 * np.vdot(u, force), force.ravel()

    return Smooth(f"Obstacle, {n} x {n}", both, np.maximum(dome, 0), (dome, np.inf))


def _entropy(m: int, n: int) -> Smooth:
    instance = problems.max_entropy_dual(m, n)
    p = formulas.of_instance(instance)
    both = formulas.with_gradient(p.smooth, p.data)
    return Smooth(instance.name, both, p.x0, (p.data["lower"], np.inf))


def cases(shrink: int = 1) -> Iterator[Smooth]:
    rng = np.random.default_rng(0)
    yield _logistic(rng, 10_000 // shrink, 300 // shrink)
    yield _nnls(rng, 2_000 // shrink, 1_000 // shrink)
    yield _box_qp(rng, 1_000 // shrink)
    yield _poisson(rng, 10_000 // shrink, 200 // shrink)
    yield _rosenbrock(100 // shrink)
    yield _log_sum_exp(rng, 2_000 // shrink, 200 // shrink)
    yield _obstacle(100 // shrink)
    yield _entropy(500 // shrink, 100 // shrink)
