"""One interface to the matrices that users bring, dense or sparse."""

from __future__ import annotations

import sys
from typing import Any

from . import arrays
from .arrays import Array
from .optional import cpu_kernels

# Stored entries from which a fused kernel beats two products by the BLAS, or by SciPy.
DENSE_KERNEL_SIZE = 8_000_000
SPARSE_KERNEL_SIZE = 100_000


class Matrix:
    """A linear map of vectors, or of the columns of a matrix."""

    def __init__(self, raw: Any) -> None:
        self.raw = raw
        self.shape: tuple[int, ...] = tuple(raw.shape)

    @property
    def entries(self) -> Array:
        """The stored values, which tell the library, device and dtype."""
        return self.raw

    def is_finite(self) -> bool:
        return all_finite(self.entries)

    def prepared(self, dtype: Any) -> Matrix:
        """The same map in `dtype`, laid out for repeated products. Copies only if it must."""
        raise NotImplementedError

    def apply(self, x: Array) -> Array:
        return self.raw @ x

    def adjoint(self, y: Array) -> Array:
        raise NotImplementedError

    def kernels(self) -> Any:
        """Fused products for this matrix (see `cpu.products`), where they pay; else None."""
        return None


class Dense(Matrix):
    def prepared(self, dtype: Any) -> Matrix:
        A = arrays.namespace(self.raw).astype(self.raw, dtype, copy=False)
        flags = getattr(A, "flags", None)
        if flags is not None and not (flags.c_contiguous or flags.f_contiguous):
            A = A.copy()  # once, or the BLAS wrapper would do it for every product
        return Dense(A)

    def adjoint(self, y: Array) -> Array:
        return self.raw.T @ y

    def kernels(self) -> Any:
        if arrays.is_host(self.raw) and self.raw.size >= DENSE_KERNEL_SIZE:
            module = cpu_kernels("products")
            return module and module.DenseProducts(self.raw)
        return None


class Sparse(Matrix):
    """SciPy's or CuPy's, compressed by rows or by columns."""

    def __init__(self, raw: Any) -> None:
        super().__init__(raw if raw.format in ("csr", "csc") else raw.tocsr())
        self.transposed: Any = None

    @property
    def entries(self) -> Array:
        return self.raw.data

    def prepared(self, dtype: Any) -> Matrix:
        A = self.raw if self.raw.dtype == dtype else self.raw.astype(dtype)
        if arrays.is_host(A.data):
            result = Sparse(A)
            result.transposed = A.T
            return result
        # CuPy would put the caller's matrix into canonical form in place, and cuSPARSE's
        # transposed product is slow.
        result = Sparse((A if A.has_canonical_format else A.copy()).tocsr())
        result.transposed = result.raw.T.tocsr()
        return result

    def adjoint(self, y: Array) -> Array:
        return self.transposed @ y

    def kernels(self) -> Any:
        if arrays.is_host(self.entries) and self.raw.nnz >= SPARSE_KERNEL_SIZE:
            module = cpu_kernels("products")
            return module and module.SparseProducts(self.raw)
        return None


def is_sparse(A: object) -> bool:
    modules = (sys.modules.get(name) for name in ("scipy.sparse", "cupyx.scipy.sparse"))
    return any(module is not None and module.issparse(A) for module in modules)


def as_matrix(A: Any) -> Matrix:
    return Sparse(A) if is_sparse(A) else Dense(A)


def all_finite(x: Array) -> bool:
    """Whether x has no NaN or ∞, found without a temporary of its size."""
    if not arrays.is_floating(x) or arrays.size(x) == 0:
        return True
    xp = arrays.namespace(x)
    with arrays.quiet():
        # A finite sum settles it; an infinite one may only have overflowed.
        return arrays.holds(xp.isfinite(xp.sum(x))) or arrays.holds(xp.isfinite(x))
