"""The threshold, found by sorting, that projects onto a simplex or an L1 ball."""

from __future__ import annotations

from typing import Any

from .._backend import arrays
from .._backend.arrays import Array, clamp
from .._backend.primitives import indexing, lines


def onto_simplex(v: Array, total: Any) -> Array:
    """The nearest x ≥ 0 that sums to `total` along the last axis: x = [v − τ]₊."""
    xp = arrays.namespace(v)
    # τ lies within `total` below the largest entry. Measured from the point of that range
    # nearest to 0, a huge v cannot round x away, and a large entry cannot round small ones away.
    largest = xp.max(v, axis=-1, keepdims=True)
    v = v - xp.minimum(clamp(largest - total, 0.0, None), largest)
    top = lines.contenders(v, total)
    cut = (xp.cumulative_sum(top, axis=-1) - total) / lines.ranks(top)
    cut = xp.max(cut, axis=-1, keepdims=True)
    # A running sum drifts, and the error in τ is repeated in every entry that is kept. Newton's
    # method finds it, and scaling takes what is left out of the sum.
    top, rest = top - cut, xp.zeros_like(cut)
    for _ in range(2):
        excess = xp.sum(clamp(top - rest, 0.0, None), axis=-1, keepdims=True) - total
        rest = rest + excess / clamp(lines.count(top >= rest, v.dtype), 1.0, None)
    v -= cut
    v -= rest
    x = clamp(v, 0.0, None)
    reached = xp.sum(x, axis=-1, keepdims=True)
    x *= total / xp.where(reached > 0, reached, xp.ones_like(reached))
    return x


def onto_priced_simplex(v: Array, prices: Array, total: Any) -> Array:
    """The nearest vector x ≥ 0 with ⟨prices, x⟩ = total: x = prices·[v/prices − τ]₊."""
    xp, ratios, masses = arrays.namespace(v), v / prices, prices * prices
    order = xp.argsort(-ratios, stable=False)
    ordered = indexing.take_rows(masses, order)
    # As above, τ is measured from near itself. Newton's method then removes the sums' drift.
    spent = xp.cumulative_sum(ordered * indexing.take_rows(ratios, order))
    ratios = ratios - xp.max((spent - total) / xp.cumulative_sum(ordered))
    for _ in range(2):
        moving = xp.where(ratios >= clamp(xp.max(ratios), None, 0.0), masses, 0.0)
        ratios = ratios - (arrays.inner(moving, ratios) - total) / xp.sum(moving)
    x = prices * clamp(ratios, 0.0, None)
    reached = arrays.inner(prices, x)
    return x * (total / xp.where(reached > 0, reached, 1.0))


def cap_sum(sizes: Array, radius: Any) -> Array:
    """Project nonnegative `sizes` onto the L1 ball, along the last axis."""
    xp = arrays.namespace(sizes)
    inside = xp.sum(sizes, axis=-1, keepdims=True) <= radius
    if lines.surely(inside):
        return arrays.copy(sizes)
    capped = onto_simplex(sizes, radius)
    return capped if lines.surely(~inside) else xp.where(inside, sizes, capped)
