"""The problem on a working set, in variables y for which f's Hessian has about a unit diagonal."""

from __future__ import annotations

import copy
import math
from typing import Any

from ..._backend import arrays
from ..._backend.arrays import Array
from ..._backend.primitives import factors, indexing
from ..._inputs.space import ArraySpace
from ..._problem import Problem
from ...losses._base import Loss
from ...losses._structure import LossStructure
from ...prox._structure import PenaltyStructure

# Seconds on a nominal core. Only their ratios matter, and only for speed.
ITERATION_OVERHEAD = 2.5e-4
NEWTON_OVERHEAD = 7e-4
GRAM_PAYBACK = 25  # iterations
SMALL_HESSIAN = 1 << 17  # entries that are allowed however small the data is
PER_ENTRY = 4e-10  # of a product with a Gram matrix
SOLVES, PER_CUBE, PER_SQUARE = 3, 3e-11, 1e-8  # in a Newton step; and of each, by its order


class _Rescaled(Loss):
    """y ↦ f(scale·y)."""

    def __init__(self, f: Loss, scale: Array) -> None:
        self.f, self.scale, self._is_convex = f, scale, f._is_convex

    def _evaluate(self, y: Array, value: bool, grad: bool) -> tuple[Any, Any]:
        total, gradient = self.f._evaluate(self.scale * y, value, grad)
        return total, self.scale * gradient if grad else None


class _Expansion(Loss):
    """A quadratic f from its Gram matrix, about an anchor where its value and slope are exact."""

    _is_convex = True

    def __init__(self, gram: Array, anchor: Array, value: float, grad: Array) -> None:
        self.gram, self.anchor, self.value, self.slope = gram, anchor, value, grad

    def _evaluate(self, y: Array, value: bool, grad: bool) -> tuple[Any, Any]:
        shift = y - self.anchor
        gradient = self.gram @ shift
        gradient += self.slope
        total = self.value + 0.5 * arrays.inner(shift, gradient + self.slope) if value else None
        return total, gradient


class Subproblem:
    """The rows `index` of x (all, if None) and its intercept, scaled and centred at `base`."""

    def __init__(
        self, whole: Problem, f: LossStructure, g: PenaltyStructure, index: Any, base: Array
    ) -> None:
        self.index, self.base, self.xp = index, base, whole.xp
        self.intercept = f.loss.intercept
        x = self._gather(base)
        f = f if index is None else f.restricted(index)
        g = g if index is None else g.restricted(index)
        self.f, curvatures, self.means = f.balanced(x, g.is_zero) if g.rescales else (f, None, None)
        self.scale = None
        if curvatures is not None:
            scale, g = g.rescaled(curvatures[:-1] if self.intercept else curvatures)
            scale = self.xp.concat([scale, curvatures[-1:] ** -0.5]) if self.intercept else scale
            self.scale = self.xp.reshape(scale, (-1,) + (1,) * (x.ndim - 1))
        self.space, penalty = ArraySpace(x), g.penalty_for(x, self.intercept)
        loss = self.f.loss if self.scale is None else _Rescaled(self.f.loss, self.scale)
        self.problem = Problem(loss, penalty, self.space, self.space.pack(x), whole.counts)
        self.shrink: Any = None
        if g.is_entrywise:
            self.shrink = self.problem.as_shrink() or g.shrink
        self._hessian: Array = None
        self._plan(x)

    def _plan(self, x: Array) -> None:
        size, flat, costs = x.shape[0], x.ndim == 1, self.f.costs()
        affordable = costs is not None and size * size <= max(SMALL_HESSIAN, costs.entries / 4)
        self.uses_gram, self._costs = False, None
        if costs is None or not affordable:
            return
        by_gram = PER_ENTRY * size * size
        self.uses_gram = self.f.is_quadratic and costs.hessian <= max(
            GRAM_PAYBACK * (costs.gradient - by_gram), NEWTON_OVERHEAD
        )
        if flat and self.shrink is not None and self.scale is not None and self._is_convex(x):
            self._costs = (by_gram, 0.0) if self.uses_gram else costs[:2]

    def _is_convex(self, x: Array) -> bool:
        """Newton's method is drawn to saddle points."""
        if self.f.is_convex:
            return True
        hessian = self.hessian(x / self.scale)
        identity = self.xp.eye(x.shape[0], dtype=x.dtype, device=arrays.device(x))
        return bool(factors.cholesky(hessian + self.problem.eps**0.5 * identity)[1])

    def newton_price(self, free: int) -> float:
        """The cost of a Newton step on so many free entries, in iterations."""
        if self._costs is None:
            return math.inf
        gradient, hessian = self._costs
        solves = SOLVES * (PER_CUBE * free**3 + PER_SQUARE * free**2)
        return (NEWTON_OVERHEAD + gradient + hessian + solves) / (ITERATION_OVERHEAD + gradient)

    def anchored(self, y: Array, value: float, grad: Array) -> Problem:
        """The problem to iterate on, from a point where f and its gradient are known."""
        if not self.uses_gram:
            return self.problem
        problem, unpack = copy.copy(self.problem), self.space.unpack
        problem.f = _Expansion(self.hessian(y), unpack(y), value, unpack(grad))
        return problem

    def hessian(self, y: Array) -> Array:
        if self._hessian is None or not self.f.is_quadratic:
            self._hessian = None  # frees it first
            hessian = self.f.hessian(self._unscaled(y))
            if self.scale is not None:
                hessian = hessian * arrays.flat(self.scale)
                hessian *= arrays.flat(self.scale)[:, None]
            self._hessian = hessian
        return self._hessian

    def _unscaled(self, y: Array) -> Array:
        y = self.space.unpack(y)
        return y if self.scale is None else self.scale * y

    def _gather(self, x: Array) -> Array:
        if self.index is None:
            return x
        rows = indexing.take_rows(x, self.index)
        return self.xp.concat([rows, x[-1:, ...]]) if self.intercept else rows

    def _shifted(self, x: Array, sign: float) -> Array:
        """Centring the columns moves meansᵀ·w into the intercept."""
        if self.means is None:
            return x
        return self.xp.concat([x[:-1, ...], x[-1:, ...] + sign * (self.means @ x[:-1, ...])])

    def reduced(self, x: Array, grad: Array) -> tuple[Array, Array]:
        """y and the gradient in y, from x and the gradient in x."""
        y, grad = self._shifted(self._gather(x), 1.0), self._gather(grad)
        if self.means is not None:
            means = self.xp.reshape(self.means, (-1,) + (1,) * (y.ndim - 1))
            grad = self.xp.concat([grad[:-1, ...] - means * grad[-1:, ...], grad[-1:, ...]])
        if self.scale is not None:
            y, grad = y / self.scale, grad * self.scale
        return self.space.pack(y), self.space.pack(grad)

    def predictions(self, y: Array) -> Array:
        """What `LossStructure.evaluate` can use, found from these columns alone."""
        return self.f.predictions(self._unscaled(y))

    def expanded(self, y: Array) -> Array:
        """x, in its own shape."""
        x = self._shifted(self._unscaled(y), -1.0)
        if self.index is None:
            return x
        if not self.intercept:
            return indexing.scatter_rows(x, self.index, self.base.shape[0])
        rows = indexing.scatter_rows(x[:-1, ...], self.index, self.base.shape[0] - 1)
        return self.xp.concat([rows, x[-1:, ...]])
