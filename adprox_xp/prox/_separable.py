"""Convex penalties and constraints that act on each entry alone."""

from __future__ import annotations

import math
from typing import Any

from .._backend import arrays
from .._backend.arrays import Array, Scalar, clamp
from .._backend.primitives.vectors import Shrink
from .._inputs import checks
from ._base import Constraint, Penalty
from ._bends import Bend, diagonal
from ._moduli import kept_share, soft_threshold
from ._nearby import At


class _Weighted(Penalty):
    """A sum over the entries, each with its strength."""

    _is_entrywise = True

    def __init__(self, strength: Any = 1.0) -> None:
        self.strength = checks.parameter("strength", strength, 0.0, infinite=True)

    def _prepare(self, x: Array) -> None:
        self._fit("strength", x)


class L1(_Weighted):
    """g(x) = Σ strengthᵢ·|xᵢ|. `strength` is one number or broadcasts to x; 0 and ∞ are allowed.

    >>> L1([1, 2]).prox([3, -4], 0.5)
    array([ 2.5, -3. ])
    >>> L1().prox([3 + 4j, 0])
    array([2.4+3.2j, 0. +0.j ])
    """

    _takes_complex = True

    def _prox(self, v: Array, step: Scalar) -> Array:
        return soft_threshold(v, step * self.strength)

    def _value(self, x: Array) -> Array:
        return self._weighted_sum(self.strength, self.xp.abs(x))

    def _as_shrink(self) -> Shrink:
        return Shrink(l1=self.strength)


class ElasticNet(Penalty):
    """g(x) = Σ l1ᵢ·|xᵢ| + ½·Σ l2ᵢ·|xᵢ|².

    >>> ElasticNet(1, 1).prox([3, -0.5])
    array([1., 0.])
    """

    _takes_complex = _is_entrywise = True

    def __init__(self, l1: Any, l2: Any) -> None:
        self.l1 = checks.parameter("l1", l1, 0.0, infinite=True)
        self.l2 = checks.parameter("l2", l2, 0.0, infinite=True)

    def _prepare(self, x: Array) -> None:
        self._fit("l1", x)
        self._fit("l2", x)

    def _prox(self, v: Array, step: Scalar) -> Array:
        x = soft_threshold(v, step * self.l1)
        x /= 1 + step * self.l2
        return x

    def _value(self, x: Array) -> Array:
        size = self.xp.abs(x)
        return self._weighted_sum(self.l1, size) + 0.5 * self._weighted_sum(self.l2, size * size)

    def _as_shrink(self) -> Shrink:
        return Shrink(l1=self.l1, l2=self.l2)


class SquaredL2(_Weighted):
    """g(x) = ½·Σ strengthᵢ·|xᵢ|².

    >>> SquaredL2(3).prox([4, -2])
    array([ 1. , -0.5])
    """

    _takes_complex = True

    def _prox(self, v: Array, step: Scalar) -> Array:
        return v * (1 / (1 + step * self.strength))

    def _value(self, x: Array) -> Array:
        size = self.xp.abs(x)
        return 0.5 * self._weighted_sum(self.strength, size * size)

    def _as_shrink(self) -> Shrink:
        return Shrink(l2=self.strength)


class NonNegativeL1(_Weighted):
    """g(x) = Σ strengthᵢ·xᵢ for x ≥ 0.

    >>> NonNegativeL1(1).prox([3, -4])
    array([2., 0.])
    """

    def _prox(self, v: Array, step: Scalar) -> Array:
        return v - clamp(v, -math.inf, step * self.strength)

    def _value(self, x: Array) -> Array:
        total = self._weighted_sum(self.strength, self.xp.abs(x))
        return total + self._zero_or_infinity(x >= 0, x)

    def _as_shrink(self) -> Shrink:
        return Shrink(l1=self.strength, lower=0.0)


class Huber(Penalty):
    """g(x) = Σ strengthᵢ·h(|xᵢ|), with h(a) = ½a² up to delta and delta·(a − ½delta) beyond.

    >>> Huber(1, 1).prox([1, -5])
    array([ 0.5, -4. ])
    """

    _takes_complex = _is_entrywise = True

    def __init__(self, strength: Any = 1.0, delta: Any = 1.0) -> None:
        self.strength = checks.parameter("strength", strength, 0.0, infinite=True)
        self.delta = checks.parameter("delta", delta, 0.0, strict=True)

    def _prepare(self, x: Array) -> None:
        self._fit("strength", x)
        self._fit("delta", x)

    def _prox(self, v: Array, step: Scalar) -> Array:
        weight = step * self.strength
        cut, share = weight * self.delta, 1 / (1 + weight)
        if arrays.is_complex(v):
            return v * clamp(kept_share(self.xp.abs(v), cut), share, None)
        return clamp(v * share, v - cut, v + cut)

    def _near(self, v: Array, step: Scalar, at: At) -> Array:
        xp, strength = self.xp, self.xp.zeros_like(abs(at.v)) + self.strength
        is_rigid = strength == math.inf
        weight = step * xp.where(is_rigid, 0.0, strength)
        is_curved = abs(v) <= (1 + weight) * self.delta
        sloped = 1 - weight * self.delta / abs(xp.where(is_curved, 1.0, v))
        return at.with_value(
            v * xp.where(is_rigid, 0.0, xp.where(is_curved, 1 / (1 + weight), sloped))
        )

    def _bend(self, v: Array, step: Scalar) -> Bend:
        weight = self.xp.zeros_like(v) + step * self.strength
        curved = abs(v) <= (1 + weight) * self.delta
        return diagonal(self.xp.where(curved, 1 / (1 + 1 / weight), 0.0), v)

    def _value(self, x: Array) -> Array:
        size = self.xp.abs(x)
        inner = clamp(size, None, self.delta)
        return self._weighted_sum(self.strength, inner * (size - 0.5 * inner))


class Hinge(Penalty):
    """g(x) = Σ strengthᵢ·max{0, marginᵢ − xᵢ}.

    >>> Hinge(1).prox([-2, 0.5, 3])
    array([-1.,  1.,  3.])
    """

    _is_entrywise = True

    def __init__(self, strength: Any = 1.0, margin: Any = 1.0) -> None:
        self.strength = checks.parameter("strength", strength, 0.0, infinite=True)
        self.margin = checks.parameter("margin", margin)

    def _prepare(self, x: Array) -> None:
        self._fit("strength", x)
        self._fit("margin", x)

    def _prox(self, v: Array, step: Scalar) -> Array:
        return self.xp.maximum(v, clamp(v + step * self.strength, -math.inf, self.margin))

    def _near(self, v: Array, step: Scalar, at: At) -> Array:
        xp, zeros = self.xp, self.xp.zeros_like(at.v)
        is_below = at.v + at.step * at.g.strength <= at.g.margin
        raised = v + step * xp.where(is_below, zeros + self.strength, zeros)
        return at.with_value(xp.where(is_below | (at.v > at.g.margin), raised, zeros + self.margin))

    def _bend(self, v: Array, step: Scalar) -> Bend:
        return diagonal((v <= self.margin) & (v + step * self.strength > self.margin), v)

    def _value(self, x: Array) -> Array:
        return self._weighted_sum(self.strength, clamp(self.margin - x, 0.0, None))


class Box(Constraint):
    """lower ≤ x ≤ upper, entry by entry. A bound may be infinite, or None.

    >>> Box(0, [1, 2]).prox([-1, 5])
    array([0., 2.])
    """

    _is_entrywise = True

    def __init__(self, lower: Any = None, upper: Any = None) -> None:
        self.lower, self.upper = checked_bounds(lower, upper)

    def _prepare(self, x: Array) -> None:
        self._fit("lower", x)
        self._fit("upper", x)

    def _project(self, v: Array) -> Array:
        return clamp(v, self.lower, self.upper)

    def _contains(self, x: Array) -> Array:
        return (x >= self.lower) & (x <= self.upper)

    def _as_shrink(self) -> Shrink:
        return Shrink(lower=self.lower, upper=self.upper)


class NonNegative(Box):
    """x ≥ 0, entry by entry.

    >>> NonNegative().prox([-1, 5])
    array([0., 5.])
    """

    def __init__(self) -> None:
        super().__init__(0.0)


def checked_bounds(lower: Any, upper: Any) -> tuple[Any, Any]:
    """Two bounds that leave room for every entry."""
    lower = checks.parameter("lower", -math.inf if lower is None else lower, infinite=True)
    upper = checks.parameter("upper", math.inf if upper is None else upper, infinite=True)
    low, high = lower, upper
    if arrays.is_array(low) and arrays.is_array(high):
        if arrays.needs_upload([low], high):
            low = checks.placed("lower", low, high)
        else:
            high = checks.placed("upper", high, low)
        if any(a != b and 1 not in (a, b) for a, b in zip(low.shape[::-1], high.shape[::-1])):  # noqa: B905
            raise ValueError(
                f"lower has shape {tuple(low.shape)} and upper has shape {tuple(high.shape)}; "
                "give them shapes that broadcast."
            )
    if not arrays.holds((low <= high) & (low < math.inf) & (high > -math.inf)):
        raise ValueError(
            f"the bounds leave no room: lower is {checks.describe(lower)} and upper is "
            f"{checks.describe(upper)}. Make lower ≤ upper in every entry."
        )
    return lower, upper
