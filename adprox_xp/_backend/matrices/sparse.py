"""The sparse matrices of SciPy, CuPy and PyTorch."""

from __future__ import annotations

import sys
import warnings
from functools import cached_property
from typing import Any

from .. import arrays
from ..arrays import Array
from ..optional import cpu_kernels
from .base import Costs, Matrix

KERNEL_SIZE = 100_000  # stored entries from which a fused kernel beats two products by SciPy


class Sparse(Matrix):
    """SciPy's or CuPy's, compressed by rows or by columns."""

    _from_large = False  # Numba is loaded already, and then its kernels pay at any size

    def __init__(self, raw: Any, transposed: Any = None) -> None:
        super().__init__(raw if raw.format in ("csr", "csc") else raw.tocsr(), transposed)

    @property
    def entries(self) -> Array:
        return self.raw.data

    def prepared(self, dtype: Any) -> Matrix:
        # Both libraries may put a matrix into canonical form in place, as in `astype`.
        A = self.raw
        if A.dtype != dtype:
            A = type(A)((A.data.astype(dtype), A.indices, A.indptr), shape=A.shape)
        if arrays.is_host(A.data):
            return Sparse(A, A.T)
        A = (A if A.has_canonical_format else A.copy()).tocsr()
        return Sparse(A, A.T.tocsr())  # cuSPARSE's transposed product is slow

    def kernels(self) -> Any:
        return self._kernels

    @cached_property
    def _kernels(self) -> Any:
        large = self._from_large or self.raw.nnz >= KERNEL_SIZE
        module = cpu_kernels("sparse") if large and arrays.is_host(self.entries) else None
        return module and module.SparseProducts(self.raw)

    def apply(self, x: Array) -> Array:
        return self._kernels.apply(x) if self._fuses(x) else super().apply(x)

    def adjoint(self, y: Array) -> Array:
        return self._kernels.adjoint(y) if self._fuses(y) else super().adjoint(y)

    def _fuses(self, v: Array) -> bool:
        return v.ndim == 1 and v.dtype == self.dtype and not self._is_complex and self._kernels

    def columns(self, index: Array) -> Matrix:
        if not arrays.is_host(self.entries):
            return Sparse(self.transposed[index].T).prepared(self.dtype)
        A = self.raw[:, index]
        if 3 * A.nnz < self.raw.nnz:  # room for another copy
            A = A.tocsc()  # with which a product skips the columns where x is 0
        part = Sparse(A, A.T)
        part._from_large = self._kernels is not None
        return part

    def costs(self) -> Costs:
        (n, p), entries = self.shape, self.raw.nnz
        pairs = entries * (2 + entries / n) * (1.5e-9 if self._kernels else 1.5e-8)
        return Costs(2e-9 * entries, pairs + 4e-9 * p * p + 4e-9 * entries, entries)

    def _weighted_squares(self, weights: Array) -> Array:
        if self._kernels:
            return self._kernels.squares(weights)
        At = self.transposed
        return type(At)((At.data * At.data, At.indices, At.indptr), shape=At.shape) @ weights

    def _weighted_gram(self, weights: Array) -> Array:
        if self._kernels:
            return self._kernels.gram(weights)
        At = self.transposed.tocsr()
        weighted = type(At)((At.data * weights[At.indices], At.indices, At.indptr), shape=At.shape)
        return (weighted @ self.raw).toarray()


class TorchSparse(Matrix):
    """PyTorch's, in any layout. It is kept compressed by rows, and so is its transpose."""

    def __init__(self, raw: Any, transposed: Any = None) -> None:
        super().__init__(_by_rows(raw.detach()), transposed)

    @property
    def entries(self) -> Array:
        return self.raw.values()

    def prepared(self, dtype: Any) -> Matrix:
        A = self.raw.to(dtype)
        return TorchSparse(A, _by_rows(A.to_sparse_coo().t()))

    def columns(self, index: Array) -> Matrix:
        return TorchSparse(self.raw.to_sparse_coo().index_select(1, index)).prepared(self.dtype)

    def _weighted_squares(self, weights: Array) -> Array:
        return (self.transposed * self.transposed) @ weights


def _by_rows(A: Any) -> Any:
    if A.layout == sys.modules["torch"].sparse_csr:
        return A
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sparse .* tensor support is in beta")
        return A.to_sparse_coo().coalesce().to_sparse_csr()
