"""Σ wᵢ·ℓ(aᵢ·x + offset, tᵢ) and its gradient, in one read of A where the layout allows."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from ..arrays import Array
from ..links import Link
from .jit import exact, summing
from .threads import split

_SQUARES = int(Link.SQUARES)
_U = np.uint64  # unsigned indices spare Numba its test for negative ones

# A block of rows of a Fortran-ordered matrix should stay in the last-level cache.
_BLOCK_BYTES = 4 << 20


@exact
def _link(link: int, z: float, t: float, want_value: bool) -> tuple[float, float]:
    """ℓ(z, t) and ∂ℓ/∂z."""
    if link == _SQUARES:
        return 0.5 * (z - t) ** 2, z - t
    margin = t * z
    small = math.exp(-abs(margin))
    value = math.log1p(small) - min(margin, 0.0) if want_value else 0.0
    return value, -t * (small if margin > 0 else 1.0) / (1 + small)


@exact
def _slopes(z: Array, first: int, model: Any) -> tuple[float, float]:
    """Turn the products z of rows first, first + 1, ... into slopes; sum values and slopes."""
    link, offset, target, weights, want_value = model
    value = total = 0.0
    for j in range(_U(len(z))):
        i = _U(first) + j
        loss, slope = _link(link, np.float64(z[j]) + offset, np.float64(target[i]), want_value)
        if len(weights):
            loss, slope = (weights[i] * loss, weights[i] * slope) if weights[i] else (0.0, 0.0)
        z[j] = slope
        value += loss
        total += slope
    return value, total


@summing
def _row_products(A: Array, first: int, x: Array, out: Array) -> None:
    """out = A[first : first + len(out)] @ x. Four rows at a time share each load of x."""
    zero, count = x.dtype.type(0), len(out)
    for i in range(0, count - 3, 4):
        a, b, c, d = A[first + i], A[first + i + 1], A[first + i + 2], A[first + i + 3]
        sa = sb = sc = sd = zero
        for j in range(len(x)):
            sa += a[j] * x[j]
            sb += b[j] * x[j]
            sc += c[j] * x[j]
            sd += d[j] * x[j]
        out[i], out[i + 1], out[i + 2], out[i + 3] = sa, sb, sc, sd
    for i in range(count - count % 4, count):
        a, sa = A[first + i], zero
        for j in range(len(x)):
            sa += a[j] * x[j]
        out[i] = sa


@summing
def _add_rows(A: Array, first: int, factors: Array, out: Array) -> None:
    """out += factors @ A[first : first + len(factors)]."""
    count = len(factors)
    for i in range(0, count - 3, 4):
        a, b, c, d = A[first + i], A[first + i + 1], A[first + i + 2], A[first + i + 3]
        fa, fb, fc, fd = factors[i], factors[i + 1], factors[i + 2], factors[i + 3]
        for j in range(len(out)):
            out[j] += fa * a[j] + fb * b[j] + fc * c[j] + fd * d[j]
    for i in range(count - count % 4, count):
        a, fa = A[first + i], factors[i]
        for j in range(len(out)):
            out[j] += fa * a[j]


@summing
def _by_rows(start: int, stop: int, A: Array, x: Array, model: Any) -> tuple[float, float, Array]:
    rows = 4 * max(1, 512 // A.shape[1])
    grad, pending, z = np.zeros_like(x), np.zeros_like(x), np.empty(rows, x.dtype)
    value = total = 0.0
    for block, first in enumerate(range(start, stop, rows)):
        part = z[: min(rows, stop - first)]
        _row_products(A, first, x, part)
        block_value, block_total = _slopes(part, first, model)
        value += block_value
        total += block_total
        _add_rows(A, first, part, pending)
        if block % 64 == 63:  # summing in two levels keeps float32 accurate over many rows
            grad += pending
            pending[:] = 0
    return value, total, grad + pending


@summing
def _by_columns(
    start: int, stop: int, At: Array, x: Array, model: Any, rows: int
) -> tuple[float, float, Array]:
    grad, buffer = np.zeros_like(x), np.empty(rows, x.dtype)
    used, zero, p = np.flatnonzero(x), x.dtype.type(0), len(x)
    value = total = 0.0
    for first in range(start, stop, rows):
        last = min(first + rows, stop)
        z = buffer[: last - first]
        z[:] = 0
        for k in range(0, len(used) - 3, 4):
            ja, jb, jc, jd = used[k], used[k + 1], used[k + 2], used[k + 3]
            a, b = At[ja][first:last], At[jb][first:last]
            c, d = At[jc][first:last], At[jd][first:last]
            xa, xb, xc, xd = x[ja], x[jb], x[jc], x[jd]
            for i in range(len(z)):
                z[i] += xa * a[i] + xb * b[i] + xc * c[i] + xd * d[i]
        for j in used[len(used) - len(used) % 4 :]:
            a, xa = At[j][first:last], x[j]
            for i in range(len(z)):
                z[i] += xa * a[i]
        block_value, block_total = _slopes(z, first, model)
        value += block_value
        total += block_total
        for j in range(p - 4, -1, -4):  # backwards: the last columns are still in cache
            a, b = At[j][first:last], At[j + 1][first:last]
            c, d = At[j + 2][first:last], At[j + 3][first:last]
            sa = sb = sc = sd = zero
            for i in range(len(z)):
                sa += a[i] * z[i]
                sb += b[i] * z[i]
                sc += c[i] * z[i]
                sd += d[i] * z[i]
            grad[j] += sa
            grad[j + 1] += sb
            grad[j + 2] += sc
            grad[j + 3] += sd
        for j in range(p % 4):
            a, sa = At[j][first:last], zero
            for i in range(len(z)):
                sa += a[i] * z[i]
            grad[j] += sa
    return value, total, grad


@summing
def _gather(start: int, stop: int, A: Any, x: Array, out: Array) -> None:
    """out[i - start] = (slice i of a compressed matrix) · x."""
    indptr, indices, data = A
    for i in range(start, stop):
        total = 0.0
        for k in range(_U(indptr[i]), _U(indptr[i + 1])):
            total += data[k] * x[_U(indices[k])]
        out[i - start] = total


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
    grad, z = np.zeros(len(x)), np.empty(256)
    value = total = 0.0
    for first in range(start, stop, len(z)):
        last = min(first + len(z), stop)
        _gather(first, last, A, x, z)
        block_value, block_total = _slopes(z[: last - first], first, model)
        value += block_value
        total += block_total
        _scatter(first, last, A, z, grad)
    return value, total, grad


def _add(parts: list[Any]) -> tuple[Any, ...]:
    return tuple(sum(column[1:], column[0]) for column in zip(*parts, strict=True))


class DenseProducts:
    def __init__(self, A: Array) -> None:
        self.A = np.asarray(A)

    def evaluate(self, x: Array, model: Any) -> tuple[Any, ...]:
        """The value, the sum of the slopes and Aᵀ·slopes. See `_slopes` for `model`."""
        A, x = self.A, np.ascontiguousarray(x)
        if A.flags.c_contiguous:
            return _add(split(_by_rows, len(A), A.size, A, x, model))
        rows = min(max(_BLOCK_BYTES // (A.shape[1] * A.itemsize), 256), 2048)
        return _add(split(_by_columns, len(A), A.size, A.T, x, model, rows))


class SparseProducts:
    def __init__(self, A: Any) -> None:
        self.A = A
        self.parts = (A.indptr, A.indices, A.data)

    def evaluate(self, x: Array, model: Any) -> tuple[Any, ...]:
        """As `DenseProducts.evaluate`."""
        (n, p), nnz, x = self.A.shape, self.A.nnz, np.ascontiguousarray(x)
        if self.A.format == "csr":
            value, total, grad = _add(split(_by_sparse_rows, n, nnz, self.parts, x, model))
            return value, total, grad.astype(x.dtype, copy=False)

        def combine(start: int, stop: int) -> tuple[Array]:
            share = np.zeros(n)
            _scatter(start, stop, self.parts, x[start:stop], share)
            return (share,)

        (z,), grad = _add(split(combine, p, nnz)), np.empty_like(x)
        value, total = _add(split(lambda a, b: _slopes(z[a:b], a, model), n, 8 * n))
        split(lambda a, b: _gather(a, b, self.parts, z, grad[a:b]), p, nnz)
        return value, total, grad
