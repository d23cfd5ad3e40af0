"""One interface to the matrices that users bring, dense or sparse."""

from __future__ import annotations

import sys
import warnings
from functools import cached_property
from typing import Any

from . import arrays
from .arrays import Array
from .optional import cpu_kernels

# Stored entries from which a fused kernel beats two products by the BLAS, or by SciPy.
DENSE_KERNEL_SIZE = 8_000_000
SPARSE_KERNEL_SIZE = 100_000


class Matrix:
    """Stored entries, as a map of vectors or of the columns of a matrix."""

    def __init__(self, raw: Any, transposed: Any = None) -> None:
        self.raw, self.transposed = raw, transposed
        self.shape: tuple[int, ...] = tuple(raw.shape)
        self.dtype = self.entries.dtype

    @property
    def entries(self) -> Array:
        """The stored values, which tell the library, device and dtype."""
        return self.raw

    def prepared(self, dtype: Any) -> Matrix:
        """The same map in `dtype`, laid out for repeated products. Copies only if it must."""
        raise NotImplementedError

    def apply(self, x: Array) -> Array:
        return self.raw @ x if x.dtype == self.dtype else self._mixed(self.raw, x)

    def adjoint(self, y: Array) -> Array:
        if y.dtype == self.dtype and not self._is_complex:
            return self.transposed @ y
        if not self._is_complex:
            return self._mixed(self.transposed, y)
        xp = arrays.namespace(y)
        return xp.conj(self.transposed @ xp.conj(xp.astype(y, self.dtype, copy=False)))

    @cached_property
    def _is_complex(self) -> bool:
        return arrays.is_complex(self.entries)

    def _mixed(self, A: Any, x: Array) -> Array:
        """A·x, with one real and one complex. A library would convert all of a real A."""
        xp = arrays.namespace(x)
        if self._is_complex:
            return A @ xp.astype(x, self.dtype)
        return arrays.as_complex(A @ arrays.copy(xp.real(x)), A @ arrays.copy(xp.imag(x)))

    def kernels(self) -> Any:
        """Fused products for this matrix (see `cpu.products`), where they pay; else None."""
        return None


class Dense(Matrix):
    def prepared(self, dtype: Any) -> Matrix:
        A = arrays.namespace(self.raw).astype(self.raw, dtype, copy=False)
        flags = getattr(A, "flags", None)
        if flags is not None and not (flags.c_contiguous or flags.f_contiguous):
            A = A.copy()  # once, or the BLAS wrapper would do it for every product
        return Dense(A, _Transposed(A) if arrays.library(A) == "jax" else A.T)

    def kernels(self) -> Any:
        if arrays.is_host(self.raw) and self.raw.size >= DENSE_KERNEL_SIZE:
            module = cpu_kernels("products")
            return module and module.DenseProducts(self.raw)
        return None


class _Transposed:
    """Aᵀ for JAX, where `A.T` is a copy."""

    def __init__(self, A: Array) -> None:
        self.A = A

    def __matmul__(self, y: Array) -> Array:
        return y @ self.A if y.ndim == 1 else (y.T @ self.A).T


class Sparse(Matrix):
    """SciPy's or CuPy's, compressed by rows or by columns."""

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
        if arrays.is_host(self.entries) and self.raw.nnz >= SPARSE_KERNEL_SIZE:
            module = cpu_kernels("products")
            return module and module.SparseProducts(self.raw)
        return None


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


def _by_rows(A: Any) -> Any:
    if A.layout == sys.modules["torch"].sparse_csr:
        return A
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sparse .* tensor support is in beta")
        return A.to_sparse_coo().coalesce().to_sparse_csr()


def _kind(A: Any) -> type[Matrix]:
    modules = (sys.modules.get(name) for name in ("scipy.sparse", "cupyx.scipy.sparse"))
    if any(module is not None and module.issparse(A) for module in modules):
        return Sparse
    return TorchSparse if arrays.library(A) == "torch" and "sparse" in str(A.layout) else Dense


def is_sparse(A: object) -> bool:
    return _kind(A) is not Dense


def as_matrix(A: Any) -> Matrix:
    return _kind(A)(A)


def all_finite(x: Array) -> bool:
    """Whether x has no NaN or ∞, found without a temporary of its size."""
    if not arrays.is_floating(x) or arrays.size(x) == 0:
        return True
    xp = arrays.namespace(x)
    with arrays.quiet():
        # A finite sum settles it; an infinite one may only have overflowed.
        return arrays.holds(xp.isfinite(xp.sum(x))) or arrays.holds(xp.isfinite(x))
