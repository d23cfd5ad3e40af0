"""Linear regression for a quantile."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from .._backend import arrays
from .._backend.arrays import Array
from .._backend.matrices import Matrix
from .._inputs import checks
from . import _pinball
from ._base import Regressor
from ._fit import report, widest
from ._input import read
from ._interior import Pinball

NOISE = 4.0  # times eps and its length: more than the rounding errors of a column can pull


class QuantileRegressor(Regressor):
    """Minimize Σ sᵢ·max(q·rᵢ, (q − 1)·rᵢ)/n + alpha·‖w‖₁, where r = y − Xw − b and n = Σ sᵢ.

    Args:
        quantile: q, the share of the targets that are to lie below their predictions.
        alpha: The strength of the penalty.
        solver, solver_options: No effect.

    The rest is as in `ElasticNet`.

    >>> QuantileRegressor(alpha=0).fit([[0], [1], [2], [3], [4]], [0, 2, 99, 6, 8]).coef_.round(6)
    array([2.])
    """

    def __init__(
        self,
        *,
        quantile: float = 0.5,
        alpha: float = 1.0,
        fit_intercept: bool = True,
        max_iter: int = 10_000,
        tol: float | None = None,
        solver: str = "highs",
        solver_options: Any = None,
    ) -> None:
        self._keep(locals())

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Any:
        """Fit on X's device, and return self."""
        if (quantile := checks.number("quantile", self.quantile, strict=True)) >= 1:
            raise ValueError(f"quantile must be less than 1; got {quantile:g}.")
        alpha = checks.number("alpha", self.alpha)
        max_iter = checks.count("max_iter", self.max_iter)
        tol = None if self.tol is None else checks.number("tol", self.tol)
        intercept = checks.flag("fit_intercept", self.fit_intercept)
        data = read(self, X, y, sample_weight)
        xp, dtype = arrays.namespace(data.y), data.y.dtype
        with arrays.on_device(data.y), arrays.quiet():
            if data.weights is not None and not arrays.holds(data.weights > 0):
                data = data.rows(np.flatnonzero(arrays.to_host(data.weights)))
            # The last steps solve systems that are too ill-conditioned for float32.
            matrix, rows = widest(data.X), data.y.shape[0]
            y = xp.astype(data.y, matrix.dtype, copy=False)
            weights = xp.ones_like(y) if data.weights is None else xp.astype(data.weights, y.dtype)
            weights = weights / xp.mean(weights)
            strengths, is_raised = _strengths(matrix, weights, alpha * rows, dtype)
            blur = float(xp.finfo(dtype).eps) if is_raised else 0.0
            problem = Pinball(matrix, y, weights, quantile, strengths, intercept, blur)
            fit = _pinball.solve(problem, tol, max_iter)
            x = xp.astype(fit.x, dtype)
            self.coef_, self.intercept_ = arrays.copy(x[:-1]), arrays.as_number(x[-1, ...])
        self.n_iter_, self.dual_gap_ = fit.n_iter, math.nan if is_raised else fit.gap / rows
        report(type(self).__name__, [fit])
        return self


def _strengths(X: Matrix, weights: Array, strength: float, dtype: Any) -> tuple[Array, bool]:
    """One for each column, or None for no penalty; and whether any is above `strength`.

    In float64, float32 columns that depend on each other are told apart by their rounding errors.
    Fitting those takes coefficients that `dtype` cannot hold, so each column pays at least so much.
    """
    xp = arrays.namespace(weights)
    asked = xp.full(X.shape[1], strength, dtype=X.dtype, device=arrays.device(weights))
    if dtype != X.dtype:
        least = NOISE * float(xp.finfo(dtype).eps) * xp.sqrt(X.spreads(weights**2, False)[0])
        if not arrays.holds(least <= asked):
            return xp.maximum(asked, xp.where(least > 0, least, xp.max(least))), True
    return asked if strength else None, False
