"""Dense matrices of any library."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np

from .. import arrays
from ..arrays import Array
from ..optional import cpu_kernels
from ..tasks import in_task
from .base import Costs, Matrix

KERNEL_SIZE = 8_000_000  # entries from which a fused kernel beats two products by the BLAS
BLOCK_ENTRIES = 1 << 17  # of a temporary, in passes over a matrix on the host
CONVERSION_COST = 3.0  # of a product that converts its blocks, over one that need not


class Dense(Matrix):
    def prepared(self, dtype: Any) -> Matrix:
        A = arrays.namespace(self.raw).astype(self.raw, dtype, copy=False)
        flags = getattr(A, "flags", None)
        if flags is not None and not (flags.c_contiguous or flags.f_contiguous):
            A = A.copy()  # once, or the BLAS wrapper would do it for every product
        return Dense(A, _Transposed(A) if arrays.library(A) == "jax" else A.T)

    def diagonal(self) -> Array:
        return arrays.namespace(self.raw).linalg.diagonal(self.raw)

    def flipped(self) -> Matrix:
        return Dense(self.raw.T).prepared(self.dtype)

    def widened(self) -> Matrix:
        narrow = self.prepared(self.dtype)
        if (
            arrays.size(self.raw) <= BLOCK_ENTRIES
            or self.dtype == arrays.namespace(self.raw).float64
        ):
            return super().widened()
        return Widened(narrow.raw)

    def kernels(self) -> Any:
        # In a Dask task the BLAS has one thread too, and is beaten sooner.
        if arrays.is_host(self.raw) and self.raw.size >= KERNEL_SIZE // (8 if in_task() else 1):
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
        """Runs of rows √wᵢ·(aᵢ − means), and their √w. Centring first loses no digits.

        On the host they share one buffer: in a Dask worker each new one would be mapped afresh,
        which costs more than the arithmetic.
        """
        A, (n, p), xp = self.raw, self.shape, arrays.namespace(self.raw)
        rows = max(least, BLOCK_ENTRIES // p if arrays.is_host(A) else -(-n // 8))
        buffer = np.empty_like(A[:rows], self.dtype) if arrays.is_host(A) else None
        for start in range(0, n, rows):
            stop = min(start + rows, n)
            block, roots = xp.astype(A[start:stop, :], self.dtype, copy=False), None
            into = {} if buffer is None else {"out": buffer[: stop - start]}
            if means is not None:
                block = xp.subtract(block, means, **into)
            if weights is not None:
                roots = xp.sqrt(weights[start:stop])
                block = xp.multiply(block, roots[:, None], **into)
            yield block, roots

    def spreads(self, weights: Array | None, centre: bool) -> tuple[Array, Array | None]:
        A, xp, means = self.raw, arrays.namespace(self.raw), None
        if not centre and arrays.is_host(A):
            return _squares(A) if weights is None else np.einsum("ij,ij,i->j", A, A, weights), None
        each = self._ones() if weights is None else weights
        if centre:
            means = self.adjoint(each) / xp.sum(each)
        spreads: Any = sum(_squares(block) for block, _ in self._blocks(weights, means))
        if means is None:
            return spreads, None
        squares = means * means * xp.sum(each)
        constant = spreads <= (100 * xp.finfo(self.dtype).eps) ** 2 * squares
        return xp.where(constant, squares, spreads), means

    def gram(self, weights: Array | None, means: Array | None, sums: bool) -> tuple[Array, Any]:
        xp = arrays.namespace(self.raw)
        if weights is None and means is None:
            return self.transposed @ self.raw, xp.sum(self.raw, axis=0) if sums else None
        gram: Any = 0.0
        total: Any = 0.0
        for block, roots in self._blocks(weights, means, min(1024, self.shape[0] // 8 + 1)):
            if sums:
                total += xp.sum(block, axis=0) if roots is None else roots @ block
            gram += block.T @ block
        return gram, total


class Widened(Dense):
    """A float32 matrix that computes in float64, converting a block of rows at a time."""

    def __init__(self, raw: Array) -> None:
        super().__init__(raw)
        self.dtype = arrays.namespace(raw).float64

    def apply(self, x: Array) -> Array:
        return arrays.namespace(x).concat([block @ x for block, _ in self._blocks(None, None)])

    def adjoint(self, y: Array) -> Array:
        total: Any = 0.0
        start = 0
        for block, _ in self._blocks(None, None):
            total += _Transposed(block) @ y[start : (start := start + block.shape[0]), ...]
        return total

    def kernels(self) -> Any:
        return None

    def flipped(self) -> Matrix:
        return Widened(self.raw.T)

    def columns(self, index: Array) -> Matrix:
        return Dense(self.raw).columns(index).widened()

    def costs(self) -> Costs:
        gradient, hessian, entries = super().costs()
        return Costs(CONVERSION_COST * gradient, hessian + gradient, entries // 2)

    def spreads(self, weights: Array | None, centre: bool) -> tuple[Array, Array | None]:
        return super().spreads(self._ones() if weights is None else weights, centre)

    def gram(self, weights: Array | None, means: Array | None, sums: bool) -> tuple[Array, Any]:
        return super().gram(self._ones() if weights is None else weights, means, sums)


def _squares(A: Array) -> Array:
    """The sum of squares of each column."""
    if arrays.is_host(A):
        return np.einsum("ij,ij->j", A, A)
    return arrays.namespace(A).sum(A * A, axis=0)


class _Transposed:
    """Aᵀ for JAX, where `A.T` is a copy."""

    def __init__(self, A: Array) -> None:
        self.A = A

    def __matmul__(self, y: Array) -> Array:
        return y @ self.A if y.ndim == 1 else (y.T @ self.A).T
