"""Users' own penalties."""

from __future__ import annotations

import math
from typing import Any

from ..._backend import arrays
from ..._backend.arrays import Array
from ..._backend.primitives import indexing
from ..._backend.primitives.segments import Singles
from .._base import scales_for
from .._function import as_penalty
from .base import PenaltyStructure

SHORT_STEP = 1e-3  # a share of ‖w‖: a move that passes few kinks, yet is well above rounding


class Declared(PenaltyStructure):
    """A user's penalty with `restrict(index)`, `rescale(scale)` or both."""

    has_residual = True

    def __init__(self, g: Any, like: Array) -> None:
        super().__init__(as_penalty("g", g)._bound(like), like)
        self.g, self.selects, self.rescales = g, hasattr(g, "restrict"), hasattr(g, "rescale")

    def restricted(self, index: Array) -> Declared:
        return Declared(self.g.restrict(arrays.copy(index)), indexing.take_rows(self.like, index))

    def rescaled(self, curvatures: Array) -> tuple[Array, Declared]:
        scale = scales_for(Singles(), curvatures)
        return scale, Declared(self.g.rescale(arrays.copy(self._like_rows(scale))), self.like)

    def scores(self, w: Array, grad: Array, step: float, counts: Any) -> Array:
        counts.nprox += 1
        moved = self.xp.abs(self.penalty._prox(w - step * grad, step))
        return self._by_rows(self.xp.where(w == 0, moved, math.inf))

    def residual(self, w: Array, grad: Array, counts: Any) -> Array:
        """Over a short step, the prox-gradient residual is the least subgradient."""
        size, slope = arrays.read([arrays.safe_norm(w), arrays.safe_norm(grad)])
        step = SHORT_STEP * (size or 1.0) / (slope or 1.0)
        counts.nprox += 1
        return (w - self.penalty._prox(w - step * grad, step)) / step
