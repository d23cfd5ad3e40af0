"""The one reader of data: a loss's A, target and weights, K, and an estimator's X and y."""

from __future__ import annotations

from contextlib import suppress
from typing import Any

import numpy as np

from .._backend import arrays, matrices
from .._backend.arrays import Array
from .._backend.libraries import blocks, frames
from . import checks


def as_matrix(name: str, value: Any) -> Any:
    """An array of numbers, a sparse matrix or a Dask array. Its shape is not checked."""
    matrix = frames.unlabelled(name, value, sparse=True)
    if matrices.is_sparse(matrix):
        return matrices.usable(name, matrix)
    return _numbers(name, matrix)


def as_values(name: str, value: Any) -> Array:
    """A dense array or a Dask array, such as a target."""
    return _numbers(name, frames.unlabelled(name, value))


def as_local(name: str, value: Any, like: Array | None = None) -> Array:
    """`as_values`, here and floating, to go with a matrix that is here and has entries `like`."""
    array = blocks.local(as_values(name, value))
    return floating(name, array, like, is_plain=not arrays.is_array(value))


def floating(name: str, array: Array, like: Array | None, is_plain: bool) -> Array:
    """`checks.as_floating`, for an array that was read from plain numbers or a frame, if so."""
    if is_plain and like is not None and arrays.library(array) == "numpy":
        return checks.adopted(array, like)
    return checks.as_floating(name, array, like)


def finite(name: str, given: Any, matrix: Any) -> None:
    """Refuse NaN or ∞ in the local matrix that was read from `given`."""
    entries = matrices.as_matrix(matrix).entries
    if not arrays.all_finite(entries):
        raise frames.not_finite(name, given)


def _numbers(name: str, value: Any) -> Array:
    """Unlike a parameter, data may be objects or strings that stand for numbers."""
    checks.unmasked(name, value)
    if isinstance(value, (list, tuple)) or hasattr(value, "__array__"):
        with suppress(ValueError, TypeError, RuntimeError):  # `checks` says what is wrong
            value = arrays.as_array(value)
    if isinstance(value, np.ndarray) and value.ndim:
        value = frames.parsed(name, value)
    return checks.as_array(name, value)
