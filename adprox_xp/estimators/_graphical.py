"""A sparse inverse covariance."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, ClassVar

import numpy as np
from sklearn.utils.metadata_routing import UNUSED
from sklearn.utils.validation import check_is_fitted

from .._backend import arrays, matrices
from .._backend.arrays import Array
from .._backend.libraries import blocks
from .._backend.primitives import factors, samples
from .._inputs import checks
from ._base import Estimator, brought
from ._covariance import inverted, solve, survives_rounding
from ._fit import report, widest
from ._input import read_features

LOG_2PI = math.log(2 * math.pi)


class GraphicalLasso(Estimator):
    """Minimize tr(SP) − log det P + alpha·Σ |Pᵢⱼ| over i ≠ j, for the covariance S of the data.

    Args:
        alpha: The strength of the penalty.
        covariance: "precomputed" if `fit` is given S itself.
        assume_centered: Whether the mean is known to be 0.
        tol: The duality gap to reach, over the number of features: by default 1e-9, or 1e-5 on a
            device without float64.
        max_iter: The most iterations to take.
        mode, enet_tol, eps, verbose: No effect.

    Attributes:
        precision_, covariance_: P and its inverse, on X's device. They are in X's precision, unless
            P is so ill-conditioned that float32 would spoil it.
        location_: The mean.
        n_iter_: The iterations taken.
        dual_gap_: An upper bound on the objective's excess, or NaN if none is known.
        costs_: The objective, plus scikit-learn's constant 2p·log 2π, and the gap; for each
            iteration at which they were measured.

    >>> GraphicalLasso(0.5, covariance="precomputed").fit([[2, 1], [1, 2]]).covariance_.round(4)
    array([[2. , 0.5],
           [0.5, 2. ]])
    """

    store_precision = True  # scikit-learn's estimators of covariance say so
    __metadata_request__score: ClassVar[dict[str, Any]] = {"X_test": UNUSED}

    def __init__(
        self,
        alpha: float = 0.01,
        *,
        covariance: str | None = None,
        assume_centered: bool = False,
        max_iter: int = 10_000,
        tol: float | None = None,
        mode: str = "cd",
        enet_tol: float = 1e-4,
        eps: float = float(np.finfo(float).eps),
        verbose: Any = False,
    ) -> None:
        self._keep(locals())

    def fit(self, X: Any, y: Any = None) -> Any:
        """Fit on X's device, and return self. y has no effect."""
        alpha = checks.number("alpha", self.alpha)
        max_iter = checks.count("max_iter", self.max_iter)
        tol = None if self.tol is None else checks.number("tol", self.tol)
        X = self._read(X, reset=True)
        like = samples.entries(X)
        with arrays.on_device(like), arrays.quiet():
            xp = arrays.namespace(like)
            location, S = self._moments(X)
            # In units of the deviations, no entry overflows and the identity is a good guess.
            deviations = xp.sqrt(xp.linalg.diagonal(S))
            units = deviations[:, None] * deviations
            S = S / units
            fit, costs = solve(S, alpha / units, tol, max_iter) if alpha else inverted(S)
            parts = location, fit.x / units, factors.log_determinant(fit.x)[1]() * units
            dtype = like.dtype if survives_rounding(fit.x, S, like) else S.dtype
            self.location_, self.precision_, self.covariance_ = (xp.astype(a, dtype) for a in parts)
            constant = 2 * (float(xp.sum(xp.log(deviations))) + X.shape[1] * LOG_2PI)
        self.costs_ = [(value + constant, gap) for value, gap in costs]
        self.n_iter_, self.dual_gap_ = fit.n_iter, fit.gap
        report(type(self).__name__, [fit])
        return self

    def _read(self, X: Any, *, reset: bool) -> Array:
        X = read_features(self, X, reset=reset)
        if matrices.is_sparse(X._meta if blocks.is_dask(X) else X):
            raise TypeError(
                f"{type(self).__name__} needs a dense X, but got a sparse one; make it dense, or "
                "pass its covariance with covariance='precomputed'."
            )
        return X

    def _moments(self, X: Array) -> tuple[Array, Array]:
        """The mean, and a covariance whose diagonal is positive.

        They are in float64 if the device has it, since correlated columns exhaust float32.
        """
        xp, (rows, features) = arrays.namespace(samples.entries(X)), X.shape
        is_centred = checks.flag("assume_centered", self.assume_centered)
        first = blocks.local(X[0, :])
        first = arrays.widened(first) if arrays.has_float64(first) else first
        location = xp.zeros_like(first)
        if self.covariance is not None:
            checks.choice("covariance, unless it is None,", self.covariance, ["precomputed"])
            if rows != features:
                raise ValueError(
                    f"X has shape {tuple(X.shape)}; if it is precomputed, it must be square."
                )
            if blocks.is_dask(X):
                raise TypeError("X is a precomputed covariance in Dask's blocks; pass X.compute().")
            S = xp.astype(X, first.dtype)
        elif rows < 2:
            raise ValueError("X has 1 sample; a covariance needs at least 2.")
        else:
            matrix = widest(X)
            if not is_centred:  # measured from the first row, the mean of a constant is exact
                location = first + xp.sum(_by_rows(X, _sum_from, first), axis=0) / rows
            S = matrix.gram(None, location, False)[0] / rows
        checks.finite("The covariance of X", S)
        if (flat := np.flatnonzero(arrays.to_host(xp.linalg.diagonal(S)) <= 0)).size:
            names = getattr(self, "feature_names_in_", np.arange(features))[flat].tolist()
            raise ValueError(
                f"The columns {names} of X have no variance, so their precision is infinite; "
                "remove them."
            )
        return location, factors.symmetric_part(S)

    def get_precision(self) -> Array:
        """`precision_`."""
        check_is_fitted(self)
        return self.precision_

    def score(self, X_test: Any, y: Any = None) -> float:
        """The mean log-likelihood of the rows, under the fitted normal distribution."""
        distances, P = self.mahalanobis(X_test), self.precision_
        with arrays.on_device(P):
            logarithm = factors.log_determinant(P)[0]
        with arrays.on_device(distances):
            mean = float(arrays.namespace(distances).mean(distances))
        return 0.5 * (logarithm - mean - P.shape[0] * LOG_2PI)

    def mahalanobis(self, X: Any) -> Array:
        """The squared Mahalanobis distance of each row from `location_`, on X's device."""
        check_is_fitted(self)
        X = self._read(X, reset=False)
        like = samples.entries(X)
        with arrays.on_device(like):
            fitted = (brought(part, like) for part in (self.location_, self.precision_))
            return _by_rows(X, _distances, *fitted)

    def error_norm(
        self, comp_cov: Any, norm: str = "frobenius", scaling: bool = True, squared: bool = True
    ) -> float:
        """The "frobenius" or "spectral" norm of `comp_cov` − `covariance_`.

        With `scaling`, its square is divided by the number of features.
        """
        check_is_fitted(self)
        order = "fro" if checks.choice("norm", norm, ["frobenius", "spectral"]) != "spectral" else 2
        own = self.covariance_
        with arrays.on_device(own):
            error = brought(checks.as_floating("comp_cov", comp_cov), own) - own
            square = float(arrays.namespace(own).linalg.matrix_norm(error, ord=order)) ** 2
        square /= own.shape[0] if scaling else 1
        return square if squared else math.sqrt(square)


def _by_rows(X: Any, function: Callable[..., Array], *shared: Array) -> Array:
    """`function(*shared, X)`; or for Dask, the results for its blocks, one below another."""
    return blocks.by_rows(X, function, *shared) if blocks.is_dask(X) else function(*shared, X)


def _sum_from(first: Array, X: Array) -> Array:
    xp = arrays.namespace(X)
    return xp.sum(X - xp.astype(first, X.dtype), axis=0, dtype=first.dtype, keepdims=True)


def _distances(location: Array, P: Array, X: Array) -> Array:
    checks.finite("X", X)
    xp, centred = arrays.namespace(X), X - location
    return xp.sum((centred @ xp.astype(P, centred.dtype, copy=False)) * centred, axis=1)
