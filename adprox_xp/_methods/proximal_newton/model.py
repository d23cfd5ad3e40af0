"""The quadratic model of f at a point, in the variables of the metric there."""

from __future__ import annotations

from typing import NamedTuple

from ..._backend import arrays
from ..._backend.arrays import Array, clamp
from ..._inputs.space import ArraySpace
from ..._problem import Problem
from ..._problem.linearization import (
    Site,
    difference_error,
    hessian_by_differences,
    hessian_products,
)
from ..._problem.metric import Metric, Scaling
from ..._problem.terms import Term
from ...losses._base import Loss
from ...losses._structure import declared_hessian, usable
from ...prox._bends import row_by_row
from ..standing import Standing
from .systems import Products, WrittenOut

MOST_ENTRIES = 1500  # of x, for the Hessian to be written out; a few such matrices are held
RESOLUTION = 50.0  # times eps, of a Hessian with a formula
MOST_FLATTENING = 0.1  # of a learnt metric in one step, lest the damping lose its hold
SHARP_STEP = 1e-4  # at which a prox bends only at kinks and walls
HELD = 1e-2  # the least bend, along a direction, that shows a kink or a wall across it


class Curvature(NamedTuple):
    """A convex stand-in for ∇²f, in units where the metric is the identity."""

    metric: Metric
    values: Array = None  # unless x is too large for a matrix
    vectors: Array = None
    resolution: float = 0.0  # a value below this may be all rounding errors
    learnt: Array = None  # the metric for the next point, unless f declares its own


def terms_of(problem: Problem) -> list[Term]:
    """Each hᵢ, and then g."""
    g = problem.g_term
    return [*(() if problem.h is None else problem.h.terms), *(() if g is None else (g,))]


def system_of(at: Standing, frame: Scaling, curvature: Curvature) -> WrittenOut | Products:
    roots = frame.curvatures**0.5
    if curvature.values is not None:
        return WrittenOut(curvature.values, curvature.vectors, curvature.resolution, roots)
    site = Site(frame.scaled(at.x), frame.scaled_gradient(at.grad), at.objective, 0.0)
    return Products(hessian_products(frame.problem, site, frame.curvatures), roots)


def curvature_at(
    at: Standing, frame: Scaling, metric: Metric, duals: tuple[Array, ...]
) -> Curvature | None:
    """None if f has no finite Hessian there. `duals` go with `terms_of(frame.problem)`."""
    if at.x.shape[0] > MOST_ENTRIES:
        return Curvature(metric)
    xp, x, roots = at.problem.xp, frame.scaled(at.x), frame.curvatures**0.5
    pairs = list(zip(terms_of(frame.problem), duals, strict=True))

    def held(pairs: list[tuple[Term, Array]]) -> Array:
        """The directions across kinks and walls, as the range of a matrix."""
        bends = (
            t.gram(t.bend_for_matrix(t.apply(x) + SHARP_STEP * u, SHARP_STEP), x) for t, u in pairs
        )
        return sum(bends, xp.zeros_like(arrays.identity(x)))

    resolution = RESOLUTION * at.problem.eps
    space = at.problem.space
    hessian: Array = 0.0
    rest: Loss | None = at.problem.f
    if isinstance(space, ArraySpace) and space.is_flat:
        hessian, rest = declared_hessian(at.problem.f, at.x, metric.means)
        hessian = hessian * (frame.scales / roots) * (frame.scales / roots)[:, None]
    if rest is not None:
        part = frame.in_y(rest)
        whole = rest is at.problem.f
        grad = frame.scaled_gradient(at.grad) if whole else part.evaluate(x, False)[1]
        stride = 0.0
        if at.problem.g is None:
            stride = arrays.norm(grad / roots) / arrays.read([xp.max(roots)])[0]
        site = Site(x, grad, at.objective, stride)
        if part.f._hessian_at(space.unpack(x)) is not None:
            products = row_by_row(hessian_products(part, site, frame.curvatures))
            hessian = hessian + products(arrays.identity(x) / roots) / roots
        else:
            by_g = pairs[-1:] if at.problem.g is not None else []
            resolution += difference_error(part, site, frame.curvatures)
            hessian = hessian + hessian_by_differences(
                part, site, frame.curvatures, lambda rows: rows @ held(by_g)
            )
    if not arrays.all_finite(hessian):
        return None
    hessian = 0.5 * (hessian + hessian.T)
    values, vectors = xp.linalg.eigh(hessian)
    least, most = arrays.read([values[0], values[-1]])
    if pairs and not at.problem.f._is_convex and least < -(at.problem.f_eps**0.5) * most:
        values, vectors = xp.linalg.eigh(_on_face(hessian, held(pairs), roots))
    values = abs(values)

    learnt = None
    if not metric.is_declared:
        diagonal = (vectors * vectors) @ values
        # Along an entry in which f is linear, there is nothing to learn.
        least = MOST_FLATTENING * clamp(xp.max(diagonal), None, 1.0)
        change = xp.where(xp.linalg.diagonal(hessian) != 0, clamp(diagonal, least, None), 1.0)
        learnt = usable(metric.curvatures * change)
    return Curvature(metric, values, vectors, resolution, learnt)


def _on_face(hessian: Array, held: Array, roots: Array) -> Array:
    """The Hessian along the directions that are free, and the metric across the others.

    At a minimum f need only be convex along the former, so only they should be mended.
    """
    xp = arrays.namespace(hessian)
    values, vectors = xp.linalg.eigh(held)
    free = (vectors * xp.astype(values < HELD, values.dtype)) * roots[:, None]
    basis, sizes, _ = xp.linalg.svd(free)
    count = xp.sum(xp.astype(values < HELD, xp.int32))
    kept = xp.arange(sizes.shape[0], device=arrays.device(sizes)) < count
    along = (basis * xp.astype(kept, sizes.dtype)) @ basis.T
    return along @ hessian @ along + (arrays.identity(roots) - along)
