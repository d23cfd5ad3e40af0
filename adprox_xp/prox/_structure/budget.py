"""L1 balls and simplices: a budget that the entries share."""

from __future__ import annotations

import math
from typing import Any

from ..._backend import arrays
from ..._backend.arrays import Array, Scalar, clamp
from ..._backend.primitives import indexing
from ..._backend.reductions import WHOLE, Whole
from .._base import Constraint
from .._bends import Bend, signs_of
from .._moduli import resized
from .._thresholds import cap_sum, onto_priced_simplex, onto_simplex
from .base import PenaltyStructure


class _Within(Constraint):
    def __init__(self, radius: float, prices: Any, is_ball: bool, xp: Any) -> None:
        self.radius, self.prices, self.is_ball, self.xp = radius, prices, is_ball, xp

    def _project(self, v: Array) -> Array:
        if not self.is_ball:
            return self._spent(v)
        sizes = abs(v)
        if self.prices is None:
            return resized(v, sizes, cap_sum(sizes, self.radius))
        is_inside = arrays.inner(self.prices, sizes) <= self.radius
        return self.xp.where(is_inside, v, resized(v, sizes, self._spent(sizes)))

    def _bend(self, v: Array, step: Scalar) -> Bend:
        xp, prices = self.xp, 1.0 if self.prices is None else self.prices
        signs = signs_of(self._project(v))
        normal = prices * signs
        normal = normal / xp.linalg.vector_norm(normal)
        is_on_face = (xp.sum(prices * abs(v)) > self.radius) | (not self.is_ball)

        def across(rows: Array) -> Array:
            held = xp.where(signs == 0, rows, (rows @ normal)[:, None] * normal)
            return xp.where(is_on_face, held, 0.0)

        return across

    def _spent(self, v: Array) -> Array:
        if self.prices is None:
            return onto_simplex(v, self.radius)
        return onto_priced_simplex(v, self.prices, self.radius)

    def _value(self, x: Array) -> Any:
        """At a point of the set."""
        return 0.0


class Budget(PenaltyStructure):
    """Σ priceᵢ·|wᵢ| ≤ radius, for a vector; or, unless it `is_ball`, = radius with w ≥ 0."""

    selects = rescales = has_bend = True

    def __init__(
        self, radius: Any, is_ball: bool, like: Array, prices: Any = None, over: Whole = WHOLE
    ) -> None:
        super().__init__(_Within(radius, prices, is_ball, arrays.namespace(like)), like)
        self.radius, self.is_ball, self.over = radius, is_ball, over

    def restricted(self, index: Array) -> Budget:
        return Budget(self.radius, self.is_ball, indexing.take_rows(self.like, index))

    def rescaled(self, curvatures: Array) -> tuple[Array, Budget]:
        scale = curvatures**-0.5
        return scale, Budget(self.radius, self.is_ball, self.like, prices=scale)

    def _pull(self, grad: Array) -> Array:
        return abs(grad) if self.is_ball else -grad

    def scores(self, w: Array, grad: Array, step: float, counts: Any) -> Array:
        # At a solution, that is the pull on each entry of the support.
        multiplier = self.over.inner(w, grad) / -self.radius
        multiplier = clamp(multiplier, 0.0, None) if self.is_ball else multiplier
        return self.xp.where(w == 0, self._pull(grad) - multiplier, math.inf)

    def least_weight(self) -> Scalar:
        return math.inf

    def fenchel_gap(self, w: Array, grad: Array) -> tuple[Any, Any]:
        """Frank and Wolfe's, as two sums: of what the entries forgo, and of the unspent budget."""
        xp, best = self.xp, self.over.largest(self._pull(grad))
        forgone = self.over.total(abs(w) * (best + xp.where(w < 0, -grad, grad)))
        unspent = self.radius - self.over.total(abs(w))
        return xp.ones_like(best), forgone + best * unspent
