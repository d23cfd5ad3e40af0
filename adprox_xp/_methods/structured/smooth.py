"""The forms that f takes on a working set."""

from __future__ import annotations

from typing import Any

from ..._backend import arrays
from ..._backend.arrays import Array
from ..._backend.fusion import fused
from ...losses._base import Loss
from ...prox._structure.concave import Relief


class Rescaled(Loss):
    """y ↦ f(scale·y)."""

    def __init__(self, f: Loss, scale: Array) -> None:
        self.f, self.scale, self._is_convex = f, scale, f._is_convex

    def _evaluate(self, y: Array, value: bool, grad: bool) -> tuple[Any, Any]:
        total, gradient = self.f._evaluate(self.scale * y, value, grad)
        return total, self.scale * gradient if grad else None


class Expansion(Loss):
    """A quadratic f from its Gram matrix, about an anchor where its value and slope are exact."""

    _is_convex = True

    def __init__(self, gram: Array, anchor: Array, value: float, grad: Array) -> None:
        self.gram, self.anchor, self.value, self.slope = gram, anchor, value, grad

    def _evaluate(self, y: Array, value: bool, grad: bool) -> tuple[Any, Any]:
        shift = y - self.anchor
        return fused(self._completed, y)(shift, self.gram @ shift, value)

    def _completed(self, shift: Array, gradient: Array, value: bool) -> tuple[Any, Any]:
        gradient += self.slope
        total = self.value + 0.5 * arrays.inner(shift, gradient + self.slope) if value else None
        return total, gradient


class Relieved(Loss):
    """f less the smooth part of a concave penalty, which leaves out an intercept."""

    def __init__(self, f: Loss, relief: Relief, intercept: bool) -> None:
        self.f, self.relief, self.skips_last = f, relief, intercept

    def _coefficients(self, y: Array) -> Array:
        return y[:-1, ...] if self.skips_last else y

    def _padded(self, v: Array) -> Array:
        xp = arrays.namespace(v)
        return xp.concat([v, xp.zeros_like(v[:1, ...])]) if self.skips_last else v

    def changed(self, y: Array, value: Any, grad: Array, sign: float = -1.0) -> tuple[Any, Any]:
        """This loss's value and gradient from f's; or the other way, with the other sign."""
        return fused(self._changed, y)(self.relief, y, value, grad, sign)

    def _changed(
        self, relief: Relief, y: Array, value: Any, grad: Array, sign: float
    ) -> tuple[Any, Any]:
        w = self._coefficients(y)
        return (
            None if value is None else value + sign * relief.value(w),
            None if grad is None else grad + sign * self._padded(relief.slopes(w)),
        )

    def curvatures(self, y: Array) -> Array:
        """What the Hessian's diagonal loses."""
        return arrays.flat(self._padded(self.relief.curvatures(self._coefficients(y))))

    def _evaluate(self, y: Array, value: bool, grad: bool) -> tuple[Any, Any]:
        return self.changed(y, *self.f._evaluate(y, value, grad))
