"""Penalized models of X·w."""

from __future__ import annotations

from importlib import import_module
from typing import Any

import numpy as np
from scipy import special, stats

import adprox_xp as ax
from adprox_xp import losses, prox

from ..peers import by_adelie, down_to
from ..stopwatch import Solve
from .case import OURS, Case, Kind
from .data import Source, labels

POINTS = 100  # on a path
LOTS = 10**6  # of iterations


def fitter(name: str, X: Any, y: Any, unit: float = 1.0, **options: Any) -> Solve:
    """The coefficients of an estimator, given by its full name, whose tolerance has this unit."""
    module, _, estimator = name.rpartition(".")

    def solve(tol: float) -> Any:
        make = getattr(import_module(module), estimator)
        coef = make(**{"tol": tol * unit, "fit_intercept": False, **options}).fit(X, y).coef_
        return np.squeeze(coef.T)

    return solve


def ours(loss: Any, X: Any, y: Any, g: Any, *outputs: int) -> Solve:
    return lambda tol: ax.minimize(loss(X, y), np.zeros((X.shape[1], *outputs)), g(), tol=tol).x


def squares(X: Any, y: Any, w: Any) -> Any:
    return 0.5 * np.sum((X @ w - y) ** 2, axis=0)


def logistic(X: Any, y: Any, w: Any) -> Any:
    return np.logaddexp(0, -y * (X @ w)).sum(axis=0)


def top_of(X: Any, y: Any) -> float:
    return float(np.abs(X.T @ y).max())


def path_of(X: Any, y: Any, is_logistic: bool) -> Case:
    n, p = X.shape
    loss, value = (losses.Logistic, logistic) if is_logistic else (losses.LeastSquares, squares)
    strengths = top_of(X, y) / (1 + is_logistic) * np.geomspace(1, 1e-2 if p > n else 1e-3, POINTS)

    def by_celer(tol: float) -> Any:
        model, alphas = ("logreg", strengths) if is_logistic else ("lasso", strengths / n)
        options = {"alphas": alphas, "tol": tol, "max_iter": 100, "prune": True}
        return import_module("celer").celer_path(X, y, model, **options)[1].T

    def by_scikit_learn(tol: float) -> Any:
        models = import_module("sklearn.linear_model")
        return models.lasso_path(X, y, alphas=strengths / n, tol=tol, max_iter=LOTS)[1].T

    return Case(
        lambda W: value(X, y[:, None], W.T) + strengths * np.abs(W).sum(axis=1),
        {
            OURS: lambda tol: ax.path(loss(X, y), np.zeros(p), prox.L1(), strengths, tol=tol).x,
            "adelie": by_adelie(X, "binomial" if is_logistic else "gaussian", y, strengths / n),
            "celer": by_celer,
            "scikit-learn": by_scikit_learn,
        },
    )


def logistic_path(source: Source) -> Case:
    X, y = source.dense(200, 5000, 0.004)
    return path_of(X, labels(y), True)


def ball(source: Source) -> Case:
    X, y = source.text()
    strength = 0.02 * top_of(X, y)
    radius = np.abs(ours(losses.LeastSquares, X, y, lambda: prox.L1(strength))(1e-12)).sum()
    alpha = strength / len(y)
    return Case(
        # The peers are told the multiplier, and are judged on the Lagrangian, as we are.
        lambda w: squares(X, y, w) + strength * (np.abs(w).sum() - radius),
        {
            OURS: ours(losses.LeastSquares, X, y, lambda: prox.L1Ball(radius)),
            "celer": fitter("celer.Lasso", X, y, alpha=alpha),
        },
    )


def slope(source: Source) -> Case:
    X, y = source.wide()
    n, p = X.shape
    weights = stats.norm.ppf(1 - 0.1 * np.arange(1, p + 1) / (2 * p))  # Benjamini and Hochberg's
    weights *= 0.05 * np.max(np.cumsum(np.sort(np.abs(X.T @ y))[::-1]) / np.cumsum(weights))
    return Case(
        lambda w: squares(X, y, w) + np.sort(np.abs(w))[::-1] @ weights,
        {
            OURS: ours(losses.LeastSquares, X, y, lambda: prox.Slope(weights)),
            "sortedl1": fitter("sortedl1.Slope", X, y, lam=weights, alpha=1 / n),
        },
    )


def multinomial(source: Source) -> Case:
    X, scores = source.dense(5000, 200, 0.5, outputs=10)
    X, (_, y) = np.ascontiguousarray(X), np.unique(scores.argmax(axis=1), return_inverse=True)

    def objective(W: Any) -> float:
        z = X @ W
        return np.sum(special.logsumexp(z, axis=1) - z[np.arange(len(y)), y]) + 0.5 * np.sum(W * W)

    name = "sklearn.linear_model.LogisticRegression"
    peers = {
        f"scikit-learn, {solver}": fitter(name, X, y, solver=solver, max_iter=10_000)
        for solver in ("lbfgs", "newton-cg")
    }
    solve = ours(losses.Multinomial, X, y, lambda: prox.SquaredL2(1.0), y.max() + 1)
    return Case(objective, {OURS: solve, **peers})


def poisson(source: Source) -> Case:
    X, y = source.words(20_000, 5000, 30, 0.05)
    y = source.rng().poisson(np.exp(0.5 * np.clip(y, -4, 4))).astype(float)
    strength = 0.01 * top_of(X, y - 1)
    options = {"family": "poisson", "alpha": strength / len(y), "l1_ratio": 1.0}

    def by_glum(tol: float) -> Any:
        model = import_module("glum").GeneralizedLinearRegressor
        return model(fit_intercept=False, gradient_tol=tol, **options).fit(X, y).coef_

    def objective(w: Any) -> float:
        z = X @ w
        return np.sum(np.exp(z) - y * z) + strength * np.abs(w).sum()

    solve = ours(losses.Poisson, X, y, lambda: prox.L1(strength))
    return Case(objective, {OURS: solve, "glum": by_glum})


def ridge_logistic(source: Source) -> Case:
    X, y = source.much_text()
    X, y, name = X.tocsr(), labels(y), "sklearn.linear_model.LogisticRegression"
    options = {"solver": "liblinear", "max_iter": 10_000, "random_state": 0}
    return Case(
        lambda w: logistic(X, y, w) + 0.5 * w @ w,
        {
            OURS: ours(losses.Logistic, X, y, lambda: prox.SquaredL2(1.0)),
            "scikit-learn, liblinear": fitter(name, X, y, **options),
            "scikit-learn, dual liblinear": fitter(name, X, y, dual=True, **options),
            "scikit-learn, newton-cg": fitter(name, X, y, solver="newton-cg"),
        },
    )


def multi_task(source: Source) -> Case:
    X, Y = source.dense(1400, 1000, 0.1, outputs=20)
    top = np.linalg.norm(X.T @ Y, axis=1).max()
    strength, (n, tasks) = 0.01 * top, Y.shape
    return Case(
        lambda W: squares(X, Y, W).sum() + strength * np.linalg.norm(W, axis=1).sum(),
        {
            OURS: ours(losses.LeastSquares, X, Y, lambda: prox.L21(strength, axis=1), tasks),
            "adelie": down_to(
                X, "multigaussian", Y, top / tasks, strength / tasks, penalty=np.ones(X.shape[1])
            ),
            "skglm": fitter("skglm.MultiTaskLasso", X, Y, strength / n, alpha=strength / n),
            "scikit-learn": fitter(
                "sklearn.linear_model.MultiTaskLasso", X, Y, alpha=strength / n, max_iter=LOTS
            ),
        },
    )


def large_logistic(source: Source) -> Case:
    X, y = source.words(100_000, 200_000, 125, 0.01)
    y = labels(y)
    top, rows = top_of(X, y) / 2, X.tocsr()
    strength = 0.002 * top
    options = {"solver": "liblinear", "l1_ratio": 1.0, "C": 1 / strength, "random_state": 0}
    return Case(
        lambda w: logistic(X, y, w) + strength * np.abs(w).sum(),
        {
            OURS: ours(losses.Logistic, X, y, lambda: prox.L1(strength)),
            "scikit-learn": fitter("sklearn.linear_model.LogisticRegression", rows, y, **options),
            "adelie": down_to(X, "binomial", y, top, strength),
        },
    )


def large_lasso(source: Source) -> Case:
    X, y = source.dense(4000, 25_000, 0.01)
    top = top_of(X, y)
    strength = 0.02 * top
    return Case(
        lambda w: squares(X, y, w) + strength * np.abs(w).sum(),
        {
            OURS: ours(losses.LeastSquares, X, y, lambda: prox.L1(strength)),
            "adelie": down_to(X, "gaussian", y, top, strength),
            "celer": fitter("celer.Lasso", X, y, alpha=strength / len(y)),
        },
    )


def nonnegative(source: Source) -> Case:
    X, rng = source.dense(2000, 1000, 0.3)[0], source.rng()
    y = X @ np.maximum(rng.standard_normal(X.shape[1]), 0)
    y += 0.1 * y.std() * rng.standard_normal(len(y))
    return Case(
        lambda w: squares(X, y, w),
        {
            OURS: ours(losses.LeastSquares, X, y, prox.NonNegative),
            "SciPy": lambda tol: import_module("scipy.optimize").nnls(X, y)[0],
        },
    )


def group_lasso(source: Source) -> Case:
    X, y = source.dense(1000, 5000, 0.01)
    size = 5
    X = X[:, : X.shape[1] // size * size]
    groups, count = np.arange(X.shape[1]) // size, X.shape[1] // size
    top = np.linalg.norm((X.T @ y).reshape(-1, size), axis=1).max()
    strength, starts = 0.02 * top, np.arange(count) * size

    def by_celer(tol: float) -> Any:
        options = {"alphas": [strength / len(y)], "groups": size, "tol": tol, "max_iter": 100}
        return import_module("celer").celer_path(X, y, "grouplasso", **options)[1][:, 0]

    return Case(
        lambda w: squares(X, y, w) + strength * np.linalg.norm(w.reshape(-1, size), axis=1).sum(),
        {
            OURS: ours(losses.LeastSquares, X, y, lambda: prox.GroupL1(strength, groups)),
            "adelie": down_to(
                X, "gaussian", y, top, strength, groups=starts, penalty=np.ones(count)
            ),
            "celer": by_celer,
        },
    )


def deviations(source: Source) -> Case:
    X, y = source.public("california") or source.dense(4000, 8, 1.0)
    rows = slice(None, None, max(1, len(y) // 4000))
    X, y = np.ascontiguousarray(X[rows][:4000]), y[rows][:4000]

    def solve(tol: float) -> Any:
        h = prox.Translate(prox.L1(), y)
        return ax.minimize(None, np.zeros(X.shape[1]), h=h, K=X, tol=tol).x

    def by_highs(solver: str) -> Solve:
        def fitted(tol: float) -> Any:
            model = import_module("sklearn.linear_model").QuantileRegressor
            return model(alpha=0, fit_intercept=False, solver=solver).fit(X, y).coef_

        return fitted

    peers = {f"scikit-learn, {name}": by_highs(name) for name in ("highs-ipm", "highs")}
    return Case(lambda w: np.abs(X @ w - y).sum(), {OURS: solve, **peers})


_PATHS = ("adelie", "celer", "scikit-learn")
KINDS = (
    Kind(
        "Least absolute deviations", deviations, ("scikit-learn, highs-ipm", "scikit-learn, highs")
    ),
    Kind("Sparse least squares in an L1 ball", ball, ("celer",), is_sparse=True),
    Kind("Logistic path, wide", logistic_path, ("adelie", "celer")),
    Kind("Lasso path, tall", lambda source: path_of(*source.tall(), False), _PATHS[::-1]),
    Kind(
        "Lasso path, sparse", lambda source: path_of(*source.text(), False), _PATHS, is_sparse=True
    ),
    Kind("Lasso path, wide", lambda source: path_of(*source.wide(), False), _PATHS),
    Kind("SLOPE, wide", slope, ("sortedl1",)),
    Kind("Multinomial ridge", multinomial, ("scikit-learn, lbfgs", "scikit-learn, newton-cg")),
    Kind("Sparse L1 Poisson", poisson, ("glum",), is_sparse=True),
    Kind(
        "Sparse ridge logistic",
        ridge_logistic,
        ("scikit-learn, liblinear", "scikit-learn, dual liblinear", "scikit-learn, newton-cg"),
        is_sparse=True,
    ),
    Kind("Multi-task Lasso", multi_task, ("adelie", "skglm", "scikit-learn")),
    Kind(
        "L1 logistic, 10 million entries",
        large_logistic,
        ("scikit-learn", "adelie"),
        is_sparse=True,
        is_large=True,
    ),
    Kind("Lasso, 4,000 x 25,000", large_lasso, ("adelie", "celer"), is_large=True),
    Kind("Nonnegative least squares", nonnegative, ("SciPy",)),
    Kind("Group Lasso", group_lasso, ("adelie", "celer")),
)
