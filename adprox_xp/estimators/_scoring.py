"""Scoring the points of a path with scikit-learn's scorers, and choosing by the scores."""

from __future__ import annotations

import copy
import inspect
import warnings
from typing import Any

import numpy as np

from .._backend import arrays
from .._backend.arrays import Array
from ._fit import Model
from ._input import Data, SomeRows, on_host


class OnHost:
    """Makes a fitted model's answers come to the host, where scikit-learn's scorers work."""

    def _linear(self, X: Any) -> Array:
        linear = super()._linear  # type: ignore[misc]
        if isinstance(X, SomeRows):
            return arrays.to_host(linear(X.X))[X.rows]
        return arrays.to_host(linear(X))


def by_scorer(
    scorer: Any, scoring: Any, blank: Any, model: Model, path: Array, test: Data
) -> np.ndarray:
    """The score of each point of the path. `blank` is an `OnHost` estimator to stand for them."""
    truth = arrays.to_host(test.y)
    if test.classes is not None:
        truth, scorer = test.classes[truth.astype(int)], _told_the_classes(scorer, test.classes)
    weights = {} if test.weights is None else {"sample_weight": on_host(test.weights)}
    if weights and not getattr(scorer, "_accept_sample_weight", lambda: True)():
        warnings.warn(f"The scorer {scorer} takes no sample_weight, so it gets none.", stacklevel=2)
        weights = {}
    is_looked_at = isinstance(test.X, SomeRows) and callable(scoring)
    X, scores = test.X.copied() if is_looked_at else test.X, []
    for k in range(path.shape[-1]):
        point = copy.copy(blank)
        point._store(model, path[..., k], as_matrix=test.classes is not None)
        if test.classes is not None:
            point.classes_ = test.classes
        scores.append(scorer(point, X, truth, **weights))
    return np.array(scores, float)


def _told_the_classes(scorer: Any, classes: np.ndarray) -> Any:
    """A fold may lack a rare class, and a metric would take those that it sees for all."""
    if not (hasattr(scorer, "_score_func") and hasattr(scorer, "_kwargs")):
        return scorer
    accepted = inspect.signature(scorer._score_func).parameters
    if "labels" not in accepted:
        return scorer
    told = {"labels": classes}
    if len(classes) == 2 and "pos_label" in accepted:
        told["pos_label"] = classes[-1]
    scorer = copy.copy(scorer)
    scorer._kwargs = told | scorer._kwargs
    return scorer


def best(scores: np.ndarray) -> int:
    """The first column of the highest mean over the rows, which are folds.

    A NaN is worse than any number, so only the columns with the fewest of them compete. A fold
    that no column could be scored on thus leaves the choice to the others.
    """
    missing = np.isnan(scores).sum(axis=0)
    if missing.min() == len(scores):
        raise ValueError(
            "Every score of the search is NaN, so there is nothing to choose by; check that "
            "scoring is defined on the folds of cv, or use fewer folds."
        )
    rivals = np.flatnonzero(missing == missing.min())
    with arrays.quiet():
        totals = np.nansum(scores[:, rivals], axis=0)
    return int(rivals[np.argmax(np.where(np.isnan(totals), -np.inf, totals))])


def first_within_one_error(scores: np.ndarray) -> int:
    """The first column whose mean is within one standard error of the `best` column's."""
    top = best(scores)
    scores = scores[~np.isnan(scores[:, top])]
    if len(scores) < 2:
        raise ValueError(
            f"rule='1se' needs the scores of at least 2 folds; got {len(scores)}. Give cv more "
            "folds, or use rule='best'."
        )
    with arrays.quiet():
        means, error = scores.mean(axis=0), scores[:, top].std(ddof=1) / len(scores) ** 0.5
        is_near = means[:top] >= means[top] - error
    return int(np.argmax(np.append(is_near, True)))
