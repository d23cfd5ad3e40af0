"""Penalties that have the form of `Shrink`."""

from __future__ import annotations

import math
from typing import Any

from ..._backend import arrays
from ..._backend.arrays import Array, Flag, Scalar, clamp
from ..._backend.fusion import fused, fuses
from ..._backend.primitives import indexing
from ..._backend.primitives.vectors import Shrink
from ..._backend.reductions import Whole
from ..._backend.scalars import maybe, surely, where
from .._base import Penalty
from .._moduli import is_zero
from .base import PenaltyStructure


class _Shrunk(Penalty):
    _is_entrywise = True

    def __init__(self, shrink: Shrink, xp: Any, over: Whole) -> None:
        self.shrink, self.xp, self._over = shrink, xp, over
        self._l1 = None  # for an inner product, where that saves passes; ∞·0 would be NaN
        if arrays.is_array(shrink.l1) and not fuses(shrink.l1):
            self._l1 = xp.where(shrink.l1 < math.inf, shrink.l1, 0.0)

    def _prox(self, v: Array, step: Scalar) -> Array:
        return self.shrink.prox(v, step)

    def _value(self, x: Array) -> Any:
        """At a point within the bounds."""
        l1, l2, _, _ = self.shrink
        if self._l1 is not None and self._l1.shape == x.shape:
            total = self._over.inner(self._l1, abs(x))
        else:
            total = 0.0 if is_zero(l1) else self._weighted_sum(l1, abs(x))
        return total if is_zero(l2) else total + 0.5 * self._weighted_sum(l2, x * x)

    def _as_shrink(self) -> Shrink:
        return self.shrink


class Entrywise(PenaltyStructure):
    """L1, elastic net, bounds, and their sums."""

    rescales = is_entrywise = has_residual = True

    def __init__(self, shrink: Shrink, like: Array, over: Whole, is_cone: Flag = None) -> None:
        super().__init__(_Shrunk(shrink, arrays.namespace(like), over), like)
        self.shrink = l1, l2, lower, upper = shrink
        self.is_zero = is_zero(l1) and is_zero(l2) and not shrink.is_bounded
        self.is_ridge = is_zero(l1) and not (is_zero(l2) or shrink.is_bounded)
        self.is_cone = is_cone
        if is_cone is None:
            is_cone = arrays.everywhere((lower == 0) | (lower == -math.inf))
            self.is_cone = is_cone & arrays.everywhere((upper == 0) | (upper == math.inf))
            kinked = not all(arrays.holds(flag) for flag in (l1 == 0, lower != 0, upper != 0))
            self.selects = kinked and arrays.holds(lower <= 0) and arrays.holds(upper >= 0)

    def penalty_for(self, x: Array, intercept: bool) -> Penalty | None:
        if self.is_zero or not intercept:
            return None if self.is_zero else self.penalty
        xp, blank = self.xp, self.xp.zeros_like(x)

        def padded(parameter: Any, neutral: float) -> Any:
            if type(parameter) is float and parameter == neutral:
                return neutral
            return xp.concat([blank[:-1, ...] + parameter, blank[-1:, ...] + neutral])

        return _Shrunk(Shrink(*map(padded, self.shrink, Shrink())), xp, self.over)

    def restricted(self, index: Array) -> Entrywise:
        shrink = Shrink(*(self._rows_of(p, index) for p in self.shrink))
        return Entrywise(shrink, indexing.take_rows(self.like, index), self.over, self.is_cone)

    def rescaled(self, curvatures: Array) -> tuple[Array, Entrywise]:
        scale, shrink = fused(self._rescaled, curvatures)(self.shrink, curvatures)
        return scale, Entrywise(shrink, self.like, self.over, self.is_cone)

    def _rescaled(self, shrink: Shrink, curvatures: Array) -> tuple[Array, Shrink]:
        xp, (l1, l2, lower, upper) = self.xp, shrink
        if not is_zero(l2):
            extra = self._by_rows(xp.zeros_like(self.like) + l2)
            curvatures = curvatures + xp.where(extra < math.inf, extra, xp.zeros_like(extra))
        scale = curvatures**-0.5
        if not self.is_cone:  # a power of two keeps the bounds exact
            scale = 2.0 ** xp.round(xp.log2(scale))
        by = self._like_rows(scale)
        if not self.is_cone:
            lower, upper = lower / by, upper / by
        l1, l2 = l1 if is_zero(l1) else l1 * by, l2 if is_zero(l2) else l2 * by * by
        return scale, Shrink(l1, l2, lower, upper)

    def tempered(self, curvatures: Array, share: float) -> Array:
        """Along the other directions a ridge alone is curved, and scaling would make it uneven."""
        if share >= 1 or not self.is_ridge:
            return curvatures
        xp, ridge = self.xp, self._by_rows(self.xp.zeros_like(self.like) + self.shrink.l2)
        ratios = 1 + curvatures / ridge
        most = xp.max(ratios)
        raised = ridge * (most * (ratios / most) ** (share**0.5) - 1)
        return xp.where((raised > curvatures) & (raised < math.inf), raised, curvatures)

    def _pull(self, grad: Array) -> Array:
        """How hard the gradient pulls an entry from 0, in a direction that the bounds allow."""
        xp, (_, _, lower, upper) = self.xp, self.shrink
        if not self.shrink.is_bounded:
            return xp.abs(grad)
        zero, never = xp.zeros_like(grad), xp.full_like(grad, -math.inf)
        down, up = xp.where(zero > lower, grad, never), xp.where(zero < upper, -grad, never)
        return xp.maximum(down, up)

    def scores(self, w: Array, grad: Array, step: float, counts: Any) -> Array:
        return self._by_rows(self.xp.where(w == 0, self._pull(grad) - self.shrink.l1, math.inf))

    def residual(self, w: Array, grad: Array, counts: Any) -> Array:
        return self.shrink.least_subgradient(w, grad)

    def least_weight(self) -> Scalar:
        l1, l2, _, _ = self.shrink
        if not maybe(self.is_cone) or (is_zero(l1) and is_zero(l2)):
            return 0.0
        if type(l1) is float and type(l2) is float:
            return where(self.is_cone, math.inf if l2 else l1, 0.0)
        zero = self.xp.zeros_like(self.like)
        weights = self.xp.where(zero + l2 > 0, math.inf, zero + l1)
        least = arrays.read([self.over.least(weights)])[0]
        is_plain = weights.ndim == 1 and not self.shrink.is_bounded
        if is_plain and surely(least == 0) and self._set_apart(weights == 0):
            least = arrays.read([self.xp.min(self.xp.where(weights == 0, math.inf, weights))])[0]
        return where(self.is_cone, least, 0.0)

    def fenchel_gap(self, w: Array, grad: Array) -> tuple[Any, Any]:
        xp, (l1, l2, _, _) = self.xp, self.shrink
        if self.unpenalized is not None:  # where the slope is 0 up to rounding
            grad = xp.where(xp.zeros_like(w) + l1 + l2 > 0, grad, 0 * grad)
        pull = clamp(self._pull(grad), 0.0, None)
        if is_zero(l2):
            s, conjugate = self._feasible_share(self._ratios(pull, l1)), 0.0
        else:
            curved = xp.zeros_like(w) + l2 > 0
            s = self._feasible_share(xp.where(curved, 0.0, self._ratios(pull, l1)))
            excess = clamp(s * pull - l1, 0.0, None)
            conjugate = 0.5 * self.over.total(xp.where(curved, excess * (excess / l2), 0.0))
        return s, self.value(w) + conjugate + s * self.over.inner(w, grad)
