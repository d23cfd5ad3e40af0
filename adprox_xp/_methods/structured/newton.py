"""Damped Newton steps for a small subproblem whose g is a `Shrink`, and whose Hessian is cheap."""

from __future__ import annotations

import math
from typing import NamedTuple

from ..._backend import arrays
from ..._backend.arrays import Array, clamp
from ..._backend.primitives import factors
from ..._backend.primitives.vectors import Shrink
from ..._problem import Problem
from ..point import Point, passed_over, rounding_of_objective

FIRST_DAMPING = 1e-3  # the Hessian's diagonal is near 1
MOST_DAMPING = 1e3
HOST_ROUNDS, DEVICE_ROUNDS = 8, 5  # only the host can see for free that a round changed nothing


class Memory(NamedTuple):
    damping: float
    q: Array  # the least subgradient


def measured(
    problem: Problem, g: Shrink, old: Point | None, x: Array, value: float, grad: Array
) -> tuple[Point, Array]:
    """The point at x, and the least subgradient there, whose norm is its residual."""
    q = g.least_subgradient(x, grad)
    sums = [q @ q, x @ x, grad @ grad]
    if old is not None:
        s, y = x - old.x, grad - old.grad
        sums += [s @ s, y @ y]
    value, penalty, *sums = arrays.read([value, problem.penalty_at_prox(x), *sums])
    residual, x_norm, grad_norm, move, change = [*map(math.sqrt, sums), 0.0, 0.0][:5]
    ok = math.isfinite(value + residual + x_norm + grad_norm)
    scalars = (1.0, 1.0, change / move if move else 0.0, residual, move, x_norm, grad_norm)
    return Point(0 if old is None else old.k + 1, x, grad, *scalars, value, penalty, 0, ok), q


def newton_step(problem: Problem, g: Shrink, hessian: Array, point: Point) -> Point:
    """One trial. If it is turned down, x stays and the damping grows; at ∞, give up."""
    damping, q = point.memory
    x = _model_minimizer(g, hessian, point.x, q, damping)
    new, new_q = measured(problem, g, point, x, *problem.evaluate(x, True))
    rise = new.objective - point.objective
    hidden = abs(rise) <= rounding_of_objective(problem, point)
    if new.ok and (new.residual < 0.9 * point.residual if hidden else rise < 0):
        eased = damping * (0.01 if new.residual < 0.05 * point.residual else 0.3)
        return new._replace(memory=Memory(max(eased, 30 * problem.eps**0.8), new_q))
    stuck = hidden or damping > MOST_DAMPING
    return passed_over(point, Memory(math.inf if stuck else max(10 * damping, FIRST_DAMPING), q))


def _model_minimizer(g: Shrink, hessian: Array, x: Array, q: Array, damping: float) -> Array:
    """Solve for the free entries; pin those that cross a kink or a bound; and solve again."""
    xp, on_host = arrays.namespace(x), arrays.is_host(x)
    low, high = g.smooth_piece(x, q)
    free = (q != 0) | ((low < x) & (x < high))
    diagonal = g.l2 + damping
    target, slope = x, q
    for _ in range(HOST_ROUNDS if on_host else DEVICE_ROUNDS):
        wanted = target - factors.solve_on(hessian, diagonal, free, slope)
        reached = clamp(wanted, low, high)
        hit = reached != wanted
        if on_host and not hit.any():
            break
        free = free & ~hit
        target = xp.where(free, x, reached)
        slope = q + hessian @ (target - x)
    return reached
