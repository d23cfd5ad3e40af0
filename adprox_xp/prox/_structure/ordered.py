"""The sorted L1 norm."""

from __future__ import annotations

import math
from typing import Any

from ..._backend import arrays
from ..._backend.arrays import Array, Scalar
from ..._backend.primitives import indexing
from .._sequential import Slope
from .base import PenaltyStructure


class Ordered(PenaltyStructure):
    """For a vector. Entries that are 0 take the last weights, so any k rows take the first k."""

    selects = rescales = has_bend = True

    def __init__(self, weights: Array, like: Array) -> None:
        # The weights were checked, and may be traced.
        penalty = Slope.__new__(Slope)
        penalty.weights = self.weights = weights
        super().__init__(penalty._bound(like), like)

    def restricted(self, index: Array) -> Ordered:
        return Ordered(self.weights[: index.shape[0]], indexing.take_rows(self.like, index))

    def rescaled(self, curvatures: Array) -> tuple[Array, Ordered]:
        scale = self.xp.mean(curvatures) ** -0.5
        return self.xp.zeros_like(curvatures) + scale, Ordered(scale * self.weights, self.like)

    def scores(self, w: Array, grad: Array, step: float, counts: Any) -> Array:
        """The zeros of most pull should move, up to where their sum most exceeds the weights'."""
        xp = self.xp
        pulls = xp.where(w == 0, abs(grad), math.inf)
        ordered = xp.sort(pulls, descending=True, stable=False)
        excess = xp.cumulative_sum(xp.where(ordered < math.inf, ordered - self.weights, 0.0))
        most = xp.max(excess)
        least = xp.max(xp.where((excess == most) & (most > 0), ordered, -math.inf))
        bar = xp.where(most > 0, least * (1 - xp.finfo(w.dtype).eps), xp.max(abs(grad)))
        return pulls - bar

    def least_weight(self) -> Scalar:
        return arrays.read([self.weights[0]])[0]

    def fenchel_gap(self, w: Array, grad: Array) -> tuple[Any, Any]:
        xp = self.xp
        pulls = xp.cumulative_sum(xp.sort(abs(grad), descending=True, stable=False))
        s = self._feasible_share(pulls / xp.cumulative_sum(self.weights))
        return s, self.value(w) + s * self.over.inner(w, grad)
