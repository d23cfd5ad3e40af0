"""How near a three-term run is to a solution, and the endings that this proposes."""

from __future__ import annotations

import math
from typing import NamedTuple

from ..._backend.arrays import Flag, Scalar
from ..._backend.scalars import divide, maximum, minimum, positive_or, where
from ..._problem import Problem
from ..point import Point
from ..stopping import CONVERGED, FAR_FROM_START, RUNNING, STALLED, UNBOUNDED, Watch
from .balance import Plan

LAST_RESORT = 1e-3  # the share of a scale that counts where the solution has none of its own
RECORD = 0.9  # of the least error, for another to be progress
PATIENCE = 200  # iterations without any, plus a third of the run
NEAR_ROUNDING = 1e4  # times eps: above this error, a run is slow and not stalled
ABOVE_ROUNDING = 32.0  # times eps: what is asked of such a scale must be attainable
WORK_SHARE = 3.0  # from |⟨Kx, y⟩| and the work of ∇f to about the size of F


class Accuracy(NamedTuple):
    dual_residual: Scalar = math.inf
    error: Scalar = math.inf  # the least tol that the point meets
    x_peak: Scalar = 0.0  # the largest norms so far
    y_peak: Scalar = 0.0


class Duals(NamedTuple):
    """What an iteration measures on the side of y."""

    norm: Scalar
    residual: Scalar
    work: Scalar  # |⟨Kx, y⟩|
    is_still: Flag  # whether neither p nor y moved


def accuracy_at(
    problem: Problem, tol: Scalar, point: Point, y: Duals, plan: Plan, before: Accuracy
) -> Accuracy:
    assert problem.h is not None
    norm, curvature, norms = problem.h.norm, plan.curvature, point.norms
    x_peak, y_peak = maximum(before.x_peak, norms.x), maximum(before.y_peak, y.norm)
    tiny = maximum(LAST_RESORT, ABOVE_ROUNDING * problem.eps / positive_or(tol, 1.0))
    length = where(curvature > 0, divide(norms.grad, curvature), 0.0)
    length = where(x_peak > 0, minimum(positive_or(length, LAST_RESORT**2), x_peak), length)
    slopes, least = norms.grad + norm * y.norm, tiny * norm * y_peak
    slopes = where(slopes <= tol * least, maximum(slopes, least), slopes)  # the dual solution is 0
    slopes = maximum(slopes, tiny * curvature * norms.x)
    # If x* is 0, the length of a step is the only one there is.
    extent = norm * maximum(norms.x, tiny * maximum(length, point.step * slopes))
    # The dual residual times ‖y‖ is about what it adds to the objective.
    energy = WORK_SHARE * (y.work + norms.grad * length)
    allowed = maximum(minimum(extent, divide(energy, y.norm)), tiny * extent)
    error = maximum(_ratio(norms.residual, slopes), _ratio(y.residual, allowed))
    error = where(y.is_still & (slopes == 0), 0.0, error)
    return Accuracy(dual_residual=y.residual, error=error, x_peak=x_peak, y_peak=y_peak)


def watched(problem: Problem, tol: Scalar, watch: Watch, point: Point, error: Scalar) -> Watch:
    is_record = error < RECORD * watch.best
    idle = where(is_record, 0, watch.idle + 1)
    has_stalled = (idle > PATIENCE + point.k / 3) & (error <= NEAR_ROUNDING * problem.eps)
    is_lost = point.norms.x > maximum(problem.huge**0.3, FAR_FROM_START * watch.start_norm)
    verdict = where(is_lost, UNBOUNDED, where(has_stalled & (tol > 0), STALLED, RUNNING))
    verdict = where(error <= tol * watch.strictness, CONVERGED, verdict)
    return watch._replace(verdict=verdict, best=where(is_record, error, watch.best), idle=idle)


def _ratio(residual: Scalar, scale: Scalar) -> Scalar:
    return where(residual == 0, 0.0, divide(residual, scale))
