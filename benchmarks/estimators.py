"""The search for any loss, quantile regression and the graphical Lasso, beside their peers.

Each is timed at the loosest tolerance that brings its objective within 1e-6 of the least. For a
search that is the objective of the final fit, on one grid of 30 strengths and the same 5 folds.
"""

from __future__ import annotations

import argparse
import importlib.util
import math
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from sklearn import covariance, linear_model, model_selection

from adprox_xp import estimators, losses, prox

from .common import header, machine, row
from .models import PATIENCE, columns
from .stopwatch import Solve, Stopwatch, relative_error

FOLDS = model_selection.KFold(5)
QUANTILE = 0.3


class Race(NamedTuple):
    objective: Callable[[np.ndarray], float]
    start: np.ndarray
    ours: Solve
    peers: dict[str, Solve]


def solution(model: Any) -> np.ndarray:
    return np.append(model.coef_, model.intercept_)


def search(rows: int, size: int, rng: np.random.Generator, loss: Any, g: Any) -> Race:
    X, signal = columns(rows, size, rng)
    if size > rows:  # of a signal in so many columns nothing is found, and any solver returns 0
        signal = X[:, :: size // 20] @ rng.standard_normal(20)
        signal *= 2 / signal.std()
    y = {
        losses.LeastSquares: signal + rng.standard_normal(rows),
        losses.Logistic: 2 * signal + rng.logistic(size=rows) > 0,
        losses.Poisson: rng.poisson(np.exp(0.7 * signal)),
    }[loss].astype(float)
    make = partial(estimators.GeneralizedLinearModelCV, loss, g, alphas=30, cv=FOLDS)
    found = make(eps=0.01 if size > rows else 1e-3).fit(X, y)
    f, alphas = loss(X, y, intercept=True), found.alphas_
    l1_ratio = float(isinstance(g, prox.L1))

    def lasso(tol: float) -> np.ndarray:
        model = linear_model.LassoCV(alphas=alphas, cv=FOLDS, tol=tol, max_iter=10**5)
        return solution(model.fit(X, y))

    def logistic(tol: float) -> np.ndarray:
        # Its C is for a sum over the rows, of which a fold has fewer than the final fit.
        options = {"tol": tol, "max_iter": 10**4, "solver": "newton-cholesky"}
        Cs = 1 / (0.8 * rows * alphas)
        model = linear_model.LogisticRegressionCV(Cs=Cs, cv=FOLDS, scoring="neg_log_loss")
        C = 0.8 * np.ravel(model.set_params(refit=True, **options).fit(X, y).C_)[0]
        return solution(linear_model.LogisticRegression(C=C, **options).fit(X, y))

    def poisson(tol: float) -> np.ndarray:
        model = linear_model.PoissonRegressor(solver="newton-cholesky", tol=tol)
        options = {"cv": FOLDS, "scoring": "neg_mean_poisson_deviance"}
        grid = model_selection.GridSearchCV(model, {"alpha": alphas}, **options)
        return solution(grid.fit(X, y).best_estimator_)

    def glum(tol: float) -> np.ndarray:
        from glum import GeneralizedLinearRegressorCV

        family = {losses.LeastSquares: "normal", losses.Logistic: "binomial"}.get(loss, "poisson")
        options = {"alphas": alphas, "l1_ratio": l1_ratio, "cv": FOLDS, "gradient_tol": tol}
        return solution(GeneralizedLinearRegressorCV(family=family, **options).fit(X, y))

    own = {(losses.LeastSquares, 1): lasso, (losses.Logistic, 0): logistic}
    peers = {"scikit-learn": (own | {(losses.Poisson, 0): poisson}).get((loss, int(l1_ratio)))}
    peers["glum"] = glum if importlib.util.find_spec("glum") and size < rows else None
    return Race(
        lambda x: float(f(x) / rows + found.alpha_ * g(x[:-1])),
        np.zeros(size + 1),
        lambda tol: solution(make(alphas=alphas, tol=tol).fit(X, y)),
        {name: solve for name, solve in peers.items() if solve},
    )


def quantile(rows: int, size: int, rng: np.random.Generator, alpha: float, density: float) -> Race:
    X, signal = columns(rows, size, rng)
    if density < 1:
        X = sparse.csr_array(X * (rng.random(X.shape) < density))
        signal = X[:, ::10] @ rng.standard_normal(len(range(0, size, 10)))
    y, options = signal + 0.5 * rng.standard_t(2, rows), {"quantile": QUANTILE, "alpha": alpha}

    def objective(x: np.ndarray) -> float:
        r = y - X @ x[:-1] - x[-1]
        return np.maximum(QUANTILE * r, (QUANTILE - 1) * r).mean() + alpha * abs(x[:-1]).sum()

    def by(solver: str, tol: float) -> np.ndarray:
        return solution(linear_model.QuantileRegressor(solver=solver, **options).fit(X, y))

    return Race(
        objective,
        np.zeros(size + 1),
        lambda tol: solution(estimators.QuantileRegressor(tol=tol, **options).fit(X, y)),
        {f"scikit-learn, {solver}": partial(by, solver) for solver in ("highs", "highs-ipm")},
    )


def graphical(rows: int, size: int, rng: np.random.Generator, alpha: float) -> Race:
    edges = np.triu(rng.uniform(-1, 1, (size, size)) * (rng.random((size, size)) < 3 / size), 1)
    precision = edges + edges.T
    precision += (0.2 - np.linalg.eigvalsh(precision)[0]) * np.eye(size)
    X = rng.multivariate_normal(np.zeros(size), np.linalg.inv(precision), rows)
    X /= X.std(axis=0)
    f, g = losses.GaussianLikelihood(np.cov(X.T, bias=True)), prox.L1(alpha * (1 - np.eye(size)))

    def theirs(tol: float) -> np.ndarray:
        model = covariance.GraphicalLasso(alpha, tol=tol * size, enet_tol=min(tol, 1e-4))
        return model.fit(X).precision_

    return Race(
        lambda P: float(f(P) + g(P)),
        np.eye(size),
        lambda tol: estimators.GraphicalLasso(alpha, tol=tol).fit(X).precision_,
        {"scikit-learn": theirs},
    )


RACES = {
    "Search, Lasso, tall": (search, 5_000, 100, losses.LeastSquares, prox.L1()),
    "Search, Lasso, wide": (search, 300, 2_000, losses.LeastSquares, prox.L1()),
    "Search, logistic, ridge": (search, 5_000, 100, losses.Logistic, prox.SquaredL2()),
    "Search, logistic, L1": (search, 5_000, 100, losses.Logistic, prox.L1()),
    "Search, Poisson, ridge": (search, 5_000, 100, losses.Poisson, prox.SquaredL2()),
    "Search, Poisson, L1": (search, 5_000, 100, losses.Poisson, prox.L1()),
    "Quantile, small": (quantile, 200, 5, 0.0, 1),
    "Quantile, tall": (quantile, 5_000, 30, 0.01, 1),
    "Quantile, wide": (quantile, 200, 2_000, 0.05, 1),
    "Quantile, sparse and tall": (quantile, 5_000, 300, 1e-4, 0.02),
    "Quantile, sparse and wide": (quantile, 1_000, 2_000, 2e-3, 0.01),
    "Graphical Lasso, small": (graphical, 200, 20, 0.1),
    "Graphical Lasso, weak penalty": (graphical, 200, 100, 0.02),
    "Graphical Lasso, large": (graphical, 600, 300, 0.1),
    "Graphical Lasso, strong penalty": (graphical, 500, 1_000, 0.25),
}


def timed(name: str, race: Race) -> None:
    # A peer that went below this would stop the benchmark.
    error = relative_error(race.objective, race.objective(race.ours(1e-10)), race.start)
    seconds = Stopwatch().by_tolerance(race.ours, error, 60, tol=1e-2).seconds
    times = {
        peer: Stopwatch().by_tolerance(solve, error, PATIENCE * seconds, tol=1e-2)
        for peer, solve in race.peers.items()
    }
    shown = (f"{peer} {'> ' * (not t.reached)}{1e3 * t.seconds:.0f}" for peer, t in times.items())
    least = min((time.seconds for time in times.values()), default=math.nan)
    row([name, 1e3 * seconds, "; ".join(shown), least / seconds])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="tiny problems, to see that it runs")
    parser.add_argument("only", nargs="*", help="words of which a problem's name must have one")
    arguments = parser.parse_args()
    print(machine())
    header("Problem", "Ours, ms", "Peers, ms", "Ratio")
    warnings.simplefilter("ignore")
    for name, (make, rows, size, *options) in RACES.items():
        if any(word.lower() in name.lower() for word in arguments.only or [""]):
            rows, size = (min(rows, 100), min(size, 5)) if arguments.quick else (rows, size)
            race = make(rows, size, np.random.default_rng(0), *options)
            timed(f"{name}, {rows:,} x {size:,}", race)


if __name__ == "__main__":
    main()
