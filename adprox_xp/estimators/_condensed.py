"""Least squares along a path, where many samples are condensed into one row for each feature."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from .. import losses
from .._backend import arrays, matrices
from .._backend.arrays import Array
from .._backend.libraries import blocks
from .._backend.primitives.factors import cholesky
from ._fit import Fit, Model, Options, squares, usual_tol
from ._input import Data

EPS = float(np.finfo(float).eps)
MOST_FEATURES = 1_000  # the factorization costs their cube
ROUNDING = 16  # the error of a Gram matrix and its factor, in EPS times the columns' norms


def path_squares(data: Data, options: Options) -> Model:
    """`squares`, prepared for many solves."""
    (n, p), y = data.X.shape, data.y
    on_host = isinstance(y, np.ndarray) and not blocks.is_dask(data.X)
    if on_host and y.dtype == np.float64 and y.ndim == 1 and p <= MOST_FEATURES:
        entries = matrices.as_matrix(data.X).entries.size
        if n > 2 * p and entries > 2 * p * p:
            with arrays.quiet():
                model = Condensed(data, options)
            if model.small is not None:
                return model
    return squares(data.by_columns(), options)


class Condensed(Model):
    """Solves on the p + 1 rows of an R with RᵀR = [X y]ᵀ[X y], centred and weighted.

    The objective and the duality gap depend on the data through that matrix alone. Forming it
    loses digits, so a solution that needs them is finished on the data.
    """

    def __init__(self, data: Data, options: Options) -> None:
        super().__init__(losses.LeastSquares, data, options, (), data.total)
        X, y, weights = data[:3]
        matrix = matrices.as_matrix(X).prepared(y.dtype)
        each = np.ones(len(y)) if weights is None else weights
        self.means, self.level = np.zeros(X.shape[1]), 0.0
        if self.intercept:
            self.means, self.level = matrix.adjoint(each) / self.unit, self.start()[-1]
        inner = matrix.gram(weights, self.means if self.intercept else None, self.intercept)[0]
        y = y - self.level
        edge = matrix.adjoint(each * y) - self.means * (each @ y)
        gram = np.block([[inner, edge[:, None]], [edge, each @ (y * y)]])
        # Rounding errors go with the columns' sizes before centring.
        self.norms = np.sqrt(np.diag(gram) + self.unit * np.append(self.means, 0.0) ** 2)
        self.small: Any = None
        if np.isfinite(gram).all() and np.isfinite(self.norms).all():
            R = _root(gram / np.outer(*[self.norms + (self.norms == 0)] * 2)) * self.norms
            R[:, np.diag(gram) <= (ROUNDING * EPS * self.norms) ** 2] = 0.0  # constant columns
            small = Data(np.asfortranarray(R[:, :-1]), R[:, -1].copy(), None)
            options = options._replace(fit_intercept=False)
            self.small = Model(losses.LeastSquares, small, options, (), self.unit)

    def solve(self, g: Any, x: Array, progress: bool = False) -> Fit:
        fit = self.small.solve(g, x[: self.shape[0]], progress)
        return next(self._finished([fit], lambda _: g))

    def follow(
        self, penalty_at: Callable[[float], Any], strengths: np.ndarray, x: Array, at: float
    ) -> Iterator[Fit]:
        fits = list(self.small.follow(penalty_at, strengths, x[: self.shape[0]], at))
        return self._finished(fits, lambda j: penalty_at(float(strengths[j]))) if fits else iter(())

    def _finished(self, fits: list[Fit], penalty_of: Callable[[int], Any]) -> Iterator[Fit]:
        """From fits of the condensed problem, those of the data."""
        w, (R, target) = np.array([fit.x for fit in fits]), self.small.data[:2]
        xs = np.c_[w, self.level - w @ self.means] if self.intercept else w
        misfits = np.sum((w @ R.T - target) ** 2, axis=1)
        errors = ROUNDING * EPS * (w**2 @ self.norms[:-1] ** 2 + self.norms[-1] ** 2)
        tol = usual_tol(self.options.tol, w)
        for j, (fit, x, error) in enumerate(zip(fits, xs, errors.tolist(), strict=True)):
            if error <= 0.5 * tol * misfits[j]:
                yield Fit(x, fit.n_iter, fit.gap + error / self.unit, fit.failure)
            else:
                finished = super().solve(penalty_of(j), x)
                yield finished._replace(n_iter=fit.n_iter + finished.n_iter)


def _root(gram: np.ndarray) -> np.ndarray:
    """An R with RᵀR = gram. Columns that depend on each other need its eigenvalues."""
    factor, is_definite = cholesky(gram)
    if is_definite:
        return factor.T
    values, vectors = np.linalg.eigh(gram)
    return np.sqrt(np.maximum(values, 0.0))[:, None] * vectors.T
