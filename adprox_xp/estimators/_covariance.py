"""Solving a graphical Lasso, for a matrix S of correlations.

Its dual asks for the covariance W of the largest determinant within `strengths` of S. Projected
gradient steps on W are several times fewer than steps on the precision, which begin by running
into the wall of the cone. `minimize` takes over if rounding or conditioning defeats them.
"""

from __future__ import annotations

import math
from collections import deque
from collections.abc import Callable, Iterator
from itertools import islice
from typing import NamedTuple

from .. import losses, prox
from .._backend import arrays
from .._backend.arrays import Array, clamp
from .._backend.primitives.factors import log_determinant
from .._run.api import minimize
from .._run.driver import unwarned
from ._fit import Fit, failure_of, usual_tol

MEMORY = 5  # a step must beat the worst of so many, since Barzilai and Borwein's do not all gain
MOST_HALVINGS = 30  # of a step, beyond which only rounding can be refusing it
MOST_STEPS = 500  # on the dual. It takes 20 to 100, unless S is close to singular
ROUNDING = 4  # of a correlation, in units of eps
ADVICE = "If the covariance is nearly singular, raise alpha or standardize the columns."

Costs = list[tuple[float, float]]  # the objective and the gap, each time that they were measured


class _Dual(NamedTuple):
    W: Array
    inverse: Array
    value: float


def solve(S: Array, strengths: Array, tol: float | None, max_iter: int) -> tuple[Fit, Costs]:
    """To a gap of tol for each feature, which unlike the objective has no units."""
    xp, identity = arrays.namespace(S), arrays.identity(S)
    strengths = xp.where(identity > 0, xp.zeros_like(S), strengths)
    lower, upper, goal = S - strengths, S + strengths, usual_tol(tol, S) * S.shape[0]
    start, steps, due, before = identity, 0, 0.0, -math.inf
    costs: Costs = []
    for steps, dual in enumerate(islice(_ascent(S, lower, upper), min(max_iter, MOST_STEPS)), 1):
        # The gap costs a factorization, so it waits until it may have closed.
        gain, before = dual.value - before, dual.value
        if gain and (gain > goal or steps < due):
            continue
        is_kept = xp.where(dual.inverse > 0, upper == dual.W, lower == dual.W)
        P = xp.where(is_kept, dual.inverse, xp.zeros_like(S))
        value = float(xp.sum(S * P + strengths * abs(P))) - log_determinant(P)[0]
        if value < math.inf:
            start, gap = P, max(value - dual.value, 0.0)
            costs.append((value, gap))
            if gap <= goal:
                return Fit(P, steps, gap), costs
            # A step seldom more than halves the gap.
            due = steps + (math.log2(gap / goal) if goal else 0)
    with unwarned():
        f, g = losses.GaussianLikelihood(S), prox.L1(strengths)
        result = minimize(f, start, g, tol=tol, max_iter=max_iter - steps)
    gap = math.nan if result.gap is None else result.gap
    costs.append((math.nan if result.fun is None else result.fun, gap))
    failure = failure_of(result, tol)
    return Fit(result.x, steps + result.nit, gap, failure and f"{failure} {ADVICE}"), costs


def survives_rounding(P: Array, S: Array, like: Array) -> bool:
    """To the precision of `like`. The objective changes by about the square of what tr(SP) may."""
    xp = arrays.namespace(S)
    change = float(xp.finfo(like.dtype).eps) * float(xp.sum(abs(S * P)))
    return change * change <= usual_tol(None, like) * S.shape[0]


def inverted(S: Array) -> tuple[Fit, Costs]:
    """The solution with no penalty."""
    (logarithm, invert), xp = log_determinant(S), arrays.namespace(S)
    rounding = ROUNDING * S.shape[0] * float(xp.finfo(S.dtype).eps)
    if logarithm == -math.inf or not float(xp.max(inverse := invert())) * rounding < 1:
        raise ValueError(
            "The covariance of X is singular in this precision, so with alpha=0 it has no inverse; "
            "give a positive alpha."
        )
    return Fit(inverse, 0, 0.0), [(S.shape[0] + logarithm, 0.0)]


def _start(S: Array, lower: Array, upper: Array) -> tuple[Array, float, Callable[[], Array]]:
    """The nearest point to the identity; or one on the line to it, which is surely definite."""
    xp, identity = arrays.namespace(S), arrays.identity(S)
    nearest = clamp(identity, lower, upper)
    is_reached = (nearest == identity) | (identity > 0)
    share = xp.min(xp.where(is_reached, 1.0, (nearest - S) / (identity - S)))
    on_line = clamp(S + share * (identity - S), lower, upper)
    return max(((W, *log_determinant(W)) for W in (nearest, on_line)), key=lambda each: each[1])


def _ascent(S: Array, lower: Array, upper: Array) -> Iterator[_Dual]:
    """The start, and the point after each step. Where no step gains, the last comes twice."""
    xp, (W, logarithm, invert) = arrays.namespace(S), _start(S, lower, upper)
    if logarithm == -math.inf:
        return
    P, step, recent = invert(), 1.0, deque([logarithm], MEMORY)
    metric = _metric(P)
    for k in range(MOST_STEPS):
        yield (dual := _Dual(W, P, logarithm + S.shape[0]))
        direction = P / metric
        for _ in range(MOST_HALVINGS):
            moved = clamp(W + step * direction, lower, upper)
            logarithm, invert = log_determinant(moved)
            if logarithm >= min(recent):
                break
            step /= 2
        else:
            break
        recent.append(logarithm)
        inverse = invert()
        move, change, W, P = moved - W, P - inverse, moved, inverse
        metric = _metric(P)
        one, other = (move, move * metric) if k % 2 == 0 else (change, change / metric)
        # An inner product would wake the threads of NumPy's BLAS, which then hinder SciPy's.
        bend, square = arrays.read([xp.sum(move * change), xp.sum(one * other)])
        if not (bend > 0 and square > 0):
            break
        step = square / bend if k % 2 == 0 else bend / square
    yield dual


def _metric(P: Array) -> Array:
    """About the diagonal of the dual's Hessian."""
    diagonal = arrays.namespace(P).linalg.diagonal(P)
    return diagonal[:, None] * diagonal
