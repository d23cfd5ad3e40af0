"""Choosing, gathering and scattering rows, with indices that stay on the device."""

from __future__ import annotations

import array_api_compat as compat
import numpy as np

from .. import arrays
from ..arrays import Array
from ..optional import cuda_kernels


def largest(scores: Array, count: int) -> Array:
    """The positions of the `count` largest scores, in increasing order."""
    if arrays.is_host(scores):
        return np.sort(np.argpartition(scores, -count)[-count:])
    xp = arrays.namespace(scores)
    return xp.sort(xp.argsort(scores)[-count:])


def in_order_beside(keys: Array, like: Array) -> Array:
    """Keys from the host go to the device as ranks, since its dtypes might not keep them apart."""
    if not arrays.is_host(keys):
        return keys
    return arrays.placed(np.unique(keys, return_inverse=True)[1].reshape(keys.shape), like)


def compiles_shapes(like: Array) -> bool:
    """JAX compiles every operation anew for each shape."""
    return bool(compat.is_jax_array(like))


def steady_size(size: int, like: Array) -> int:
    """A power of two, where that saves compilations."""
    return 1 << (size - 1).bit_length() if compiles_shapes(like) else size


def take_rows(x: Array, index: Array) -> Array:
    if arrays.is_host(x):
        return x.take(index, 0)
    if kernels := cuda_kernels("indexing", x):
        return kernels.take_rows(x, index)
    return arrays.namespace(x).take(x, index, axis=0)


def scatter_rows(rows: Array, index: Array, length: int) -> Array:
    """`length` rows of zeros, but for `rows` at the increasing positions `index`."""
    if arrays.is_host(rows):
        full = np.zeros((length, *rows.shape[1:]), rows.dtype)
        full[index] = rows
        return full
    if kernels := cuda_kernels("indexing", rows):
        return kernels.scatter_rows(rows, index, length)
    xp = arrays.namespace(rows)
    every = xp.arange(length, dtype=index.dtype, device=arrays.device(index))
    place = xp.searchsorted(index, every)
    place = xp.where(place < index.shape[0], place, xp.zeros_like(place))
    present = xp.reshape(xp.take(index, place) == every, (-1,) + (1,) * (rows.ndim - 1))
    return xp.where(present, xp.take(rows, place, axis=0), 0.0)


def where_few(flags: Array) -> np.ndarray | None:
    """The positions of the true flags, if there are some and a shape may depend on them."""
    return flags.nonzero()[0] if arrays.is_host(flags) and flags.any() else None


def places_of(index: np.ndarray, length: int) -> tuple[np.ndarray, np.ndarray]:
    """Whether each of `length` positions is in `index`; and where, or else 0."""
    is_present, places = np.zeros(length, bool), np.zeros(length, np.intp)
    is_present[index], places[index] = True, np.arange(len(index))
    return is_present, places


def put_rows(x: Array, index: np.ndarray, rows: Array) -> Array:
    """An array of our own with these rows replaced: in place, where the library allows it."""
    if arrays.is_mutable(x):
        x[arrays.placed(index, x)] = rows
        return x
    is_present, places = places_of(index, x.shape[0])
    is_present = arrays.placed(is_present[:, None], x)
    return arrays.namespace(x).where(is_present, arrays.take(rows, places, 0), x)
