"""Evidence that there is no minimizer: a ray along which F only falls."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

from ..._backend import arrays
from ..._backend.arrays import Array, Scalar, inner, safe_norm
from ..._backend.scalars import minimum, negate, where
from ..._problem import Problem
from ...losses._structure import loss_structure
from ..standing import Standing

DEEPER = 1e3  # how many times lower F must get than it is, unless it overflows first


class _Walk(NamedTuple):
    factor: Scalar
    lowest: Scalar
    falls: Any = True


def falls_without_end(at: Standing, is_flat: bool = False, is_asked: Any = True) -> Any:
    """Whether F falls at 2x, 4x, 16x, 256x, …, kept in g's domain, until numbers overflow.

    Far out, rounding gives any direction some curvature. So if f `is_flat` along x as far as can
    be measured, its tangent stands in for it there.
    """
    problem, x = at.problem, at.x
    size = arrays.norm(x)
    last = problem.huge**0.9 / where(size > 1, size, 1.0)
    if at.objective is None and problem.h is not None:
        return False

    def further(walk: _Walk) -> _Walk:
        point = problem.projected(x * walk.factor)
        following = where(walk.factor < last, minimum(walk.factor * walk.factor, last), math.inf)
        if at.objective is None:
            return _Walk(following, walk.lowest, _slopes_outwards(problem, point))
        if is_flat and walk.factor > 4:
            value = inner(at.grad, point - x) + problem.evaluate(x, True, False)[0]
        else:
            value = problem.evaluate(point, True, False)[0]
        astray = 0.0 if problem.h is None else problem.h.relative_violation(point)
        value, astray = arrays.read([value + problem.nonsmooth_value(point), astray])
        falls = (value < walk.lowest) & (astray <= math.sqrt(problem.eps))
        return _Walk(where(value < -problem.huge, math.inf, following), value, falls)

    start = -1.0 if at.objective is None else at.objective
    walk = _Walk(2.0, start, is_asked & (start < 0) & (size > 0))
    walk = problem.loop(lambda walk: walk.falls & (walk.factor < math.inf), further, walk)
    if at.objective is None:
        return walk.falls
    return walk.falls & negate(
        walk.lowest > where(DEEPER * start > -problem.huge, DEEPER * start, -problem.huge)
    )


def _slopes_outwards(problem: Problem, x: Array) -> Any:
    """With no values: whether a step from x leads further out."""
    grad = problem.evaluate(x, False)[1]
    size, slope = arrays.read([safe_norm(x), safe_norm(grad)])
    step = minimum(0.01 * size / where(slope > 0, slope, 1.0), problem.huge)
    move = problem.forward_backward(x, grad, step)[0] - x
    return arrays.read([inner(move / size, x / size)])[0] > 100 * problem.eps


def may_separate(problem: Problem) -> bool:
    """Whether f is a classifier's loss that has no minimizer if it makes no mistake."""
    structure = loss_structure(problem.f)
    return structure is not None and structure.ridge is None and structure.has_margins


def separates(problem: Problem, x: Array) -> bool:
    """Whether x makes no mistake, and may be scaled up for ever at no cost in g and h."""
    if problem.g is not None or problem.h is not None:
        if not problem.has_objective:
            return False
        far = x * (problem.huge**0.4 / (arrays.norm(x) or 1.0))
        terms = () if problem.h is None else problem.h.terms
        costs = [problem.penalty(far), *(term.strict_value(far) for term in terms)]
        if any(cost != 0 for cost in arrays.read(costs)):
            return False
    structure = loss_structure(problem.f)
    return structure is not None and structure.separates(problem.space.unpack(x))
