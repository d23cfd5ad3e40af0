"""The primal step γ of a three-term run, which also sets the dual one."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..._backend import arrays
from ..._backend.arrays import Array, Flag, Scalar
from ..._backend.scalars import clipped, divide, maximum, minimum, positive_or, sqrt, where
from ..._problem import Coupling, Problem
from ..paper.first_step import search_first_step
from ..point import Point
from ..stopping import ROUNDING

REACH = 1.0  # the most that γ·L is set to
OVERREACH = 1.3  # times that, at which γ is cut without waiting for the epoch's end
SHORT_EPOCH, GROWTH = 10, 30  # an epoch lasts so long, plus this percentage of the run so far
FLATTENED = 10.0  # the fall in L that ends an epoch early
EARLY, EARLY_LIMIT, LIMIT = 100, 100.0, 10.0  # the most that a revision changes γ by
VISIBLE = 100.0  # units in the last place of x or y, for a move to mean anything
BISECTIONS = 12
NEARBY = 0.999  # times x: a point from which to see the curvature


class Travel(NamedTuple):
    """How far x and y have come in this epoch."""

    x: Scalar
    y: Scalar


class Plan(NamedTuple):
    """The choice of γ, which is revised at the end of each epoch."""

    step: Scalar  # γ for the next iteration
    curvature: Scalar  # L, the largest L_k of this epoch and the last
    x: Array  # at the start of the epoch
    y: Array
    begun: Scalar = 0
    length: Scalar = 5
    recent: Scalar = 0.0  # the largest L_k of this epoch

    def is_over(self, k: Scalar) -> Flag:
        """Early, if f has flattened since it last held γ down."""
        flattened = (self.recent > 0) & (FLATTENED * self.recent < self.curvature)
        is_early = flattened & (self.step * self.curvature > REACH / 2)
        return k - self.begun >= where(is_early, SHORT_EPOCH, self.length)

    def having_met(self, curvature: Scalar) -> Plan:
        if (is_new := curvature > self.recent) is False:
            return self
        most = maximum(self.curvature, curvature)
        step = where(self.step * most > OVERREACH * REACH, divide(REACH, most), self.step)
        return where(is_new, self._replace(step=step, curvature=most, recent=curvature), self)

    def revised(
        self, problem: Problem, tol: Scalar, point: Point, y: Array, y_norm: Scalar, travel: Travel
    ) -> Plan:
        """Move γ halfway, in the logarithm, to where x and y travel alike in their metrics."""
        assert problem.h is not None
        gamma, eps, norm, x_norm = point.step, problem.eps, problem.h.norm, point.norms.x
        x_moved, y_moved = travel.x > VISIBLE * eps * x_norm, travel.y > VISIBLE * eps * y_norm
        limit = where(point.k < EARLY, EARLY_LIMIT, LIMIT)
        balancing = clipped(sqrt(divide(travel.x, travel.y) / norm / gamma), 1 / limit, limit)
        factor = where(x_moved, where(y_moved, balancing, limit), where(y_moved, 1 / limit, 1.0))
        step, slopes = gamma * factor, point.norms.grad + norm * y_norm
        # Keep both steps long enough for the residuals to show above rounding.
        share = ROUNDING * eps / maximum(tol, eps**0.7)
        visible = clipped(
            step, divide(share * x_norm, slopes), divide(x_norm, share * norm * y_norm)
        )
        step = where((slopes > 0) & (x_norm > 0), visible, step)
        curvature = positive_or(self.recent, self.curvature / limit)
        step = minimum(step, divide(REACH, curvature))
        return Plan(
            step=clipped(step, maximum(gamma / limit, problem.huge**-0.5), gamma * limit),
            curvature=curvature,
            x=point.x,
            y=y,
            begun=point.k,
            length=point.k * GROWTH // 100 + SHORT_EPOCH,
        )


def first_curvature(problem: Problem, start: Point) -> Scalar:
    """L near the start, or 0 if f shows none."""
    when, norms = problem.flow.when, start.norms

    def nearby() -> Scalar:
        """Denoising starts at f's own minimizer, from which no gradient step moves."""
        near = problem.into_domain(NEARBY * start.x)
        change, move = arrays.norm(problem.evaluate(near, False)[1]), arrays.norm(near - start.x)
        is_seen = (move > VISIBLE * problem.eps * norms.x) & (change < math.inf)
        return where(is_seen, divide(change, move), 0.0)

    curvature = when((norms.grad == 0) & (norms.x > 0), nearby, 0.0)
    is_sloped = start.ok & (norms.grad > 0)
    return when(is_sloped, lambda: search_first_step(problem, start).curvature, curvature)


def first_balance(problem: Problem, h: Coupling, start: Point) -> Scalar:
    """For an f with no curvature: the shortest γ at which a term moves a typical x by its size."""
    longest, squared = problem.huge**0.4, h.norm * h.norm

    def moved_by_h(x: Array, step: Scalar) -> Scalar:
        """For γ = step/‖K‖²."""
        return arrays.norm(h.dual_prox(h.apply(x) / step, 1 / step)) * step / h.norm

    size = start.norms.x + moved_by_h(start.x, longest)
    size = where((size > 0) & (size < math.inf), size, 1.0)
    typical = arrays.random_like(start.x, np.random.default_rng(0))
    typical *= size / arrays.norm(typical)
    by_g = _half_way(
        problem, lambda step: arrays.norm(problem.prox(typical, step) - typical), longest
    )
    by_h = _half_way(problem, lambda step: moved_by_h(typical, step), longest) / squared
    step = minimum(divide(size, start.norms.grad), minimum(by_g, by_h))
    return where(step < math.inf, step, 1 / squared)


def _half_way(problem: Problem, moved: Callable[[Scalar], Scalar], longest: float) -> Scalar:
    """The step at which a prox has made half of its move; ∞ for a set, which ignores the step."""
    least, most = moved(1 / longest), moved(longest)
    varies = most > 1.01 * least

    def halved(bracket: tuple[int, Scalar, Scalar]) -> tuple[int, Scalar, Scalar]:
        count, short, long = bracket
        middle = sqrt(short) * sqrt(long)
        is_short = moved(middle) < (least + most) / 2
        return count + 1, where(is_short, middle, short), where(is_short, long, middle)

    bracket = (0, 1 / longest, longest)
    bracket = problem.flow.loop(lambda last: varies & (last[0] < BISECTIONS), halved, bracket)
    return where(varies, bracket[-1], math.inf)
