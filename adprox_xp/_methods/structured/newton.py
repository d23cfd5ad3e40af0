"""Damped Newton steps for a small subproblem whose g is a `Shrink`, and whose Hessian is cheap."""

from __future__ import annotations

import math
from typing import NamedTuple

from ..._backend import arrays
from ..._backend.arrays import Array, clamp
from ..._backend.primitives import factors
from ..._backend.primitives.vectors import Shrink
from ..._problem import Problem
from ..point import Norms, Point, rounding_of_objective
from ..stopping import Watch

FIRST_DAMPING = 1e-3  # the Hessian's diagonal is near 1
MOST_DAMPING = 1e3
FREE_ROUNDS, BLIND_ROUNDS = 8, 5  # only the host can see for free that a round changed nothing
BETTER, FAR_BETTER = 0.9, 0.05  # of the residual: to pass where F cannot tell; to ease much
EASED, FAR_EASED, RAISED = 0.3, 0.01, 10.0  # factors on the damping


class State(NamedTuple):
    point: Point
    watch: Watch
    q: Array  # the least subgradient
    damping: float  # ∞ once no step can help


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
    point = Point(
        k=0 if old is None else old.k + 1,
        x=x,
        grad=grad,
        norms=Norms(x=x_norm, grad=grad_norm, residual=residual, move=move, change=change),
        value=value,
        objective=value + penalty,
        curvature=change / move if move else 0.0,
    )
    return point, q


def newton_step(problem: Problem, g: Shrink, hessian: Array, state: State) -> State:
    """One trial. If it is turned down, x stays and the damping grows."""
    point, damping = state.point, state.damping
    x = _model_minimizer(g, hessian, point.x, state.q, damping)
    new, q = measured(problem, g, point, x, *problem.evaluate(x, True))
    assert new.objective is not None and point.objective is not None
    rise, before, after = new.objective - point.objective, point.norms.residual, new.norms.residual
    hidden = abs(rise) <= rounding_of_objective(problem, point)
    if new.ok and (after < BETTER * before if hidden else rise < 0):
        eased = damping * (FAR_EASED if after < FAR_BETTER * before else EASED)
        return state._replace(point=new, q=q, damping=max(eased, 30 * problem.eps**0.8))
    stuck = hidden or damping > MOST_DAMPING
    damping = math.inf if stuck else max(RAISED * damping, FIRST_DAMPING)
    return state._replace(point=point.passed_over(), damping=damping)


def _model_minimizer(g: Shrink, hessian: Array, x: Array, q: Array, damping: float) -> Array:
    """Solve for the free entries; pin those that cross a kink or a bound; and solve again."""
    xp, is_free = arrays.namespace(x), arrays.is_free_to_read(x)
    low, high = g.smooth_piece(x, q)
    free = (q != 0) | ((low < x) & (x < high))
    diagonal = g.l2 + damping
    target, slope = x, q
    for _ in range(FREE_ROUNDS if is_free else BLIND_ROUNDS):
        wanted = target - factors.solve_on(hessian, diagonal, free, slope)
        reached = clamp(wanted, low, high)
        hit = reached != wanted
        if is_free and not hit.any():
            break
        free = free & ~hit
        target = xp.where(free, x, reached)
        slope = q + hessian @ (target - x)
    return reached
