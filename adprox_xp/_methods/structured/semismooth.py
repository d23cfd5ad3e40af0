"""The minimizer of a quadratic model plus any g whose prox has a bend.

It is prox(v), where (v − prox(v))/α and the model's slope cancel. Semismooth Newton steps solve
that for v in a few rounds, if they begin with about the right kinks; otherwise they wander.
"""

from __future__ import annotations

from ..._backend import arrays
from ..._backend.arrays import Array
from ..._backend.primitives import factors, indexing
from ..._problem import Problem
from ...prox._bends import Bend
from ..point import Point

MOST_ROUNDS = 5
SOLVED, LOST = 0.05, 30.0  # times the equation's first residual


def minimizer_by_bends(problem: Problem, hessian: Array, point: Point, damping: float) -> Array:
    """None if the steps do not find it."""
    x, g, step = point.x, problem.g_term, 1 / (1 + damping)
    assert g is not None
    hessian = hessian + damping * arrays.identity(x)
    v, first = x - step * point.grad, None
    for rounds_left in reversed(range(MOST_ROUNDS + 1)):
        new = problem.prox(v, step)
        left = (v - new) / step + point.grad + hessian @ (new - x)
        size = arrays.norm(left)
        if first is None:
            first = size
        elif size <= SOLVED * first:
            return new
        if not (rounds_left and size < LOST * first):
            break
        v = v - _correction(hessian, g.bend(v, step), step, new, left)
    return None


def _correction(hessian: Array, bend: Bend, step: float, new: Array, left: Array) -> Array:
    """Across the entries that the prox sets to 0, the bend is 1 and needs no solving for."""
    identity, live = arrays.identity(new), indexing.where_few(new != 0)
    rows, units = (m if live is None else m[live] for m in (hessian, identity))
    derivative = units - bend(units)  # of the prox
    if live is None:
        return factors.solve(identity / step + (hessian - identity / step) @ derivative, left)
    derivative, own = derivative[:, live], identity[: len(live), : len(live)] / step
    inside = factors.solve(own + (rows[:, live] - own) @ derivative, left[live])
    whole = step * (left - (derivative @ inside) @ rows)
    whole[live] = inside
    return whole
