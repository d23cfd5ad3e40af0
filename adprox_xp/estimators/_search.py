"""The one loop along a path, its grids, and the folds around it."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from sklearn.model_selection import check_cv

from .._backend import arrays, matrices
from .._backend.arrays import Array
from .._backend.libraries import blocks
from .._backend.primitives import samples
from .._inputs import checks
from .._methods.active_set.method import SMALL
from ._fit import Fit, Model, Options, logistic
from ._input import Data, on_host
from ._penalties import Family, ratio

Fold = tuple[np.ndarray, np.ndarray]
LEAST_ALPHA = 1e-15  # the whole grid, if 0 is the solution at every strength
# As timed, in multiplications: a row's exponentials, and a Newton step up to which a batch that
# starts cold beats the overhead of a path.
COST_OF_ROW, MOST_COST = 600, 5e5


def top(model: Model, family: Family) -> tuple[float, Fit]:
    """The least alpha at which every penalized coefficient is 0, and the solution from there up."""
    fit = Fit(model.start(), 0, 0.0)
    if family.has_free:
        fit = model.solve(family.at(math.inf), fit.x)
    gradient = arrays.to_host(model.split(model.loss.grad(fit.x))[0])
    return family.threshold(gradient) / model.unit, fit


def follow(
    model: Model, family: Family, alphas: np.ndarray, bar: Any, start: Array | None = None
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
    paths: list[list[Array]]  # by fold and family; for classifiers only, which publish them


def search(
    make_model: Callable[[Data, Options], Model],
    data: Data,
    options: Options,
    folds: Sequence[Fold],
    families: Sequence[Family],
    grids: Sequence[np.ndarray],
    score: Callable[[Model, Array, Data], np.ndarray],
    bar: Any,
    tests: Data | None = None,
) -> Found:
    """Follow and score each family's path on each fold. `tests` is `data` as weighted to score."""
    found = Found(np.empty((len(folds), len(grids), len(grids[0]))), [], [])
    together = _in_one_batch(data, options, folds, families, grids)
    for i, (train, test) in enumerate(folds):
        training, held_out = data.to_fit(train), (tests or data).rows(test)
        if not (training.total and held_out.total):
            raise ValueError(f"sample_weight is zero on all of one side of cv's fold {i}.")
        model = make_model(training, options)
        found.paths.append([])
        for j, (family, grid) in enumerate(zip(families, grids, strict=True)):
            if together is None:
                fits = follow(model, family, grid, bar)
            else:
                fits = together[j][i * len(grid) : (i + 1) * len(grid)]
                bar.update(len(grid))
            path = stacked(fits)
            with arrays.on_device(path):
                found.scores[i, j] = score(model, path, held_out)
            found.fits.extend(fit._replace(x=None) for fit in fits)
            if data.classes is not None:
                found.paths[i].append(path)
        del model, training, held_out  # before the next fold's are made
    return found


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
    if data.classes is None or len(data.classes) != 2 or not (is_small and is_dense):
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


def folds_of(cv: Any, data: Data, groups: Any) -> list[Fold]:
    """Row indices on the host. A splitter sees X itself only if X is there too."""
    y, rows = arrays.to_host(data.y), np.arange(data.X.shape[0])
    y = y if data.classes is None else data.classes[y.astype(int)]
    splitter = check_cv(cv, y, classifier=data.classes is not None)
    X = rows[:, None] if samples.is_on_device(data.X) else data.X
    pairs = splitter.split(X, y) if groups is None else splitter.split(X, y, on_host(groups))
    folds = [(rows[on_host(train)], rows[on_host(test)]) for train, test in pairs]
    if not folds or not all(len(side) for fold in folds for side in fold):
        raise ValueError("cv must give at least one fold, each with rows to fit and to test.")
    return folds


def alpha_grid(model: Model, family: Family, alphas: Any, n_alphas: Any, eps: Any) -> np.ndarray:
    """Falling strengths: those given, or a number of them from the top of the path."""
    if alphas is not None and np.ndim(alphas := on_host(alphas)) > 0:
        return np.sort(_listed("alphas", alphas))[::-1].copy()
    count = checks.count("alphas", 100 if alphas is None else alphas, 1)
    count = count if n_alphas is None else checks.count("n_alphas", n_alphas, 1)
    return from_the_top(model, family, count, eps, "alphas")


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
