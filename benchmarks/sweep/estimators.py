"""The two estimators that have methods of their own. A fit succeeds if it does not warn."""

import warnings
from types import SimpleNamespace

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

import adprox_xp as ax

from .convex import with_judges
from .data import DATA, LEVELS, SHAPES, design, exact, pick


def outcome(estimator, data, solution):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        estimator.fit(*data)
    success = not any("Convergence" in warning.category.__name__ for warning in caught)
    return SimpleNamespace(
        x=solution(estimator),
        success=success,
        status=ax.Status.CONVERGED if success else ax.Status.STALLED,
        nit=estimator.n_iter_,
        gap=None,
        fun=None,
        message="",
    )


def quantiles(rng, tags):
    (n, p), q = pick(rng, SHAPES), pick(rng, [0.5, 0.5, 0.125, 0.96875])
    A, w, scale = design(rng, tags["data"], n, p)
    unit = pick(rng, [1, 1, 1e-3, 1e3])
    y = exact(unit * ((A - A.mean(0)) @ w + 0.3 * rng.standard_t(2, n) + pick(rng, [0, 100])))
    slopes = q - (y < np.quantile(y, q))
    alpha = exact(LEVELS[tags["level"]][0] * abs((A - A.mean(0)).T @ slopes).max() / n)
    tags.update(loss="QuantileRegressor", n=n, p=p)

    def fit(c, **options):
        model = ax.estimators.QuantileRegressor(quantile=q, alpha=alpha, **options)
        X = sp.csr_array(c(A)) if tags["data"] == "sparse" else c(A)
        return outcome(model, (X, c(y)), lambda model: np.append(model.coef_, model.intercept_))

    def objective(x):
        r = y - A @ x[:-1] - x[-1]
        return cp.sum(cp.maximum(q * r, (q - 1) * r)) / n + alpha * cp.norm1(x[:-1]), []

    T = unit * np.diag(np.append(1 / scale, 1))
    T[-1, :-1] = -unit * A.mean(0) / scale
    return SimpleNamespace(fit=fit, objective=objective, x0=np.zeros(p + 1), T=T)


def graphical(rng, tags):
    p = pick(rng, [6, 10])
    A, _, scale = design(rng, tags["data"], pick(rng, [p + 2, 100]), p)
    S = exact(np.cov(A.T) + np.diag(1e-3 * scale**2))
    S, alpha = exact((S + S.T) / 2), exact(LEVELS[tags["level"]][0] * np.median(np.diag(S)))
    tags.update(loss="GraphicalLasso", family="symmetric", n=p, p=p)

    def fit(c, **options):
        model = ax.estimators.GraphicalLasso(alpha, covariance="precomputed", **options)
        return outcome(model, (c(S),), lambda model: model.precision_)

    def objective(x):
        penalty = alpha * cp.sum(cp.abs(cp.multiply(1 - np.eye(p), x)))
        return cp.trace(S @ x) - cp.log_det((x + x.T) / 2) + penalty, []

    return SimpleNamespace(fit=fit, objective=objective, x0=np.eye(p), T=np.diag(1 / scale))


def generate(seed, index):
    rng = np.random.default_rng([seed, index])
    tags = {"index": index, "family": "data in h", "data": pick(rng, DATA), "start": "zero"}
    tags["level"] = pick(rng, ["tiny", "small", "small", "medium", "medium", "huge"])
    problem = pick(rng, [quantiles, graphical])(rng, tags)
    problem.intercept, problem.arguments = False, lambda c: {"g": None}
    return with_judges(problem, tags)
