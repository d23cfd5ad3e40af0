"""Evidence that the constraints have no common point.

Let x be in g's domain, s the shortest move from h's domain to Kx, and r the least subgradient of
½‖s‖² there. By convexity, a point that meets every constraint is at least ‖s‖²/‖r‖ away from x.
"""

from __future__ import annotations

from typing import Any

from ..._backend.arrays import Array, Scalar, inner
from ..._problem import Problem
from ..._problem.metric import Metric, Scaling, measure
from ...losses._base import Loss
from ...losses._regularizers import Ridge
from ...prox._base import Penalty
from ..accelerated.method import Accelerated
from ..point import Point
from ..standing import Standing
from ..stopping import NON_FINITE

NEARER = 0.1  # of the first distance, at which the constraints are given the benefit of the doubt
LEAST_FAR = 1e4  # times the size of x


class _Distance(Loss):
    """½‖s‖²."""

    _is_convex = True

    def __init__(self, problem: Problem) -> None:
        assert problem.h is not None
        self.space, self.terms = problem.space, problem.h.terms

    def _evaluate(self, x: Any, value: bool, grad: bool) -> tuple[Any, Any]:
        x, total, gradient = self.space.pack(x), 0.0, 0.0
        for term in self.terms:
            image = term.apply(x)
            image = image - term.nearest(image)
            total, gradient = total + 0.5 * inner(image, image), gradient + term.adjoint(image)
        return total, self.space.unpack(gradient)


class _Domain(Penalty):
    """The indicator of g's domain."""

    def __init__(self, g: Penalty, vanishing_step: float) -> None:
        self.g, self.vanishing_step = g, vanishing_step

    def _prox(self, v: Array, step: Scalar) -> Array:
        return self.g._prox(v, self.vanishing_step)

    def _value(self, x: Array) -> Any:
        return 0.0


def constraints_conflict(at: Standing, iterations: int) -> bool:
    """Whether any common point would be so far away that rounding could not tell it from none."""
    whole = at.problem
    if whole.g is not None and not whole.g.convex:
        return False
    # K alone sets the scales.
    level = whole.with_terms(Ridge(0.0)._bound(whole.space.unpack(at.x)), whole.g, whole.h)
    metric = measure(level, at.x, 1.0) or Metric(1.0)
    frame = Scaling(whole, metric, at.x)
    g = frame.problem.g and _Domain(frame.problem.g, whole.space.vanishing_step)
    problem = frame.problem.with_terms(_Distance(frame.problem), g, None)
    problem.f_has_value = problem.g_has_value = problem.has_objective = True
    problem.counts = type(whole.counts)()  # these are no calls of the user's f

    x, far = frame.scaled(at.x), max(0.1 * whole.eps**-0.5, LEAST_FAR)
    method = Accelerated(problem, x, None, 0.0)
    state = method.start(Standing(problem, x))
    first = _distance(state.point)
    for _ in range(iterations):
        state = method.advance(state)
        distance, norms = _distance(state.point), state.point.norms
        is_near = not distance > max(NEARER * first, far * whole.eps * norms.x)
        if is_near or state.watch.verdict == NON_FINITE:
            return False
        slope = norms.residual + whole.eps * distance
        if distance * distance > far * slope * (norms.x + distance):
            return True
    return False


def _distance(point: Point) -> float:
    assert point.value is not None
    return (2 * point.value) ** 0.5
