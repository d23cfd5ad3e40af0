"""The primal step γ of a three-term run, which also sets the dual one."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..._backend import arrays
from ..._backend.arrays import Array
from ..._problem import Coupling, Problem
from ..paper.first_step import search_first_step
from ..point import Point

REACH = 1.0  # the most that γ·L is set to
BISECTIONS = 12


class Plan(NamedTuple):
    """The choice of γ. It is revised at the end of each epoch, and epochs grow by 30%."""

    step: float  # γ for the next iteration
    curvature: float  # L, the largest L_k of this epoch and the last
    x: Array  # at the start of the epoch
    y: Array
    begun: int = 0
    length: int = 5
    recent: float = 0.0  # the largest L_k of this epoch

    def is_over(self, k: int) -> bool:
        """Early, if f has flattened since it last held γ down."""
        flattened = 0 < 10 * self.recent < self.curvature and self.step * self.curvature > REACH / 2
        return k - self.begun >= (10 if flattened else self.length)

    def having_met(self, curvature: float) -> Plan:
        if curvature <= self.recent:
            return self
        most = max(self.curvature, curvature)
        step = REACH / most if self.step * most > 1.3 * REACH else self.step
        return self._replace(step=step, curvature=most, recent=curvature)

    def revised(
        self, problem: Problem, norm: float, tol: float, point: Point, y: Array, sizes: list[float]
    ) -> Plan:
        """Move γ halfway, in the logarithm, to where x and y travel alike in their metrics.

        `norm` is ‖K‖. `sizes` are ‖y‖, and how far x and y have come in this epoch.
        """
        gamma, eps, (y_norm, x_travel, y_travel) = point.step, problem.eps, sizes
        x_moved, y_moved = x_travel > 100 * eps * point.x_norm, y_travel > 100 * eps * y_norm
        limit = 100.0 if point.k < 100 else 10.0
        factor = limit ** (x_moved - y_moved)
        if x_moved and y_moved:
            factor = min(max(math.sqrt(x_travel / y_travel / norm / gamma), 1 / limit), limit)
        step, slopes = gamma * factor, point.grad_norm + norm * y_norm
        # Keep both steps long enough for the residuals to show above rounding.
        share = 4 * eps / max(tol, eps**0.7)
        if slopes > 0 and point.x_norm > 0:
            step = max(step, share * point.x_norm / slopes)
            step = min(step, point.x_norm / (share * norm * y_norm)) if y_norm else step
        curvature = self.recent or self.curvature / limit
        step = min(step, REACH / curvature) if curvature else step
        step = min(max(step, gamma / limit, problem.huge**-0.5), gamma * limit)
        return Plan(step, curvature, point.x, y, point.k, int(0.3 * point.k) + 10)


def first_curvature(problem: Problem, start: Point) -> float:
    """L near the start, or 0 if f shows none."""
    if start.grad_norm > 0:
        return search_first_step(problem, start).curvature
    if not start.x_norm > 0:
        return 0.0
    # Denoising starts at f's own minimizer, from which no gradient step moves.
    near = problem.into_domain(0.999 * start.x)
    change, move = arrays.norm(problem.evaluate(near, False)[1]), arrays.norm(near - start.x)
    return change / move if move > 100 * problem.eps * start.x_norm and change < math.inf else 0.0


def first_balance(problem: Problem, h: Coupling, start: Point) -> float:
    """For an f with no curvature: the shortest γ at which a term moves a typical x by its size."""
    longest = problem.huge**0.4

    def moved_by_h(x: Array, step: float) -> float:
        sigma = 1 / (step * h.norm**2)
        return arrays.norm(h.dual_prox(sigma * h.apply(x), sigma)) / sigma / h.norm

    size = start.x_norm + moved_by_h(start.x, longest / h.norm**2)
    size = size if 0 < size < math.inf else 1.0
    typical = arrays.random_like(start.x, np.random.default_rng(0))
    typical *= size / arrays.norm(typical)
    steps = [
        size / start.grad_norm if start.grad_norm else math.inf,
        _half_way(lambda step: arrays.norm(problem.prox(typical, step) - typical), longest),
        _half_way(lambda step: moved_by_h(typical, step / h.norm**2), longest) / h.norm**2,
    ]
    return min(steps) if min(steps) < math.inf else 1 / h.norm**2


def _half_way(moved: Callable[[float], float], longest: float) -> float:
    """The step at which a prox has made half of its move; ∞ for a set, which ignores the step."""
    short, long = 1 / longest, longest
    least, most = moved(short), moved(long)
    if not most > 1.01 * least:
        return math.inf
    for _ in range(BISECTIONS):
        middle = math.sqrt(short) * math.sqrt(long)
        short, long = (middle, long) if moved(middle) < (least + most) / 2 else (short, middle)
    return long
