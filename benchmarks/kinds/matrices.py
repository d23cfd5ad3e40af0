"""Problems whose data is one square matrix."""

from __future__ import annotations

from importlib import import_module
from typing import Any

import numpy as np

import adprox_xp as ax
from adprox_xp import losses, prox

from .case import OURS, Case, Kind
from .data import Source


def soft_impute(seen: Any, target: Any, strength: float, tol: float) -> Any:
    """With momentum, restarts, and one round of a warm block of singular vectors for each SVD."""
    rng, spare = np.random.default_rng(0), 5
    x = y = np.zeros(target.shape)
    block, age = rng.standard_normal((target.shape[1], 2 * spare)), 1
    for _ in range(10_000):
        v = np.where(seen, target, y)
        basis = np.linalg.qr(v @ block)[0]
        left, values, right = np.linalg.svd(basis.T @ v, full_matrices=False)
        rank = np.count_nonzero(values > strength)
        new = (basis @ left[:, :rank] * (values[:rank] - strength)) @ right[:rank]
        block = right[: rank + spare].T
        if block.shape[1] < min(rank + spare, *target.shape):
            block = np.column_stack([block, rng.standard_normal((len(block), spare))])
        move = new - x
        if np.linalg.norm(move) < tol * np.linalg.norm(new):
            return new
        age = 1 if np.vdot(y - new, move) > 0 else age + 1
        x, y = new, new + (age - 1) / (age + 2) * move
    return x


def completion(source: Source) -> Case:
    rng, n, share = source.rng(), source.side(1000, 20), 0.2
    rank = min(10, n // 10)
    target = rng.standard_normal((n, rank)) @ rng.standard_normal((rank, n))
    target += 0.5 * rng.standard_normal((n, n))
    seen, strength = rng.random((n, n)) < share, 1.5 * (n * share) ** 0.5

    def objective(x: Any) -> float:
        return 0.5 * np.sum((x - target)[seen] ** 2) + strength * np.linalg.norm(x, "nuc")

    def solve(tol: float) -> Any:
        f = losses.MaskedLeastSquares(target, seen)
        return ax.minimize(f, np.zeros((n, n)), prox.Nuclear(strength), tol=tol).x

    return Case(
        objective,
        {OURS: solve, "soft-impute": lambda tol: soft_impute(seen, target, strength, tol)},
    )


def graphical_lasso(source: Source) -> Case:
    rng, p = source.rng(), source.side(300)
    edges = np.triu(rng.uniform(-1, 1, (p, p)) * (rng.random((p, p)) < 3 / p), 1)
    precision = edges + edges.T
    precision += (0.2 - np.linalg.eigvalsh(precision)[0]) * np.eye(p)
    S = np.corrcoef(rng.multivariate_normal(np.zeros(p), np.linalg.inv(precision), 2 * p).T)
    strength = 0.1
    weights = strength * (1 - np.eye(p))

    def objective(x: Any) -> float:
        values = np.linalg.eigvalsh((x + x.T) / 2)
        return (
            np.sum(S * x + weights * np.abs(x)) - np.log(values).sum() if values[0] > 0 else np.inf
        )

    def solve(tol: float) -> Any:
        return ax.minimize(losses.GaussianLikelihood(S), np.eye(p), prox.L1(weights), tol=tol).x

    def by_scikit_learn(tol: float) -> Any:
        peer = import_module("sklearn.covariance").graphical_lasso
        return peer(S, strength, tol=tol * p, enet_tol=min(tol, 1e-4))[1]

    return Case(objective, {OURS: solve, "scikit-learn": by_scikit_learn})


def portfolio(source: Source) -> Case:
    rng, p = source.rng(), source.side(1000)
    exposures = rng.normal(0.3, 0.5, (p, 10))
    risk = 0.01 * exposures @ exposures.T + np.diag(rng.uniform(0.01, 0.1, p))
    risk, gains = np.asfortranarray(risk + risk.T) / 2, rng.normal(0.005, 0.002, p)

    def solve(tol: float) -> Any:
        return ax.minimize(
            losses.Quadratic(risk, -gains), np.full(p, 1 / p), prox.Simplex(), tol=tol
        ).x

    def by_piqp(tol: float) -> Any:
        solver = import_module("piqp").DenseSolver()
        settings = solver.settings
        settings.eps_abs = settings.eps_rel = tol
        settings.eps_duality_gap_abs = settings.eps_duality_gap_rel = tol
        solver.setup(risk, -gains, np.ones((1, p), order="F"), np.ones(1), x_l=np.zeros(p))
        solver.solve()
        return np.array(solver.result.x)

    def objective(x: Any) -> float:
        x = prox.Simplex().prox(x)  # so that nobody gains by leaving the set
        return x @ (risk @ x / 2 - gains)

    return Case(objective, {OURS: solve, "PIQP": by_piqp})


KINDS = (
    Kind("Completion, 1,000 x 1,000", completion, ("soft-impute",)),
    Kind("Graphical Lasso", graphical_lasso, ("scikit-learn",)),
    Kind("Portfolio on the simplex", portfolio, ("PIQP",)),
)
