"""What the estimators share: warm starts, fitted attributes and predictions."""

from __future__ import annotations

from functools import cache
from typing import Any, cast

import numpy as np
from scipy import sparse
from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin
from sklearn.metrics import accuracy_score, r2_score
from sklearn.utils.validation import check_is_fitted

from .._backend import arrays
from .._backend.arrays import Array
from .._backend.primitives import samples
from .._inputs import checks
from ._fit import Model, product
from ._input import on_host, read_features


@cache
def _parameter_names(kind: Any) -> list[str]:
    return kind._get_param_names()


class Estimator(BaseEstimator):
    def _keep(self, arguments: dict[str, Any]) -> None:
        """Store a constructor's arguments as they are, which is what `clone` expects."""
        for name in _parameter_names(cast(Any, type(self))):
            setattr(self, name, arguments[name])


class LinearEstimator(Estimator):
    coef_: Array
    intercept_: Any
    classes_: np.ndarray
    _dense_shape: tuple[int, ...] | None = None  # of a `coef_` that `sparsify` made a matrix of

    def sparsify(self) -> Any:
        """Store `coef_` as a SciPy matrix on the host, with a row for each output; return self."""
        check_is_fitted(self)
        if not sparse.issparse(self.coef_):
            self._dense_shape = np.shape(coef := arrays.to_host(self.coef_))
            self.coef_ = sparse.csr_matrix(np.atleast_2d(coef))
            self.intercept_ = arrays.as_number(arrays.to_host(self.intercept_))
        return self

    def densify(self) -> Any:
        """Undo `sparsify`, which gives a NumPy array; return self."""
        check_is_fitted(self)
        self.coef_ = self._dense_coef()
        return self

    def _dense_coef(self) -> Array:
        if not sparse.issparse(self.coef_):
            return self.coef_
        return self.coef_.toarray().reshape(self._dense_shape or self.coef_.shape)

    def _start(self, model: Model) -> Array:
        """x from the last fit if `warm_start`, or else for the best constant model."""
        if not (checks.flag("warm_start", self.warm_start) and hasattr(self, "coef_")):
            return model.start()
        return model.start(self._columns(), self.intercept_, "the coef_ kept by warm_start")

    def _columns(self) -> Array:
        """`coef_` with a row for each feature."""
        coef = checks.as_array("coef_", self._dense_coef())
        return coef if coef.ndim == 1 else coef.T

    def _store(self, model: Model, x: Array, *, as_matrix: bool = False) -> None:
        """Set `coef_` and `intercept_`, with a row for each output."""
        with arrays.on_device(x):
            coef, intercept = model.split(x[:, None] if as_matrix and x.ndim == 1 else x)
            self.coef_ = arrays.copy(coef if coef.ndim == 1 else coef.T)
            self.intercept_ = arrays.as_number(arrays.copy(intercept))

    def _linear(self, X: Any) -> Array:
        """X·w + b, where X is. Coefficients that are elsewhere are copied there."""
        check_is_fitted(self)
        X = read_features(self, X, reset=False)
        like, w, b = samples.entries(X), self._columns(), self.intercept_
        with arrays.on_device(like):
            if not arrays.is_beside(w, like):
                w, b = (arrays.from_host(arrays.to_host(part), like) for part in (w, b))
            return product(X, w) + b

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "coef_")

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags


class Regressor(RegressorMixin, LinearEstimator):
    def predict(self, X: Any) -> Array:
        """The predicted targets, on X's device."""
        return self._linear(X)

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """R² of the predictions."""
        return host_score(r2_score, y, self.predict(X), sample_weight)

    @property
    def sparse_coef_(self) -> Any:
        """`coef_` as a SciPy matrix on the host, with a row for each target."""
        return sparse.csr_matrix(np.atleast_2d(arrays.to_host(self._dense_coef())))


class Classifier(ClassifierMixin, LinearEstimator):
    def decision_function(self, X: Any) -> Array:
        """A score for each class; with two classes, the log odds of the second."""
        return decisions(self._linear(X))

    def predict(self, X: Any) -> Array:
        """The likeliest labels: on X's device if they are numbers, else in a NumPy array."""
        return labels(self.decision_function(X), self.classes_)

    def predict_log_proba(self, X: Any) -> Array:
        """The logarithm of `predict_proba`, without its underflow."""
        return log_probabilities(self.decision_function(X))

    def predict_proba(self, X: Any) -> Array:
        """The probability of each class, in the order of `classes_`."""
        return exp(self.predict_log_proba(X))

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """The accuracy of the predictions."""
        return host_score(accuracy_score, y, self.predict(X), sample_weight)


def brought(value: Array, like: Array) -> Array:
    """A fitted array on the device of `like`; and in its precision, if it has to be copied."""
    return value if arrays.is_beside(value, like) else arrays.from_host(arrays.to_host(value), like)


def host_score(metric: Any, y: Any, predicted: Array, sample_weight: Any) -> float:
    checks.unmasked("y", y)
    return float(metric(on_host(y), on_host(predicted), sample_weight=on_host(sample_weight)))


def exp(z: Array) -> Array:
    with arrays.on_device(z):
        return arrays.namespace(z).exp(z)


def decisions(z: Array) -> Array:
    """One score in place of one or two columns."""
    with arrays.on_device(z):
        return z[:, 0] if z.shape[1] == 1 else z[:, 1] - z[:, 0] if z.shape[1] == 2 else z


def labels(scores: Array, classes: np.ndarray) -> Array:
    xp = arrays.namespace(scores)
    with arrays.on_device(scores):
        both = xp.stack([xp.zeros_like(scores), scores], axis=1) if scores.ndim == 1 else scores
        index = xp.argmax(both, axis=1)
        if classes.dtype.kind not in "biuf":
            return classes[arrays.to_host(index)]
        return xp.take(arrays.uploaded(classes, index), index)


def log_probabilities(scores: Array) -> Array:
    xp = arrays.namespace(scores)
    with arrays.on_device(scores):
        if scores.ndim == 1:
            return -xp.logaddexp(
                xp.zeros_like(scores)[:, None], xp.stack([scores, -scores], axis=1)
            )
        scores = scores - xp.max(scores, axis=1, keepdims=True)
        return scores - xp.log(xp.sum(xp.exp(scores), axis=1, keepdims=True))
