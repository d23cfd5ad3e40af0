"""One interface to the matrices that users bring, dense or sparse."""

from __future__ import annotations

import sys
from importlib import import_module
from typing import Any

import numpy as np

from .. import arrays
from ..fusion import fuses
from .base import Costs, Matrix
from .cuda_sparse import FORMATS, CudaSparse
from .dense import Dense
from .jax_sparse import JaxSparse, is_jax_sparse
from .sparse import Sparse, TorchSparse
from .stack import Stack

__all__ = [
    "Costs",
    "CudaSparse",
    "Dense",
    "JaxSparse",
    "Sparse",
    "Stack",
    "TorchSparse",
    "as_matrix",
    "brought",
    "is_jax_sparse",
    "is_sparse",
    "is_sparse_container",
    "usable",
]


def _kind(A: Any) -> type[Matrix]:
    if type(A) is np.ndarray:
        return Dense
    modules = (sys.modules.get(name) for name in ("scipy.sparse", "cupyx.scipy.sparse"))
    if any(module is not None and module.issparse(A) for module in modules):
        return CudaSparse if A.format in FORMATS and fuses(A.data) else Sparse
    if is_jax_sparse(A):
        return JaxSparse
    return TorchSparse if arrays.library(A) == "torch" and "sparse" in str(A.layout) else Dense


def is_sparse(A: object) -> bool:
    return _kind(A) is not Dense


def is_sparse_container(A: object) -> bool:
    """Whether A is sparse, and unlike a sparse tensor is no array."""
    return not arrays.is_array(A) and is_sparse(A)


def usable(name: str, A: Any) -> Any:
    """A sparse matrix, unless it is in a format that we cannot read."""
    if is_jax_sparse(A) and not hasattr(A, "n_batch"):
        raise TypeError(
            f"{name} is in JAX's former sparse format {type(A).__name__}; give a BCOO or a BCSR."
        )
    return A


def brought(A: Any, like: Any) -> Any:
    """SciPy's matrix in the library and precision of `like`: dense only if that has no other."""
    A, library = A.tocoo(), arrays.library(like)
    dtype = arrays.matching_dtype(A.data, like)
    if library not in ("numpy", "cupy", "torch", "jax"):
        return arrays.from_host(A.toarray(), like, dtype)
    entries, places = arrays.from_host(A.data, like, dtype), np.stack([A.row, A.col])
    places = arrays.placed(places, like)
    if library == "torch":
        return import_module("torch").sparse_coo_tensor(
            places, entries, A.shape, check_invariants=False
        )
    if library == "jax":
        return import_module("jax.experimental.sparse").BCOO((entries, places.T), shape=A.shape)
    module = import_module("scipy.sparse" if library == "numpy" else "cupyx.scipy.sparse")
    return module.coo_matrix((entries, (places[0], places[1])), shape=A.shape).tocsr()


def as_matrix(A: Any) -> Matrix:
    return _kind(A)(A)
