"""One interface to the matrices that users bring, dense or sparse."""

from __future__ import annotations

import math
import sys
import warnings
from collections.abc import Iterator
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from . import arrays
from .arrays import Array
from .optional import cpu_kernels

# Stored entries from which a fused kernel beats two products by the BLAS, or by SciPy.
DENSE_KERNEL_SIZE = 8_000_000
SPARSE_KERNEL_SIZE = 100_000


BLOCK_ENTRIES = 1 << 17  # of a temporary, in passes over a dense matrix on the host


class Costs(NamedTuple):
    """Seconds on a nominal core, to choose between ways of doing one thing; and a size."""

    gradient: float
    hessian: float
    entries: int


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

    def columns(self, index: Array) -> Matrix:
        """A copy of these columns."""
        raise NotImplementedError

    def costs(self) -> Costs:
        entries = arrays.size(self.entries)
        return Costs(2.5e-9 * entries, math.inf, entries)

    def spreads(self, weights: Array | None, centre: bool) -> tuple[Array, Array | None]:
        """Σ wᵢ·(aᵢⱼ − meanⱼ)² for each column, and the weighted means; 0 and None if not `centre`.

        A column that is constant up to rounding gets its sum of squares.
        """
        weights = self._ones() if weights is None else weights
        squares = self._weighted_squares(weights)
        if not centre:
            return squares, None
        xp = arrays.namespace(squares)
        sums = self.adjoint(weights)
        means = sums / xp.sum(weights)
        spreads = squares - means * sums
        return xp.where(spreads > 100 * xp.finfo(self.dtype).eps * squares, spreads, squares), means

    def gram(self, weights: Array | None, means: Array | None, sums: bool) -> tuple[Array, Any]:
        """Σ wᵢ·cᵢ·cᵢᵀ for the rows cᵢ = aᵢ − means, and Σ wᵢ·cᵢ if `sums`."""
        weights = self._ones() if weights is None else weights
        gram, total = self._weighted_gram(weights), self.adjoint(weights) if sums else None
        if means is not None:
            gram -= total[:, None] * means  # type: ignore[index]
            total = total - means * arrays.namespace(means).sum(weights)
            gram -= means[:, None] * total
        return gram, total

    def _ones(self) -> Array:
        like = self.entries
        return arrays.namespace(like).ones(
            self.shape[0], dtype=self.dtype, device=arrays.device(like)
        )

    def _weighted_squares(self, weights: Array) -> Array:
        raise NotImplementedError

    def _weighted_gram(self, weights: Array) -> Array:
        raise NotImplementedError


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

    def columns(self, index: Array) -> Matrix:
        A = self.raw
        if arrays.is_host(A) and A.flags.f_contiguous:  # `take` would first copy all of it
            return Dense(A.T.take(index, 0).T).prepared(self.dtype)
        return Dense(arrays.namespace(A).take(A, index, axis=1)).prepared(self.dtype)

    def costs(self) -> Costs:
        n, p = self.shape
        return Costs(8e-10 * n * p, n * p * (2e-9 + 2.5e-11 * p), n * p)

    def _blocks(self, weights: Any, means: Any, least: int = 1) -> Iterator[tuple[Array, Any]]:
        """Runs of centred rows, and their weights. Centring first loses no digits."""
        n, p = self.shape
        rows = max(least, BLOCK_ENTRIES // p if arrays.is_host(self.raw) else -(-n // 8))
        for start in range(0, n, rows):
            stop = min(start + rows, n)
            block = self.raw[start:stop, :]
            yield block if means is None else block - means, _part(weights, start, stop)

    def spreads(self, weights: Array | None, centre: bool) -> tuple[Array, Array | None]:
        xp, means = arrays.namespace(self.raw), None
        if weights is None and not centre and arrays.is_host(self.raw):
            return np.einsum("ij,ij->j", self.raw, self.raw), None
        weights = self._ones() if weights is None else weights
        if centre:
            means = self.adjoint(weights) / xp.sum(weights)
        spreads: Any = sum(w @ (block * block) for block, w in self._blocks(weights, means))
        if means is None:
            return spreads, None
        squares = means * means * xp.sum(weights)
        constant = spreads <= (100 * xp.finfo(self.dtype).eps) ** 2 * squares
        return xp.where(constant, squares, spreads), means

    def gram(self, weights: Array | None, means: Array | None, sums: bool) -> tuple[Array, Any]:
        xp = arrays.namespace(self.raw)
        if weights is None and means is None:
            return self.transposed @ self.raw, xp.sum(self.raw, axis=0) if sums else None
        gram: Any = 0.0
        total: Any = 0.0
        for block, w in self._blocks(weights, means, min(1024, self.shape[0] // 8 + 1)):
            if sums:
                total += xp.sum(block, axis=0) if w is None else w @ block
            rooted = block if w is None else block * xp.sqrt(w)[:, None]
            gram += rooted.T @ rooted
        return gram, total


def _part(values: Array | None, start: int, stop: int) -> Array | None:
    return None if values is None else values[start:stop]


class _Transposed:
    """Aᵀ for JAX, where `A.T` is a copy."""

    def __init__(self, A: Array) -> None:
        self.A = A

    def __matmul__(self, y: Array) -> Array:
        return y @ self.A if y.ndim == 1 else (y.T @ self.A).T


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
        large = self._from_large or self.raw.nnz >= SPARSE_KERNEL_SIZE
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


def _kind(A: Any) -> type[Matrix]:
    if type(A) is np.ndarray:
        return Dense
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
