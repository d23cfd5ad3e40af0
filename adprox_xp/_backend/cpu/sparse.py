"""Products with a compressed sparse matrix, on all cores."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np

from ..arrays import Array
from ..threads import WORK_PER_THREAD, add, split
from .jit import exact, summing
from .products import to_slopes

_U = np.uint64  # unsigned indices spare Numba its test for negative ones
_CACHED_ROWS = 256  # of a block, which is still in cache when it is read again
_WORK_OF_SLOPE = 4  # beside an entry that is only read


@exact
def _gather(start: int, stop: int, A: Any, x: Array, out: Array) -> None:
    """out[i - start] = (slice i of a compressed matrix) · x.

    Four running sums are faster than the vector gathers that a compiler would choose.
    """
    indptr, indices, data = A
    one, two, three, four = _U(1), _U(2), _U(3), _U(4)
    for i in range(start, stop):
        k, last = _U(indptr[i]), _U(indptr[i + 1])
        a = b = c = d = 0.0
        while k + four <= last:
            a += data[k] * x[_U(indices[k])]
            b += data[k + one] * x[_U(indices[k + one])]
            c += data[k + two] * x[_U(indices[k + two])]
            d += data[k + three] * x[_U(indices[k + three])]
            k += four
        while k < last:
            a += data[k] * x[_U(indices[k])]
            k += one
        out[i - start] = (a + b) + (c + d)


@summing
def _scatter(start: int, stop: int, A: Any, factors: Array, out: Array) -> None:
    """out += Σ factors[i - start] · (slice i of a compressed matrix)."""
    indptr, indices, data = A
    for i in range(start, stop):
        factor = factors[i - start]
        if factor != 0:
            for k in range(_U(indptr[i]), _U(indptr[i + 1])):
                out[_U(indices[k])] += factor * data[k]


@summing
def _by_sparse_rows(
    start: int, stop: int, A: Any, x: Array, model: Any
) -> tuple[float, float, Array]:
    grad, z = np.zeros(len(x)), np.empty(_CACHED_ROWS)
    value = total = 0.0
    for first in range(start, stop, len(z)):
        last = min(first + len(z), stop)
        _gather(first, last, A, x, z)
        block_value, block_total = to_slopes(z[: last - first], first, model)
        value += block_value
        total += block_total
        _scatter(first, last, A, z, grad)
    return value, total, grad


@exact
def _squares(start: int, stop: int, A: Any, by_rows: bool, weights: Array, p: int) -> tuple[Array]:
    indptr, indices, data = A
    out = np.zeros(p)
    for i in range(start, stop):
        if by_rows:
            for k in range(_U(indptr[i]), _U(indptr[i + 1])):
                out[_U(indices[k])] += weights[i] * data[k] ** 2
        else:
            total = 0.0
            for k in range(_U(indptr[i]), _U(indptr[i + 1])):
                total += weights[_U(indices[k])] * data[k] ** 2
            out[i] = total
    return (out,)


@summing
def _half_gram(start: int, stop: int, A: Any, weights: Array, p: int) -> tuple[Array]:
    """G with G + Gᵀ = Σ wᵢ·aᵢ·aᵢᵀ, whatever the order of the entries in a row."""
    indptr, indices, data = A
    out = np.zeros((p, p))
    for i in range(start, stop):
        last = _U(indptr[i + 1])
        for k in range(_U(indptr[i]), last):
            j, factor = _U(indices[k]), weights[i] * data[k]
            out[j, j] += 0.5 * factor * data[k]
            for m in range(k + _U(1), last):
                out[j, _U(indices[m])] += factor * data[m]
    return (out,)


class SparseProducts:
    """A slice is a row of a CSR matrix, or a column of a CSC one."""

    def __init__(self, A: Any) -> None:
        self.A, self.shape, self.nnz = A, A.shape, A.nnz
        self.parts, self.by_rows = (A.indptr, A.indices, A.data), A.format == "csr"

    def _split(self, kernel: Any, *arguments: Any) -> list[Any]:
        return split(kernel, len(self.parts[0]) - 1, self.nnz, *arguments, offsets=self.parts[0])

    def _slice_dots(self, v: Array) -> Array:
        out = np.empty(len(self.parts[0]) - 1)
        self._split(lambda a, b: _gather(a, b, self.parts, v, out[a:b]))
        return out

    def _slice_sum(self, factors: Array) -> Array:
        def combine(start: int, stop: int) -> tuple[Array]:
            share = np.zeros(self.shape[self.by_rows])
            _scatter(start, stop, self.parts, factors[start:stop], share)
            return (share,)

        return add(self._split(combine))[0]

    def apply(self, x: Array) -> Array:
        product = self._slice_dots if self.by_rows else self._slice_sum
        return product(np.ascontiguousarray(x)).astype(x.dtype, copy=False)

    def adjoint(self, y: Array) -> Array:
        product = self._slice_sum if self.by_rows else self._slice_dots
        return product(np.ascontiguousarray(y)).astype(y.dtype, copy=False)

    def evaluate(self, x: Array, model: Any) -> tuple[Any, ...]:
        """As `DenseProducts.evaluate`."""
        x, n = np.ascontiguousarray(x), self.shape[0]
        if self.by_rows:
            value, total, grad = add(self._split(_by_sparse_rows, self.parts, x, model))
        else:
            z = self._slice_sum(x)
            value, total = add(
                split(lambda a, b: to_slopes(z[a:b], a, model), n, _WORK_OF_SLOPE * n)
            )
            grad = self._slice_dots(z)
        return value, total, grad.astype(x.dtype, copy=False)

    def squares(self, weights: Array) -> Array:
        (out,) = add(self._split(_squares, self.parts, self.by_rows, weights, self.shape[1]))
        return out.astype(weights.dtype, copy=False)

    @cached_property
    def _rows(self) -> tuple[Array, Array, Array]:
        A = self.A.tocsr()
        return A.indptr, A.indices, A.data

    def gram(self, weights: Array) -> Array:
        n, p = self.shape
        # Each thread needs a Gram matrix of its own. Together they must not outgrow A.
        work = min(self.nnz**2 // (2 * n), WORK_PER_THREAD * self.nnz // p**2)
        (half,) = add(split(_half_gram, n, work, self._rows, weights, p, offsets=self._rows[0]))
        return (half + half.T).astype(weights.dtype, copy=False)
