"""A data matrix, dense or sparse: some of its rows, and a layout for taking its columns."""

from __future__ import annotations

from typing import Any

import numpy as np

from .. import arrays, matrices
from ..arrays import Array
from ..libraries import blocks
from . import indexing


def entries(X: Any) -> Array:
    """The stored values, which tell the library, device and dtype."""
    return blocks.like(X) if blocks.is_dask(X) else matrices.as_matrix(X).entries


def is_on_device(X: Any) -> bool:
    """Whether X belongs to an array library other than NumPy and SciPy."""
    if matrices.is_sparse(X):
        return not type(X).__module__.startswith("scipy")
    return arrays.is_array(X) and not arrays.is_host(X)


def is_too_dear_to_copy(X: Any) -> bool:
    """A GPU has little memory, and time to spare for rows that do not count."""
    return not blocks.is_dask(X) and arrays.is_on_gpu(entries(X))


def take(X: Any, rows: np.ndarray) -> Any:
    """A copy of these rows."""
    if arrays.is_host(X) or blocks.is_dask(X):
        return X[rows]
    matrix = matrices.as_matrix(X)
    if isinstance(matrix, matrices.JaxSparse):
        return matrix.taken(rows, 0)
    index = arrays.placed(rows, matrix.entries)
    with arrays.on_device(matrix.entries):
        if isinstance(matrix, matrices.TorchSparse):
            return matrices.as_matrix(X.to_sparse_coo().index_select(0, index)).raw
        if matrices.is_sparse(X):
            return (X.tocsr() if X.format == "coo" else X)[index]
        return indexing.take_rows(X, index)


def by_columns(X: Any) -> Any:
    """X, or on the host a copy of it from which columns are cheap to take."""
    if is_on_device(X):
        return X
    return X.tocsc() if matrices.is_sparse(X) else np.asfortranarray(X)
