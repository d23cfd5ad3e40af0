"""Damped Newton steps for a small subproblem whose Hessian is cheap.

g is a `Shrink`; or None stands for the problem's own, whose prox has a bend.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

from ..._backend import arrays
from ..._backend.arrays import Array, clamp
from ..._backend.costs import BLIND_SOLVES
from ..._backend.fusion import fused
from ..._backend.primitives import factors
from ..._backend.primitives.vectors import Shrink
from ..._problem import Problem
from ..point import Norms, Point, rounding_of_objective
from ..stopping import Watch
from .semismooth import minimizer_by_bends

FIRST_DAMPING = 1e-3  # the Hessian's diagonal is near 1
MOST_DAMPING = 1e3
FREE_ROUNDS = 8  # on the host, which can see for free that a round changed nothing
BETTER, FAR_BETTER = 0.9, 0.05  # of the residual: to pass where F cannot tell; to ease much
EASED, FAR_EASED, RAISED = 0.3, 0.01, 10.0  # factors on the damping


class State(NamedTuple):
    point: Point
    watch: Watch
    q: Array  # the least subgradient, or the move of a unit proximal step
    damping: float  # ∞ once no step can help


def measured(
    problem: Problem, g: Shrink | None, old: Point | None, x: Array, value: float, grad: Array
) -> tuple[Point, Array]:
    """The point at x, and its q, whose norm is its residual."""
    before = None if old is None else (old.x, old.grad)
    q, sums = fused(_sums, x)(problem, g, before, x, grad)
    value, penalty, *sums = arrays.read([value, *sums])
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


def _sums(
    problem: Problem, g: Shrink | None, before: Any, x: Array, grad: Array
) -> tuple[Array, list[Any]]:
    q = x - problem.prox(x - grad, 1.0) if g is None else g.least_subgradient(x, grad)
    vectors = [q, x, grad] if before is None else [q, x, grad, x - before[0], grad - before[1]]
    return q, [problem.penalty_at_prox(x), *(v @ v for v in vectors)]


def newton_step(problem: Problem, g: Shrink | None, hessian: Array, state: State) -> State | None:
    """One trial. If it is turned down, x stays and the damping grows. None if there was none."""
    point, damping = state.point, state.damping
    if g is not None:
        x = _model_minimizer(g, hessian, point.x, state.q, damping)
    elif (x := minimizer_by_bends(problem, hessian, point, damping)) is None:
        return None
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

    def begun(g: Shrink, x: Array, q: Array) -> tuple[Array, ...]:
        low, high = g.smooth_piece(x, q)
        return low, high, (q != 0) | ((low < x) & (x < high)), g.l2 + damping

    def pinned(target: Array, move: Array, free: Array) -> tuple[Array, ...]:
        wanted = target - move
        reached = clamp(wanted, low, high)
        hit = reached != wanted
        free = free & ~hit
        target = xp.where(free, x, reached)
        return reached, hit, free, target, target - x

    low, high, free, diagonal = fused(begun, x)(g, x, q)
    target, slope = x, q
    for rounds_left in reversed(range(FREE_ROUNDS if is_free else BLIND_SOLVES)):
        move = factors.solve_on(hessian, diagonal, free, slope)
        reached, hit, free, target, shift = fused(pinned, x)(target, move, free)
        if not rounds_left or (is_free and not hit.any()):
            break
        slope = q + hessian @ shift
    return reached
