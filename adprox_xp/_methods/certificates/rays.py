"""Evidence that there is no minimizer: a ray along which F only falls."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

from ..._backend import arrays, rows
from ..._backend.arrays import Array, Flag, Scalar
from ..._backend.rows import inner, safe_norm
from ..._backend.scalars import maximum, maybe, minimum, negate, positive_or, where
from ..._problem import Problem
from ..standing import Standing
from ..stopping import RUNNING, UNBOUNDED
from .ruling import Case, Ending, Ruling

DEEPER = 1e3  # how many times lower F must get than it is, unless it overflows first
PROBE = 0.01  # of ‖x‖: a step that shows which way F slopes
OUTWARDS = 100.0  # times eps: the least move away from 0 that is no rounding


class _Walk(NamedTuple):
    factor: Scalar
    lowest: Scalar
    falls: Any = True


def by_rays(case: Case, ruling: Ruling) -> Ruling:
    at, is_review = case.finest, case.verdict == RUNNING
    is_asked = ruling.is_open & (negate(is_review) | (case.adapts & (at.objective is not None)))
    is_asked &= (at.problem.h is None) if at.objective is None else at.objective < 0
    is_endless = at.problem.flow.when(
        is_asked, lambda: at.run(falls_without_end, ruling.is_flat), False
    )
    return ruling.ended(is_endless, Ending(UNBOUNDED))


def falls_without_end(at: Standing, is_flat: Flag) -> Flag:
    """Whether F falls at 2x, 4x, 16x, 256x, …, kept in g's domain, until numbers overflow.

    Far out, rounding gives any direction some curvature. So if f `is_flat` along x as far as can
    be measured, its tangent stands in for it there.
    """
    problem, x = at.problem, at.x
    size = rows.norm(x)
    last = problem.huge**0.9 / maximum(size, 1.0)

    def further(walk: _Walk) -> _Walk:
        point = problem.projected(x * walk.factor)
        following = where(walk.factor < last, minimum(walk.factor * walk.factor, last), math.inf)
        if at.objective is None:
            return _Walk(following, walk.lowest, _slopes_outwards(problem, point))
        is_tangent = is_flat & (walk.factor > 4)
        value = problem.evaluate(where(is_tangent, x, point), True, False)[0]
        if maybe(is_tangent):
            value = value + where(is_tangent, inner(at.grad, point - x), 0.0)
        astray = 0.0 if problem.h is None else problem.h.relative_violation(point)
        value, astray = arrays.read([value + problem.nonsmooth_value(point), astray])
        falls = (value < walk.lowest) & (astray <= math.sqrt(problem.eps))
        return _Walk(where(value < -problem.huge, math.inf, following), value, falls)

    start = -1.0 if at.objective is None else at.objective
    walk = _Walk(2.0, start, size > 0)
    walk = problem.flow.loop(lambda walk: walk.falls & (walk.factor < math.inf), further, walk)
    if at.objective is None:
        return walk.falls
    return walk.falls & negate(
        walk.lowest > where(DEEPER * start > -problem.huge, DEEPER * start, -problem.huge)
    )


def _slopes_outwards(problem: Problem, x: Array) -> Any:
    """With no values: whether a step from x leads further out."""
    grad = problem.evaluate(x, False)[1]
    size, slope = arrays.read([safe_norm(x), safe_norm(grad)])
    step = minimum(PROBE * size / positive_or(slope, 1.0), problem.huge)
    move = problem.forward_backward(x, grad, step)[0] - x
    return arrays.read([inner(move / size, x / size)])[0] > OUTWARDS * problem.eps
