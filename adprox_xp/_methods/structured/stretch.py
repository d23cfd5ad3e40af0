"""Some neighbouring points of a path, on one working set: exactly, or by Newton's steps."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from ..._backend import arrays
from ..._backend.arrays import Array
from ..._backend.fusion import fused
from ..._backend.primitives import indexing
from ...prox._moduli import is_zero
from ...prox._structure import Entrywise
from .pivoting import Pivoting, Quadratic, Weights
from .subproblem import Subproblem

MARGIN = 0.1  # of tol, for tests that only foretell the gap
MOST_STEPS, MOST_GROWTH = 20, 10.0  # of Newton's for one point, and of its residual on the way
POINTS_SERVED = 4  # by a new Hessian, about
LOOKAHEAD_ENTRIES = 1 << 12  # of the systems that are solved ahead, in case the signs hold


class Stretch:
    """From y in the subproblem, with the gradient and the objective there."""

    def __init__(
        self,
        sub: Subproblem,
        unit: Entrywise,
        ridge: Any,
        start: tuple[Array, Array, float],
        price: float,
    ) -> None:
        """`price` is that of a Hessian, in steps."""
        self.sub, self.xp, (self.y, self.grad, self.objective) = sub, sub.xp, start
        self.price, y = price, self.y
        self.hessian: Array = None
        self.weights = fused(self._weights, y)(sub.scale, (*unit.shrink, ridge))

    def _weights(self, scale: Array, parameters: tuple[Any, ...]) -> Weights:
        sub, xp, zeros = self.sub, self.xp, self.xp.zeros_like(scale)

        def on_set(parameter: Any, of_intercept: float) -> Array:
            if getattr(parameter, "shape", (1,)) not in ((), (1,)) and sub.index is not None:
                parameter = indexing.take_rows(parameter, sub.index)
            if not sub.intercept:
                return (zeros + parameter)[:, None]
            return xp.concat([zeros[:-1] + parameter, zeros[-1:] + of_intercept])[:, None]

        l1, l2, lower, upper, ridge = parameters
        l1, scale = on_set(l1, 0.0), scale[:, None]
        is_open = l1 < math.inf
        may_rise, may_fall = is_open & (on_set(upper, 1.0) > 0), is_open & (on_set(lower, -1.0) < 0)
        return Weights(
            l1=xp.where(is_open, l1 * scale, 0.0),
            l2=None if is_zero(l2) else on_set(l2, 0.0) * scale * scale,
            ridge=None if ridge is None else on_set(ridge, 0.0) * scale * scale,
            may_rise=may_rise,
            may_fall=may_fall,
            is_kinked=(l1 > 0) | ~(may_rise & may_fall),
        )

    def solved(self, strengths: np.ndarray, tol: float, most: int) -> tuple[Array, list[int]]:
        """A column of y and a count of iterations for each strength, up to the first that fails."""
        way = self._exactly if self.sub.f.is_quadratic else self._by_newton
        columns, iterations = way(strengths, tol, most)
        return self.xp.concat(columns, axis=1) if columns else None, iterations

    def _pivoting(self, hessian: Array, y: Array, grad: Array, tol: float, most: int) -> Pivoting:
        quadratic = Quadratic(hessian, y[:, None], grad[:, None], rank=self.sub.f.rank)
        return Pivoting(quadratic, self.weights, MARGIN * tol, most)

    def _exactly(
        self, strengths: np.ndarray, tol: float, most: int
    ) -> tuple[list[Array], list[int]]:
        pivoting = self._pivoting(self.sub.hessian(self.y), self.y, self.grad, tol, most)
        pivoting.expect(float(strengths[0]))
        size = self.y.shape[0]
        # With a ridge in g, each strength has a matrix of its own.
        least = max(1, LOOKAHEAD_ENTRIES // (size if self.weights.l2 is None else size * size) // 8)
        columns: list[Array] = []
        iterations: list[int] = []
        ahead = least
        while (done := len(iterations)) < len(strengths):
            if (found := pivoting.leading(strengths[done : done + ahead])) is None:
                break
            columns.append(found.y)
            iterations += [found.rounds] + [1] * (found.y.shape[1] - 1)
            ahead = max(least, 2 * found.y.shape[1] if self.weights.l2 is None else 1)
        return columns, iterations

    def _by_newton(
        self, strengths: np.ndarray, tol: float, most: int
    ) -> tuple[list[Array], list[int]]:
        found: list[Array] = []
        iterations: list[int] = []
        for j, strength in enumerate(strengths.tolist()):
            y = found[-1] if found else self.y
            if j >= 2:
                y = extrapolated(found[-2], y, *strengths[j - 2 : j + 1].tolist())
            if (outcome := self._newton(y, strength, tol, min(most, MOST_STEPS))) is None:
                break
            found.append(outcome[0])
            iterations.append(outcome[1])
        return [y[:, None] for y in found], iterations

    def _newton(self, y: Array, strength: float, tol: float, most: int) -> tuple[Array, int] | None:
        """Full steps, which a start this near allows. None if they do not work.

        A dear Hessian serves many points, and is corrected by each step's secant.
        """
        problem, height = self.sub.problem, abs(self.objective)
        last, before, least = None, math.inf, math.inf
        for steps in range(most + 1):
            grad = problem.evaluate(y, False)[1]
            sums = fused(_sums, y)(self.weights, y[:, None], grad[:, None], strength)
            residual, size = map(math.sqrt, arrays.read(sums))
            # The gap is about the residual times the length of y, whose unit is √F.
            length = max(size, math.sqrt(height))
            allowed = max(MARGIN * tol * height / (length or 1.0), problem.eps * length)
            if residual <= allowed:
                return y, steps
            if steps == most or not residual < MOST_GROWTH * least:
                return None
            if self.hessian is None or self._is_stale(before, residual, allowed):
                self.hessian = self.sub.hessian(y)
            elif last is not None:
                self.hessian = _corrected(self.hessian, y - last[0], grad - last[1])
            pivoting = self._pivoting(self.hessian, y, grad, tol, most)
            pivoting.expect(strength)
            if (found := pivoting.leading(np.array([strength]))) is None:
                return None
            y, last, before, least = found.y[:, 0], (y, grad), residual, min(least, residual)
        return None

    def _is_stale(self, before: float, residual: float, allowed: float) -> bool:
        """Whether a new Hessian costs less than the steps that it would save."""
        if before == math.inf or not residual < before:
            return self.price < 1 or before < math.inf
        steps = math.log(residual / allowed) / math.log(before / residual)
        return steps > 1 + self.price / POINTS_SERVED


def _corrected(hessian: Array, s: Array, y: Array) -> Array:
    """BFGS's update."""

    def updated(hessian: Array, s: Array, y: Array, bent: Array) -> Array:
        xp, sy, curved = arrays.namespace(s), s @ y, s @ bent
        is_sound = (sy > 0) & (curved > 0)
        change = (y * xp.where(is_sound, 1 / sy, 0.0))[:, None] * y
        change -= (bent * xp.where(is_sound, 1 / curved, 0.0))[:, None] * bent
        change += hessian
        return change

    return fused(updated, s)(hessian, s, y, hessian @ s)


def _sums(weights: Weights, y: Array, grad: Array, strength: float) -> list[Any]:
    """The squared norms of the least subgradient and of y."""
    xp, l1 = arrays.namespace(y), strength * weights.l1
    may_go = xp.where(grad < 0, weights.may_rise, weights.may_fall)
    at_zero = xp.where(may_go, arrays.clamp(abs(grad) - l1, 0.0, None), 0.0)
    q = xp.where(y == 0, at_zero, grad + weights.curvature(strength) * y + xp.copysign(l1, y))
    return [arrays.inner(q, q), arrays.inner(y, y)]


def extrapolated(older: Array, x: Array, before: float, last: float, strength: float) -> Array:
    """The line through two solutions, which a Lasso's path follows between its kinks."""
    # Far beyond the two points, the line would magnify their errors.
    if not last - strength < 2 * (before - last) < math.inf:
        return x

    def ahead(older: Array, x: Array) -> Array:
        line = x + (last - strength) / (before - last) * (x - older)
        return arrays.namespace(x).where(line * x > 0, line, 0.0)

    return fused(ahead, x)(older, x)
