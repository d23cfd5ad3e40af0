"""Each library's solvers for ½‖Xw − y‖² or the logistic loss, plus strength·‖w‖₁.

A solver takes a `Task`, and returns a function from a tolerance to the coefficients.
"""

from __future__ import annotations

import os
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

import adprox_xp as ax
from adprox_xp import losses, prox

os.environ.setdefault("CUPY_PYLOPS", "0")  # PyLops fails to import beside a CuPy with no device
MANY = 10**6
Solve = Callable[[float], Any]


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

    def ours(self) -> tuple[Any, Any, Any]:
        loss = losses.Logistic if self.logistic else losses.LeastSquares
        return loss(self.columns, self.y), np.zeros(self.rows.shape[1]), prox.L1(self.strength)


def adprox(task: Task) -> Solve:
    return lambda tol: ax.minimize(*task.ours(), tol=tol).x


def _fitter(task: Task, make: Callable[..., Any], X: Any = None, **options: Any) -> Solve:
    X = task.columns if X is None else X
    return lambda tol: make(tol=tol, fit_intercept=False, **options).fit(X, task.y).coef_


def specialists(task: Task) -> dict[str, Solve]:
    import celer
    import skglm
    from sklearn import linear_model

    n, p = task.rows.shape
    alpha, C = task.strength / n, 1 / task.strength
    if task.logistic:
        liblinear = {"solver": "liblinear", "l1_ratio": 1.0, "random_state": 0, "max_iter": 1000}
        return {
            "scikit-learn": _fitter(
                task, linear_model.LogisticRegression, task.rows, C=C, **liblinear
            ),
            "skglm": _fitter(task, skglm.SparseLogisticRegression, alpha=alpha, max_iter=100),
            "celer": _fitter(task, celer.LogisticRegression, C=C, solver="celer-pn"),
        }
    solvers = {
        "celer": _fitter(task, celer.Lasso, alpha=alpha),
        "skglm": _fitter(task, skglm.Lasso, alpha=alpha),
        "scikit-learn": _fitter(task, linear_model.Lasso, alpha=alpha, max_iter=MANY, copy_X=False),
    }
    if not sparse.issparse(task.rows):
        lars = linear_model.LassoLars(alpha, fit_intercept=False, max_iter=MANY, fit_path=False)
        solvers["scikit-learn, LARS"] = lambda tol: lars.fit(task.columns, task.y).coef_
        if n > p:
            solvers["scikit-learn, Gram"] = _fitter(
                task, linear_model.Lasso, alpha=alpha, max_iter=MANY, precompute=True, copy_X=False
            )
    return solvers
