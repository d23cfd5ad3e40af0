"""The one loop along a path, its grids, and the search over folds around it."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from itertools import chain, product
from typing import Any, NamedTuple

import numpy as np

from .._backend import arrays, matrices
from .._backend.arrays import Array
from .._backend.libraries import blocks
from .._inputs import checks
from .._methods.active_set.method import SMALL
from ._fit import Fit, Model, Options, logistic, path_logistic
from ._folds import Fold, shared_out, workers
from ._input import Data, on_host
from ._multiples import Multiples
from ._penalties import Family, ratio

LEAST_ALPHA = 1e-15  # the whole grid, if 0 is the solution at every strength
# As timed, in multiplications: a row's exponentials, and a Newton step up to which a batch that
# starts cold beats the overhead of a path.
COST_OF_ROW, MOST_COST = 600, 5e5


def top(model: Model, family: Family | Multiples) -> tuple[float, Fit]:
    """The least alpha at which every penalized coefficient is 0, and the solution from there up."""
    fit = Fit(model.start(), 0, 0.0)
    if isinstance(family, Multiples):  # of which no strength is known in advance to give 0
        return math.inf, fit
    if family.has_free:
        fit = model.solve(family.at(math.inf), fit.x)
    gradient = arrays.to_host(model.split(model.loss.grad(fit.x))[0])
    return family.threshold(gradient) / model.unit, fit


def follow(
    model: Model,
    family: Family | Multiples,
    alphas: np.ndarray,
    bar: Any,
    start: Array | None = None,
) -> list[Fit]:
    """A fit for each alpha. They are found from the largest down, each from those before it."""
    highest, null = top(model, family)
    fits, order = [null] * len(alphas), np.argsort(-alphas, kind="stable")
    order = order[alphas[order] < highest]
    bar.update(len(alphas) - len(order))
    x, strength = (null.x, highest * model.unit) if start is None else (start, math.inf)
    found = model.follow(family.at, alphas[order] * model.unit, x, strength)
    for k, fit in zip(order.tolist(), found, strict=True):
        fits[k] = fit
        bar.update()
    return fits


def stacked(fits: Sequence[Fit]) -> Array:
    """The solutions, along a new last axis."""
    with arrays.on_device(fits[0].x):
        xp = arrays.namespace(fits[0].x)
        return xp.moveaxis(xp.stack([fit.x for fit in fits]), 0, -1)


class Found(NamedTuple):
    scores: np.ndarray  # by fold, family and alpha
    fits: list[Fit]  # in the same order, without their solutions
    paths: list[list[Array]]  # by fold and family; for logistic regression, which publishes them


def search(
    make_model: Callable[[Data, Options], Model],
    data: Data,
    options: Options,
    folds: Sequence[Fold],
    families: Sequence[Any],
    grids: Sequence[np.ndarray],
    score: Callable[[Model, Array, Data], np.ndarray],
    bar: Any,
    n_jobs: Any,
    tests: Data | None = None,
) -> Found:
    """Follow and score each family's path on each fold. `tests` is `data` as weighted to score."""
    is_logistic = make_model is path_logistic
    together = _in_one_batch(data, options, folds, families, grids) if is_logistic else None

    def on_fold(task: tuple[int, Sequence[int]], bar: Any) -> list[tuple[Any, list[Fit], Any]]:
        i, some = task
        training, held_out = data.to_fit(folds[i][0]), (tests or data).rows(folds[i][1])
        if not (training.total and held_out.total):
            raise ValueError(f"sample_weight is zero on all of one side of cv's fold {i}.")
        model, results = make_model(training, options), []
        for j in some:
            if together is None:
                fits = follow(model, families[j], grids[j], bar)
            else:
                fits = together[j][i * len(grids[j]) : (i + 1) * len(grids[j])]
                bar.update(len(fits))
            path = stacked(fits)
            with arrays.on_device(path):
                scores = score(model, path, held_out)
            fits = [fit._replace(x=None) for fit in fits]
            results.append((scores, fits, path if is_logistic else None))
        return results

    # The families of a fold share its model, unless that would leave workers idle.
    every = range(len(families))
    parts = [[j] for j in every] if workers(data, n_jobs) > len(folds) else [list(every)]
    tasks = list(product(range(len(folds)), parts))
    scores, fits, paths = zip(*chain(*shared_out(on_fold, tasks, data, n_jobs, bar)), strict=True)
    return Found(
        np.reshape(scores, (len(folds), len(grids), -1)),
        list(chain(*fits)),
        [list(paths[k : k + len(grids)]) for k in range(0, len(paths), len(grids))],
    )


def _in_one_batch(
    data: Data,
    options: Options,
    folds: Sequence[Fold],
    families: Sequence[Family],
    grids: Sequence[np.ndarray],
) -> list[list[Fit]] | None:
    """Each family's fits, by fold and then by alpha; None where paths are quicker.

    A fold is a weight for each row. Least squares gains nothing, since its paths share factors.
    """
    (rows, features), X = data.X.shape, data.X
    is_small = features < SMALL and rows * (features**2 + COST_OF_ROW) <= MOST_COST
    is_dense = arrays.is_array(X) and not (blocks.is_dask(X) or matrices.is_sparse(X))
    if len(data.classes) != 2 or not (is_small and is_dense):
        return None
    times = np.stack([np.bincount(train, minlength=rows) for train, _ in folds], axis=1)
    with arrays.on_device(data.y):
        weights = arrays.from_host(np.repeat(times, len(grids[0]), axis=1), data.y)
        weights = weights if data.weights is None else weights * data.weights[:, None]
        start = logistic(data, options).start()[:, None]
        start = arrays.namespace(start).broadcast_to(start, (start.shape[0], weights.shape[1]))
    model = logistic(data._replace(weights=weights), options)
    strengths = (np.tile(grid, len(folds)) for grid in grids)
    pairs = zip(families, strengths, strict=True)
    return [model.solve_each(family.for_columns(each), start) for family, each in pairs]


def alpha_grid(model: Model, family: Family, alphas: Any, n_alphas: Any, eps: Any) -> np.ndarray:
    """Falling strengths: those given, or a number of them from the top of the path."""
    if alphas is not None and np.ndim(alphas := on_host(alphas)) > 0:
        return falling(alphas)
    count = checks.count("alphas", 100 if alphas is None else alphas, 1)
    count = count if n_alphas is None else checks.count("n_alphas", n_alphas, 1)
    return from_the_top(model, family, count, eps, "alphas")


def falling(alphas: Any) -> np.ndarray:
    """The strengths that the caller listed, from the largest down."""
    return np.sort(_listed("alphas", alphas))[::-1].copy()


def from_the_top(model: Model, family: Family, count: int, eps: Any, name: str) -> np.ndarray:
    eps = ratio("eps", checks.number("eps", eps, strict=True))
    if family.l1_ratio == 0:
        raise ValueError(f"With l1_ratio=0 the path has no top to start from; list the {name}.")
    highest = top(model, family)[0]
    return highest * np.geomspace(1, eps, count) if highest else np.full(count, LEAST_ALPHA)


def c_grid(Cs: Any) -> np.ndarray:
    if np.ndim(Cs := on_host(Cs)) == 0:
        return np.logspace(-4, 4, checks.count("Cs", Cs, 1))
    return _listed("Cs", Cs, strict=True, infinite=True)


def _listed(name: str, values: Any, **bounds: bool) -> np.ndarray:
    values = np.array(checks.parameter(name, values, 0.0, **bounds), float)
    if values.ndim != 1 or not values.size:
        raise ValueError(f"{name} must be a count or a list of values; got shape {values.shape}.")
    return values
