"""What `auto` can use of a penalty, on the rows w of x that are not an intercept."""

from __future__ import annotations

import math
from typing import Any

from ..._backend import arrays
from ..._backend.arrays import Array
from ..._backend.primitives.vectors import Shrink
from ..._backend.reductions import WHOLE, Whole
from ..._backend.scalars import maybe
from ..._inputs import trees
from .._balls import L1Ball
from .._calculus import unscaled
from .._function import Function
from .._groups import GroupL1, SparseGroup
from .._nonconvex import MCP, SCAD
from .._norms import L2, L21
from .._polyhedra import Simplex
from .._sequential import Slope
from .base import PenaltyStructure
from .budget import Budget
from .concave import Concave, concave
from .declared import Declared
from .entrywise import Entrywise
from .grouped import Grouped
from .ordered import Ordered


def penalty_structure(
    g: Any, x: Array, intercept: bool, ridge: Any, over: Whole
) -> PenaltyStructure | None:
    """For a bound g, with a `ridge` moved in from f; None if g cannot take that."""
    w = x[:-1, ...] if intercept else x
    g = g._parts[0] if intercept and g is not None else g
    shrink = Shrink() if g is None else g._as_shrink()
    if shrink is not None:
        shrink = shrink if ridge is None else shrink._replace(l2=shrink.l2 + ridge)
        return Entrywise(shrink, w, over)
    if ridge is not None:
        return None
    core: Any
    core, factor = unscaled(g)
    if type(core) in (MCP, SCAD) and over == g._over:
        return concave(g, core, factor, w)
    if g._over.is_batch:
        return _of_batch(g, core, w)
    if type(core) in (GroupL1, SparseGroup) and w.ndim == 1:
        l1 = factor * getattr(core, "l1", 0.0)
        return Grouped(core._index, factor * core.strength, l1, w, core._groups)
    if type(core) in (L2, L21) and w.ndim == 2 and core.axis in (1, -1):
        return Grouped(None, factor * core.strength, 0.0, w)
    if w.ndim == 1 and over is WHOLE and type(core) is Slope:
        return Ordered(factor * core.weights, w)
    if w.ndim == 1 and over is WHOLE and type(core) in (L1Ball, Simplex):
        radius = core.radius
        if not getattr(radius, "ndim", 0) and maybe((radius > 0) & (radius < math.inf)):
            return Budget(radius, type(core) is L1Ball, w)
    if (
        isinstance(g, Function)
        and g.convex
        and (hasattr(g.g, "restrict") or hasattr(g.g, "rescale"))
    ):
        return Declared(g.g, w)
    structure = PenaltyStructure(g, w)
    structure.rescales = intercept  # against which w can be on any scale
    return structure


def _of_batch(g: Any, core: Any, w: Array) -> PenaltyStructure:
    """Only what gives each problem a duality gap is of use."""
    if w.ndim == 2 and type(core) in (L1Ball, Simplex):
        radius = core.radius[..., 0] if getattr(core.radius, "ndim", 0) else core.radius
        if arrays.holds((radius > 0) & (radius < math.inf)):
            return Budget(radius, type(core) is L1Ball, w, over=g._over)
    return PenaltyStructure(g, w)


def convexified(g: Any, x: Array, intercept: bool) -> Any:
    """A bound convex penalty with the same subgradients at x, if one is known; otherwise g."""
    if g is None or g.convex or trees.is_tree(x) or arrays.is_complex(x) or not x.ndim:
        return g
    if not isinstance(structure := penalty_structure(g, x, intercept, None, g._over), Concave):
        return g
    return structure.tangent(x[:-1, ...] if intercept else x).penalty_for(x, intercept)
