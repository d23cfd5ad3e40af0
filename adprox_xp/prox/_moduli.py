"""Small tools for a prox: its parameters, its rounding, and resizing an entry or a group."""

from __future__ import annotations

import math
from typing import Any

from .._backend import arrays, scalars
from .._backend.arrays import Array, clamp


def lifted(value: Any, x: Array) -> Array:
    """A number or a real array, as an array of x's library, device and precision."""
    if arrays.is_array(arrays.known(value)):
        return value
    return (
        arrays.namespace(x).zeros((), dtype=arrays.real_dtype(x), device=arrays.device(x)) + value
    )


def is_zero(parameter: Any) -> bool:
    """Whether it is the plain number 0, so that its term can be skipped with no host read."""
    return isinstance(parameter, float) and parameter == 0


def tiny(x: Array) -> float:
    return float(arrays.namespace(x).finfo(x.dtype).smallest_normal)


def epsilon(x: Array) -> float:
    return float(arrays.namespace(x).finfo(x.dtype).eps)


def entry_slack(x: Array) -> float:
    """The relative error of a few operations on each entry, with room to spare."""
    return 8 * epsilon(x)


def matrix_slack(x: Array, order: int) -> float:
    """The relative error of a factorization and a product of this order, with room to spare."""
    return 16 * (2 + math.sqrt(order)) * epsilon(x)


def by_problem(step: Any) -> Any:
    """A batch's steps as a column, for work that has the problems along its first axis."""
    return step[:, None] if getattr(step, "ndim", 0) else step


def bounded(value: Any, lower: float, upper: float) -> Any:
    """`clamp`, for a number too."""
    if arrays.is_array(value):
        return clamp(value, lower, upper)
    return scalars.clipped(value, lower, upper)


def kept_share(size: Array, cut: Any) -> Array:
    """[1 − cut/size]₊: exactly 1 where cut is 0, and otherwise exactly 0 where size ≤ cut."""
    largest = float(arrays.namespace(size).finfo(size.dtype).max)
    cut = bounded(cut, 0.0, largest)
    size = clamp(size, bounded(cut, tiny(size), largest), None)
    share = size - cut
    share /= size
    return share


def capped_share(size: Array, cap: Any) -> Array:
    """min{1, cap/size}."""
    size = clamp(size, tiny(size), None)
    return clamp(size, None, cap) / size


def scaled(v: Array, share: Array) -> Array:
    """share·v, whose zeros have no sign."""
    x = v * share
    x += 0.0
    return x


def resized(v: Array, size: Array, new_size: Array) -> Array:
    """v, whose moduli are `size`, with the moduli `new_size`."""
    xp = arrays.namespace(v)
    if arrays.is_complex(v):
        direction = v / xp.where(size > 0, size, xp.ones_like(size))
        return xp.where(new_size == size, v, scaled(direction, new_size))
    x = xp.copysign(new_size, v)
    x += 0.0
    return x


def soft_threshold(v: Array, cut: Any) -> Array:
    if arrays.is_complex(v):
        return scaled(v, kept_share(arrays.namespace(v).abs(v), cut))
    return v - clamp(v, -cut, cut)


def shrink_groups(groups: Any, v: Array, cut: Any) -> Array:
    """`soft_threshold` for the norms of `Segments` or `Slices`."""
    return scaled(v, groups.spread(kept_share(groups.norms(v), cut)))


def clip_moduli(v: Array, cap: Any) -> Array:
    if arrays.is_complex(v):
        return v * capped_share(arrays.namespace(v).abs(v), cap)
    return clamp(v, -cap, cap)
