"""The threshold, found by sorting, that projects onto a simplex or an L1 ball."""

from __future__ import annotations

from typing import Any

from .._backend import arrays
from .._backend.arrays import Array, clamp


def onto_simplex(v: Array, total: Any) -> Array:
    """The nearest x ≥ 0 that sums to `total` along the last axis: x = [v − τ]₊."""
    xp = arrays.namespace(v)
    # Measured from the largest entry, τ lies in [−total, 0], so a huge v cannot round x away.
    v = v - xp.max(v, axis=-1, keepdims=True)
    sums = xp.cumulative_sum(xp.sort(v, axis=-1, descending=True, stable=False), axis=-1)
    kept = xp.arange(1, v.shape[-1] + 1, dtype=v.dtype, device=arrays.device(v))
    x = clamp(v - xp.max((sums - total) / kept, axis=-1, keepdims=True), 0.0, None)
    # The error in τ is repeated in every entry that is kept; take it out of their sum.
    reached = xp.sum(x, axis=-1, keepdims=True)
    return x * (total / xp.where(reached > 0, reached, xp.ones_like(reached)))


def cap_sum(sizes: Array, radius: Any) -> Array:
    """Project nonnegative `sizes` onto the L1 ball, along the last axis."""
    xp = arrays.namespace(sizes)
    inside = xp.sum(sizes, axis=-1, keepdims=True) <= radius
    return xp.where(inside, sizes, onto_simplex(sizes, radius))
