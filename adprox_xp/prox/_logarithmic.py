"""Convex penalties on the nonnegative orthant that are built from the logarithm."""

from __future__ import annotations

import math
from typing import Any

from .._backend import arrays
from .._backend.arrays import Array, Scalar, clamp
from .._backend.primitives import lines
from .._inputs import checks
from ._base import Penalty
from ._bends import Bend, diagonal
from ._moduli import epsilon, lifted, tiny
from ._nearby import At

# Below this, Wright's ω(z) is eᶻ to double precision.
_EXPONENTIAL = -40.0
NEWTON_STEPS = 3  # in `_near`, which make the first seven derivatives right


class LogBarrier(Penalty):
    """g(x) = −Σ strengthᵢ·log xᵢ. A strength of 0 leaves the constraint xᵢ ≥ 0.

    >>> LogBarrier(2).prox([1, -1])
    array([2., 1.])
    """

    _is_entrywise = True

    def __init__(self, strength: Any = 1.0) -> None:
        self.strength = checks.parameter("strength", strength, 0.0)

    def _prepare(self, x: Array) -> None:
        self._fit("strength", x)
        self.strength = lifted(self.strength, x)
        self._floor = tiny(x) * self.xp.astype(self.strength > 0, x.dtype)

    def _prox(self, v: Array, step: Scalar) -> Array:
        # The positive root of x² − vx = step·strength, as a sum of positive terms.
        xp, root = self.xp, step**0.5 * self.strength**0.5
        half = xp.abs(v)
        half *= 0.5
        half += xp.hypot(half, root)
        x = root / clamp(half, tiny(v), math.inf)
        x *= root
        x += clamp(v, self._floor, math.inf)  # stays in the domain if the first term underflows
        return x

    def _near(self, v: Array, step: Scalar, at: At) -> Array:
        xp, weight = self.xp, step * self.strength
        root = lines.root(v * v + 4 * weight)
        below = 2 * weight / xp.where(v < 0, root - v, 1.0)
        return at.with_value(xp.where(v < 0, below, 0.5 * (v + root)))

    def _bend(self, v: Array, step: Scalar) -> Bend:
        return _bend_from(self._prox(v, step) ** 2, step * self.strength)

    def _value(self, x: Array) -> Array:
        xp = self.xp
        logs = xp.log(xp.where((x > 0) & (self.strength > 0), x, xp.ones_like(x)))
        inside = (x > 0) | ((x == 0) & (self.strength == 0))
        return self._zero_or_infinity(inside, x) - self._over.total(self.strength * logs)


class NegativeEntropy(Penalty):
    """g(x) = Σ strengthᵢ·xᵢ·log(xᵢ/referenceᵢ) for x ≥ 0, where 0·log 0 = 0.

    >>> NegativeEntropy(1).prox([2]).round(12)
    array([1.])
    """

    _is_entrywise = True

    def __init__(self, strength: Any = 1.0, reference: Any = 1.0) -> None:
        self.strength = checks.parameter("strength", strength, 0.0)
        self.reference = checks.parameter("reference", reference, 0.0, strict=True)

    def _prepare(self, x: Array) -> None:
        self._fit("strength", x)
        self._fit("reference", x)
        self.strength, self.reference = lifted(self.strength, x), lifted(self.reference, x)

    def _prox(self, v: Array, step: Scalar) -> Array:
        # With c = step·strength, x/c + log(x/c) = v/c − 1 − log(c/reference).
        xp, weight, top = self.xp, step * self.strength, epsilon(v) ** -2
        safe = clamp(weight, tiny(v), None)
        ratio = v / safe - 1
        z = ratio - xp.log(clamp(safe / self.reference, tiny(v), 1 / tiny(v)))
        x = safe * _wright_omega(clamp(z, _EXPONENTIAL, top))
        x = xp.where(z < _EXPONENTIAL, self.reference * xp.exp(ratio), x)
        return xp.where((z > top) | (weight == 0), clamp(v, 0.0, None), x)

    def _near(self, v: Array, step: Scalar, at: At) -> Array:
        """Newton's steps from the answer. Each doubles the number of derivatives that are right."""
        xp, is_positive, weight = self.xp, at.x > tiny(v) ** 0.5, step * self.strength
        x = xp.where(is_positive, at.x, 1.0)
        for _ in range(NEWTON_STEPS):
            excess = x - v + weight * (1 + xp.log(x / self.reference))
            x = xp.where(is_positive, x - excess * x / (x + weight), 1.0)
        return at.with_value(xp.where(is_positive, x, 0.0))

    def _bend(self, v: Array, step: Scalar) -> Bend:
        return _bend_from(self._prox(v, step), step * self.strength)

    def _value(self, x: Array) -> Array:
        xp = self.xp
        logs = xp.log(clamp(x / self.reference, tiny(x), None))
        return self._over.total(self.strength * x * logs) + self._zero_or_infinity(x >= 0, x)


def _bend_from(room: Array, weight: Array) -> Bend:
    """Where step·g″ is weight/room."""
    return diagonal(arrays.namespace(room).where(room > 0, weight / (room + weight), 1.0), room)


def _wright_omega(z: Array) -> Array:
    """The w with w + log w = z, by Newton's method from a guess within 2%."""
    xp = arrays.namespace(z)
    w = clamp(z, 0.0, math.inf) + xp.log1p(xp.exp(-xp.abs(z)))
    w = w * (1 - xp.log1p(w) / (2 + w))
    shifted = z + 1
    for _ in range(2 if z.dtype == xp.float32 else 3):
        w = w * ((shifted - xp.log(w)) / (1 + w))
    return w
