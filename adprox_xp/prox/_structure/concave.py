"""MCP and SCAD, as an L1 norm less a smooth convex function.

Their own prox jumps at long steps, so that its fixed points depend on the step. With the smooth
part counted as f's, the prox is L1's, and the fixed points are the stationary points.
"""

from __future__ import annotations

from typing import Any, NamedTuple

from ..._backend import arrays
from ..._backend.arrays import Array, clamp
from ..._backend.primitives import indexing
from ..._backend.primitives.vectors import Shrink
from ..._backend.reductions import WHOLE
from .entrywise import Entrywise


class Relief(NamedTuple):
    """What is taken off the L1 norm: its slope rises at `rate`, from the modulus `start` on."""

    start: Array
    rate: Array
    most: Array  # the slope at which it stops, which is L1's

    @property
    def height(self) -> Array:
        """At which the penalty levels off."""
        return self.most * (self.start + 0.5 * self.most / self.rate)

    def _steepness(self, w: Array) -> Array:
        return clamp(self.rate * clamp(abs(w) - self.start, 0.0, None), None, self.most)

    def value(self, w: Array) -> Array:
        xp, steepness = arrays.namespace(w), self._steepness(w)
        reach = clamp(abs(w) - self.start, 0.0, None)
        return xp.sum(steepness * (reach - 0.5 * steepness / self.rate))

    def slopes(self, w: Array) -> Array:
        return arrays.namespace(w).copysign(self._steepness(w), w)

    def curvatures(self, w: Array) -> Array:
        is_curved = (abs(w) >= self.start) & (self._steepness(w) < self.most)
        return arrays.namespace(w).where(is_curved, self.rate, 0.0)


class Concave(Entrywise):
    """The `shrink` and the `penalty` are the L1 norm alone. `value` is that of the whole."""

    relief: Relief

    def __init__(self, relief: Relief, like: Array, whole: Any = None) -> None:
        over = WHOLE if whole is None else whole._over
        super().__init__(Shrink(relief.most), like, over, is_cone=True)
        self.relief, self.whole, self.selects = relief, whole, True

    def value(self, w: Array) -> Any:
        return self.whole._value(w)

    def tangent(self, w: Array) -> Entrywise:
        """The weighted L1 norm that has the same subgradients at w."""
        weights = self.relief.most - abs(self.relief.slopes(w))
        return Entrywise(Shrink(weights), w, self.over, is_cone=True)

    def restricted(self, index: Array) -> Concave:
        relief = Relief(*(self._rows_of(part, index) for part in self.relief))
        return Concave(relief, indexing.take_rows(self.like, index))

    def rescaled(self, curvatures: Array) -> tuple[Array, Concave]:
        start, rate, most = self.relief
        scale = curvatures**-0.5
        by = self._like_rows(scale)
        return scale, Concave(Relief(start / by, rate * by * by, most * by), self.like)

    def residual(self, w: Array, grad: Array, counts: Any) -> Array:
        return self.tangent(w).residual(w, grad, counts)

    def least_weight(self) -> float:
        return 0.0


def concave(whole: Any, core: Any, factor: Any, like: Array) -> Concave:
    """For a bound g, which is factor·core."""
    start, rate = core._ramp()
    return Concave(Relief(start, factor * rate, factor * core.strength), like, whole)
