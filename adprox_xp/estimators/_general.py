"""Any model loss with any penalty."""

from __future__ import annotations

from typing import Any

import numpy as np
from sklearn.metrics import accuracy_score, r2_score
from sklearn.utils import ClassifierTags, RegressorTags
from sklearn.utils.metaestimators import available_if

from .. import losses, prox
from .._backend.arrays import Array
from .._inputs import checks
from ..losses._base import Loss
from ..losses._linear import LinearModel
from ..prox._function import as_penalty
from ._base import LinearEstimator, decisions, exp, host_score, labels, log_probabilities
from ._fit import Model, Options, report
from ._input import read, with_class_weights

BINARY = (losses.Logistic, losses.SquaredHinge)
CLASSIFYING = (*BINARY, losses.Multinomial)
PROBABILISTIC = (losses.Logistic, losses.Multinomial)
LOG_LINKED = (losses.Poisson, losses.Gamma)


def _with_loss(kinds: tuple[type, ...]) -> Any:
    return available_if(lambda self: issubclass(self._kind(), kinds))


class GeneralizedLinearModel(LinearEstimator):
    """Minimize loss(XW + b)/n + penalty(W), where n is the sum of the weights.

    It is a classifier if the loss is `Logistic`, `SquaredHinge` or `Multinomial`, and a regressor
    otherwise. With `Poisson` or `Gamma` it predicts the mean, exp(XW + b).

    Args:
        loss: A model of `adprox_xp.losses`, as a class; or a function that builds one from
            `(X, y, weights=, intercept=)`, such as `functools.partial(losses.Huber, delta=2)`.
        penalty: Any g of `minimize`. It acts on W, which is `coef_.T`.
        class_weight: For a classifier, a dict from labels to weights, or "balanced".

    The rest is as in `ElasticNet`.

    >>> model = GeneralizedLinearModel(losses.Poisson, prox.L1(1e-9)).fit([[0], [1]], [1, 3])
    >>> model.predict([[2]]).round(4)
    array([9.])
    """

    def __init__(
        self,
        loss: Any = losses.LeastSquares,
        penalty: Any = None,
        *,
        class_weight: Any = None,
        fit_intercept: bool = True,
        max_iter: int = 10_000,
        tol: float | None = None,
        warm_start: bool = False,
        progress: bool = False,
    ) -> None:
        self._keep(locals())

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Any:
        """Fit on X's device, and return self."""
        kind = self._checked_kind()
        classifies = issubclass(kind, CLASSIFYING)
        data = read(self, X, y, sample_weight, labels=classifies, multi_output=not classifies)
        outputs = tuple(data.y.shape[1:])
        if classifies:
            data, count = with_class_weights(data, self.class_weight), len(data.classes)
            outputs = () if issubclass(kind, BINARY) else (count,)
            if count > 2 and not outputs:
                raise ValueError(
                    f"Only binary classification is supported by the loss {kind.__name__}, but y "
                    f"has {count} classes; use losses.Multinomial."
                )
        elif self.class_weight is not None:
            raise ValueError(f"class_weight needs a loss for classes; got {kind.__name__}.")
        model = Model(self.loss, data, Options.of(self), outputs, data.total)
        g = self.penalty
        g = None if g is None else prox.Scale(as_penalty("penalty", g), model.unit)
        fit = model.solve(g, self._start(model), self.progress)
        self._store(model, fit.x, as_matrix=classifies)
        self.n_iter_, self.dual_gap_ = fit.n_iter, fit.gap
        self.__dict__.pop("classes_", None)
        if classifies:
            self.classes_ = data.classes
        report(type(self).__name__, [fit])
        return self

    def predict(self, X: Any) -> Array:
        """The likeliest labels, or the predicted targets."""
        z, kind = self._linear(X), self._kind()
        if issubclass(kind, CLASSIFYING):
            return labels(decisions(z), self.classes_)
        return exp(z) if issubclass(kind, LOG_LINKED) else z

    @_with_loss(CLASSIFYING)
    def decision_function(self, X: Any) -> Array:
        """A score for each class; with two classes, one in favour of the second."""
        return decisions(self._linear(X))

    @_with_loss(PROBABILISTIC)
    def predict_log_proba(self, X: Any) -> Array:
        """The logarithm of `predict_proba`, without its underflow."""
        return log_probabilities(self.decision_function(X))

    @_with_loss(PROBABILISTIC)
    def predict_proba(self, X: Any) -> Array:
        """The probability of each class, in the order of `classes_`."""
        return exp(self.predict_log_proba(X))

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """A classifier's accuracy, or a regressor's R²."""
        metric = accuracy_score if issubclass(self._kind(), CLASSIFYING) else r2_score
        return host_score(metric, y, self.predict(X), sample_weight)

    def _checked_kind(self) -> type:
        """The class of the model. A factory is tried on one sample, to see what it builds."""
        if isinstance(self.loss, type) and issubclass(self.loss, LinearModel):
            return self.loss
        message = (
            "loss must be a model's class, such as losses.Huber, or a function that builds a "
            f"model from (X, y, weights=, intercept=); got {checks.describe(self.loss)}."
        )
        if isinstance(self.loss, Loss):
            raise TypeError(message)
        try:
            built = self.loss(np.ones((1, 1)), np.ones(1), weights=None, intercept=True)
        except TypeError as error:
            raise TypeError(message) from error
        models = [t for t in getattr(built, "terms", [built]) if isinstance(t, LinearModel)]
        if not models:
            raise TypeError(message)
        return type(models[0])

    def _kind(self) -> type:
        """Tags are read before `fit`, which is where a bad loss must be refused."""
        try:
            return self._checked_kind()
        except (TypeError, ValueError):
            return LinearModel

    def __sklearn_tags__(self) -> Any:
        tags, kind = super().__sklearn_tags__(), self._kind()
        tags.target_tags.required = True
        if issubclass(kind, CLASSIFYING):
            tags.estimator_type = "classifier"
            tags.classifier_tags = ClassifierTags(multi_class=not issubclass(kind, BINARY))
        else:
            tags.estimator_type, tags.regressor_tags = "regressor", RegressorTags()
            tags.target_tags.multi_output = True
            tags.target_tags.positive_only = issubclass(kind, LOG_LINKED)
        return tags
