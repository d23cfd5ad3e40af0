"""The search for a first step with α₀L₁ in [1/√2, 2]."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

from ..._backend.arrays import Scalar
from ..._backend.scalars import clipped, divide, maximum, minimum, negate, positive_or, sqrt, where
from ..._problem import Problem
from ..point import Point, take_step
from ..stopping import ROUNDING

MAX_PROBES = 60
MAX_FACTOR = 1e4  # from one probe to the next
BLIND_FACTOR = 100.0  # where a probe says nothing about L₁
NARROW = 1.5  # the ratio of its ends, below which an interval of steps is not worth bisecting
MAX_REACH = 1e4  # where f looks linear, the first move is at most about this times ‖x⁰‖, or 1


class _Search(NamedTuple):
    step: Scalar
    too_short: Scalar = 0.0
    too_long: Scalar = math.inf
    curvature: Scalar = 0.0  # of the last probe
    probes: int = 0


def search_first_step(problem: Problem, start: Point) -> Point:
    """x¹. Aims at α₀ = 1/L₁, and bisects once it has overshot both ways."""
    slope = positive_or(start.norms.grad, 1.0)
    cap = minimum(MAX_REACH * maximum(start.norms.x, 1.0) / slope, problem.huge)

    def probe(search: _Search) -> tuple[Point, _Search, Any]:
        step = search.step
        point = take_step(problem, start, step)
        # A move within rounding measures nothing; the probe before it was close enough to count.
        blurred = point.norms.move <= ROUNDING * problem.eps * start.norms.x
        curvature = where(blurred & (search.curvature > 0), search.curvature, point.curvature)
        curvature = where(point.ok, curvature, 0.0)
        long = negate(point.ok) | (step * curvature > 2)
        short = point.ok & (step * curvature < 1 / math.sqrt(2))
        too_short = where(short, step, search.too_short)
        too_long = where(long, step, search.too_long)

        factor = clipped(divide(1.0, step * curvature), 1 / MAX_FACTOR, MAX_FACTOR)
        factor = where(curvature > 0, factor, where(long, 1 / BLIND_FACTOR, BLIND_FACTOR))
        bracketed = (too_short > 0) & (too_long < math.inf)
        following = where(bracketed, sqrt(too_short) * sqrt(too_long), step * factor)
        # The interval may hold no good step, as at the edge of f's domain: settle for a short one.
        closed = too_long < NARROW * too_short
        following = minimum(where(closed & long, too_short, following), problem.huge)
        flat = ((curvature == 0) & (step >= cap)) | (step >= problem.huge)
        done = (
            negate(long | short)
            | (short & (flat | closed))
            | (search.probes + 1 >= MAX_PROBES)
            | (following < 1 / problem.huge)
        )
        plan = _Search(following, too_short, too_long, curvature, search.probes + 1)
        return point._replace(curvature=curvature), plan, done

    return problem.flow.retry(probe, _Search(minimum(1 / slope, problem.huge)))
