"""The specialists' solvers for ½‖Xw − y‖² or the logistic loss, plus strength·‖w‖₁.

A solver takes a `Task`, and returns a function from a tolerance to the coefficients.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from importlib import import_module
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from adprox_xp import losses, prox

from .datasets import Data
from .stopwatch import Error, Solve, relative_error

FRACTIONS = (1e-1, 1e-2, 1e-3)  # of the least strength at which w = 0
WORK = 5 * 10**9  # the entries that one coordinate descent may visit, so that it cannot run away


class Task(NamedTuple):
    name: str
    rows: Any  # X in C order, or CSR
    columns: Any  # in Fortran order, or CSC
    y: np.ndarray
    strength: float
    logistic: bool

    def objective(self, w: Any) -> float:
        w = np.ravel(w)
        z = self.rows @ w
        terms = np.logaddexp(0, -self.y * z) if self.logistic else 0.5 * (z - self.y) ** 2
        return float(terms.sum() + self.strength * np.abs(w).sum())

    def ours(self, X: Any = None) -> tuple[Any, Any, Any]:
        loss = losses.Logistic if self.logistic else losses.LeastSquares
        X = self.columns if X is None else X
        return loss(X, self.y), np.zeros(X.shape[1]), prox.L1(self.strength)

    @property
    def nbytes(self) -> int:
        X = self.columns
        parts = (X.data, X.indices, X.indptr) if sparse.issparse(X) else (X,)
        return sum(part.nbytes for part in parts)


def tasks(data: Data, fractions: tuple[float, ...] = FRACTIONS) -> Iterator[Task]:
    X, y = data.X, data.y
    columns = X.tocsc() if sparse.issparse(X) else np.asfortranarray(X)
    for logistic in (False, True)[: 1 + data.binary]:
        largest = float(np.abs(X.T @ y).max()) / (1 + logistic)
        for fraction in fractions:
            name = f"{data.name}, {'logistic' if logistic else 'squares'}, {fraction:g}"
            yield Task(name, X, columns, y, fraction * largest, logistic)


def _fitter(task: Task, make: Callable[..., Any], X: Any = None, **options: Any) -> Solve:
    X = task.columns if X is None else X
    return lambda tol: make(tol=tol, fit_intercept=False, **options).fit(X, task.y).coef_


def _celer(task: Task) -> dict[str, Solve]:
    import celer

    if task.logistic:
        C = 1 / task.strength
        return {"celer": _fitter(task, celer.LogisticRegression, C=C, solver="celer-pn")}
    return {"celer": _fitter(task, celer.Lasso, alpha=task.strength / len(task.y))}


def _skglm(task: Task) -> dict[str, Solve]:
    import skglm

    make = skglm.SparseLogisticRegression if task.logistic else skglm.Lasso

    def solver(task: Task) -> Solve:
        alpha = task.strength / len(task.y)
        fit = _fitter(task, make, alpha=alpha, max_iter=100)
        return lambda tol: fit(tol * alpha)  # its tolerance is absolute

    # Compile on a small problem of the same types.
    rng = np.random.default_rng(0)
    X, y = rng.standard_normal((40, 30)), np.resize([1.0, -1.0], 40)
    X = sparse.csr_matrix(X) if sparse.issparse(task.rows) else X
    small = next(tasks(Data("", X, y, False)))
    solver(small)(1e-6)
    return {"skglm": solver(task)}


def _scikit_learn(task: Task) -> dict[str, Solve]:
    from sklearn.linear_model import Lasso, LassoLars, LogisticRegression

    n, p = task.rows.shape
    if task.logistic:
        options = {"solver": "liblinear", "l1_ratio": 1.0, "random_state": 0, "max_iter": 1000}
        C = 1 / task.strength
        return {"scikit-learn": _fitter(task, LogisticRegression, task.rows, C=C, **options)}
    alpha, solvers = task.strength / n, {}
    if not sparse.issparse(task.rows):
        if n > p:
            solvers["scikit-learn, Gram"] = _fitter(
                task, Lasso, alpha=alpha, max_iter=min(WORK // p**2, 10**6), precompute=True,
                copy_X=False,
            )  # fmt: skip
        lars = LassoLars(alpha, fit_intercept=False, max_iter=10**6, fit_path=False)
        solvers["scikit-learn, LARS"] = lambda tol: lars.fit(task.columns, task.y).coef_
    epochs = WORK // task.rows.size
    solvers["scikit-learn"] = _fitter(task, Lasso, alpha=alpha, max_iter=epochs, copy_X=False)
    return solvers


def by_adelie(X: Any, family: str, y: Any, strengths: Any, **options: Any) -> Solve:
    """A row of coefficients for each strength, which is per sample."""

    def solve(tol: float) -> Any:
        import adelie

        matrix = adelie.matrix.sparse(X) if sparse.issparse(X) else X
        target = (y > 0).astype(float) if family == "binomial" else y
        state = adelie.grpnet(
            matrix, getattr(adelie.glm, family)(target), lmda_path=np.asarray(strengths), tol=tol,
            irls_tol=tol, intercept=False, early_exit=False, progress_bar=False, **options,
        )  # fmt: skip
        rows = np.zeros((len(strengths), state.betas.shape[1]))  # for the points that it gave up
        rows[: state.betas.shape[0]] = state.betas.toarray()
        return rows

    return solve


def down_to(X: Any, family: str, y: Any, top: float, strength: float, **options: Any) -> Solve:
    """adelie is quickest at one strength by way of a short path."""
    solve = by_adelie(X, family, y, np.geomspace(top, strength, 5) / X.shape[0], **options)
    return lambda tol: solve(tol)[-1].reshape(-1, *y.shape[1:])


def adelie(task: Task, best: float, variant: str) -> tuple[Solve, Error]:
    """For `apart.timed_apart`: "adelie" goes straight to the strength, and "adelie, path" not."""
    X, y, family = task.columns, task.y, "binomial" if task.logistic else "gaussian"
    top = float(np.abs(X.T @ y).max()) / (1 + task.logistic)
    solve = by_adelie(X, family, y, [task.strength / len(y)])
    solve = solve if variant == "adelie" else down_to(X, family, y, top, task.strength)
    import_module("adelie")
    return solve, relative_error(task.objective, best, np.zeros(X.shape[1]))


# By module name. The usual winners come first, since their times limit the others'.
SPECIALISTS = {"skglm": _skglm, "celer": _celer, "sklearn": _scikit_learn}
