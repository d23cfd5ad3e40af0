"""Solving a quantile regression: on a growing set of columns, or else by `minimize`."""

from __future__ import annotations

import itertools
import math

import numpy as np

from .. import prox
from .._backend import arrays
from .._backend.arrays import Array
from .._backend.primitives import indexing
from .._result import Status
from .._run.api import minimize
from .._run.driver import unwarned
from .._run.messages import MESSAGES
from . import _interior
from ._fit import Fit, failure_of, usual_tol
from ._interior import Pinball

FIRST_COLUMNS = 64  # up to about so many, a step's time is not in its factorization
MOST_COLUMNS = 4_000  # whose Gram matrix takes 128 MB, and a second to factor
MOST_STEPS = 100  # on one set. It takes 10 to 40, unless rounding keeps it from ending
NEAR = 0.8  # a column that pulls with this share of the strength may soon be needed
DROPPING_ROUNDS = 8  # after which a set only grows, so that the rounds must end


def solve(problem: Pinball, tol: float | None, max_iter: int) -> Fit:
    """x ends with the intercept, which is 0 if there is none."""
    y, xp = problem.y, arrays.namespace(problem.y)
    level = xp.zeros_like(y[:1])
    if problem.intercept:
        level = level + _quantile(y, problem.weights, problem.quantile)
    problem = problem._replace(y=y - level)
    x = xp.zeros(problem.X.shape[1] + 1, dtype=y.dtype, device=arrays.device(y))
    fit = Fit(x, 0, 0.0)
    if not arrays.holds(problem.y == 0):
        fit = _on_working_sets(problem, x, tol, max_iter)
    if fit.failure and fit.n_iter < max_iter:
        fit = _by_splitting(problem, fit, tol, max_iter)
    return fit._replace(x=xp.concat([fit.x[:-1], fit.x[-1:] + level]))


def _quantile(values: Array, weights: Array, share: float) -> Array:
    xp = arrays.namespace(values)
    order = xp.argsort(values, stable=False)
    totals = xp.cumulative_sum(xp.take(weights, order))
    return xp.min(xp.where(totals >= share * totals[-1], xp.take(values, order), math.inf))


def _on_working_sets(problem: Pinball, x: Array, tol: float | None, max_iter: int) -> Fit:
    """The dual point of a set certifies the whole, once no other column pulls too hard."""
    X, y, weights, quantile, strengths, *_ = problem
    xp, (rows, features) = arrays.namespace(y), X.shape
    tol = usual_tol(tol, y)
    # A few wild targets can make up most of the objective, and yet have no say in the solution.
    yardstick = rows * float(_quantile(abs(y), weights, 0.5)) or math.inf
    fit, chosen = Fit(x, 0, math.nan, MESSAGES[Status.MAX_ITER]), np.arange(features)
    if strengths is not None and features > 2 * FIRST_COLUMNS:
        slopes = weights * (quantile - xp.astype(y < 0, y.dtype))
        slopes = slopes - weights * (xp.mean(slopes) * float(problem.intercept))
        chosen = np.sort(np.argsort(-_pulls(problem, slopes))[:FIRST_COLUMNS])

    def is_outgrown(slopes: Array) -> bool:
        if len(chosen) == features:
            return False
        return bool(np.delete(_pulls(problem, slopes), chosen).max() > 1)

    before = None
    for round_ in itertools.count():
        if len(chosen) > MOST_COLUMNS or X.costs().hessian == math.inf:
            break
        index, steps = arrays.placed(chosen, y), min(MOST_STEPS, max_iter - fit.n_iter)
        part = problem
        if len(chosen) < features:
            part = problem._replace(X=X.columns(index), strengths=xp.take(strengths, index))
        found = _interior.solve(part, tol, yardstick, steps, is_outgrown, before)
        x = xp.concat([indexing.scatter_rows(found.w, index, features), xp.reshape(found.b, (1,))])
        fit = fit._replace(x=x, n_iter=fit.n_iter + found.steps)
        if not is_outgrown(found.slopes):
            return fit._replace(gap=found.gap, failure=None) if found.is_certified else fit
        if fit.n_iter == max_iter:
            break
        pulls = _pulls(problem, found.slopes)
        places = np.full(features, -1)
        places[chosen] = np.arange(len(chosen))
        chosen = _next_set(chosen, pulls, may_drop=round_ < DROPPING_ROUNDS)
        before = found, arrays.placed(places[chosen], y)
    return fit


def _next_set(chosen: np.ndarray, pulls: np.ndarray, *, may_drop: bool) -> np.ndarray:
    """`pulls` is over 1 for the columns that are missing, and 1 for those that are in use."""
    outside = np.delete(np.arange(len(pulls)), chosen)
    outside = outside[np.argsort(-pulls[outside])]
    count = min(np.count_nonzero(pulls[outside] > NEAR), max(len(chosen), FIRST_COLUMNS))
    return np.union1d(chosen[pulls[chosen] > NEAR] if may_drop else chosen, outside[:count])


def _pulls(problem: Pinball, slopes: Array) -> np.ndarray:
    """Of each column, over its strength."""
    return np.abs(arrays.to_host(problem.X.adjoint(slopes) / problem.strengths))


def _by_splitting(problem: Pinball, before: Fit, tol: float | None, max_iter: int) -> Fit:
    """With the loss as a third term, which needs only products with X."""
    X, y, weights, quantile, strengths, intercept, _ = problem
    xp, x = arrays.namespace(y), before.x
    spreads, means = X.spreads(weights, intercept)
    means = xp.zeros_like(spreads) if means is None else means
    # In the variables of `minimize`, the columns are centred and have one length.
    lengths = xp.sqrt(xp.where(spreads > 0, spreads, xp.ones_like(spreads)))
    unit = float(intercept) / X.shape[0] ** 0.5

    def original(v: Array) -> tuple[Array, Array]:
        w = v[:-1] / lengths
        return w, unit * v[-1:] - means @ w

    def apply(v: Array) -> Array:
        w, b = original(v)
        return X.apply(w) + b

    def adjoint(u: Array) -> Array:
        total = xp.sum(u, keepdims=True)
        return xp.concat([(X.adjoint(u) - means * total) / lengths, unit * total])

    start = xp.concat([x[:-1] * lengths, (x[-1:] + means @ x[:-1]) * (unit * X.shape[0])])
    strengths = 0.0 if strengths is None else strengths
    g = prox.L1(xp.concat([strengths / lengths, xp.zeros_like(y[:1])]))
    h = prox.Translate(prox.AddLinear(prox.L1(0.5 * weights), (0.5 - quantile) * weights), y)
    with unwarned():
        left = max_iter - before.n_iter
        result = minimize(None, start, g, h=h, K=(apply, adjoint), tol=tol, max_iter=left)
    x, n_iter = xp.concat(original(result.x)), before.n_iter + result.nit
    return Fit(x, n_iter, math.nan, failure_of(result, tol))
