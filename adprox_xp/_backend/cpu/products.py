"""Σ wᵢ·ℓ(aᵢ·x + offset, tᵢ) and its gradient, in one read of A where the layout allows."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from ..arrays import Array
from ..links import Link
from ..threads import add, split
from .elementary import decay, log_one_plus
from .jit import exact, summing

_SQUARES, _LOGISTIC, _HUBER, _SQUARED_HINGE, _POISSON, _GAMMA, _TWEEDIE = map(int, Link)
_U = np.uint64  # unsigned indices spare Numba its test for negative ones

# A block of rows of a Fortran-ordered matrix is read once if it stays in cache. But short runs of
# a column cost more in latency than that saves, so a wide matrix is streamed in long ones.
_BLOCK_BYTES = 1 << 20
_SHORT_RUN, _LONG_RUN = 1024, 16384
_CACHED_ENTRIES = 4096  # of a block of rows in C's order, which is still in cache when read again


@exact
def _link(link: int, setting: float, z: float, t: float) -> tuple[float, float]:
    """ℓ(z, t) and ∂ℓ/∂z."""
    if link == _SQUARES:
        return 0.5 * (z - t) ** 2, z - t
    if link == _HUBER:
        slope = setting if z - t > setting else (-setting if z - t < -setting else z - t)
        return slope * (z - t - 0.5 * slope), slope
    if link == _POISSON:
        mean = math.exp(z)
        return mean - t * z, mean - t
    if link == _GAMMA:
        ratio = t * math.exp(-z)
        return z + ratio, 1 - ratio
    if link == _TWEEDIE:
        rising = math.exp((2 - setting) * z)
        falling = t * math.exp((1 - setting) * z) if t > 0 else 0.0
        first = z if setting == 2 else rising / (2 - setting)
        return first + falling * (-z if setting == 1 else 1 / (setting - 1)), rising - falling
    margin = t * z  # _SQUARED_HINGE is left, since _LOGISTIC has a loop of its own
    shortfall = 0.0 if margin > 1 else 1 - margin
    return shortfall**2, -2 * t * shortfall


@summing
def _logistic(z: Array, first: int, level: float, target: Array, weights: Array) -> Any:
    """`to_slopes`, in a loop that vectorizes."""
    value = total = 0.0
    weighted = len(weights) > 0
    for j in range(_U(len(z))):
        t, weight = target[_U(first) + j], weights[_U(first) + j] if weighted else 1.0
        margin = t * (z[j] + level)
        small = decay(abs(margin))
        slope = -weight * t * (small if margin > 0 else 1.0) / (1 + small)
        z[j] = slope
        value += weight * (log_one_plus(small) - (0.0 if margin > 0 else margin))
        total += slope
    return value, total


@exact
def to_slopes(z: Array, first: int, model: Any) -> tuple[float, float]:
    """Turn the products z of rows first, first + 1, ... into slopes; sum values and slopes."""
    link, setting, level, target, weights, offsets = model
    if len(offsets):
        for j in range(_U(len(z))):
            z[j] += offsets[_U(first) + j]
    if link == _LOGISTIC:
        return _logistic(z, first, level, target, weights)
    value = total = 0.0
    for j in range(_U(len(z))):
        i = _U(first) + j
        loss, slope = _link(link, setting, z[j] + level, np.float64(target[i]))
        if len(weights):
            loss, slope = (weights[i] * loss, weights[i] * slope) if weights[i] else (0.0, 0.0)
        z[j] = slope
        value += loss
        total += slope
    return value, total


@summing
def _dots(A: Array, first: int, last: int, left: int, v: Array, out: Array) -> None:
    """out[: last - first] += A[first:last, left : left + len(v)] @ v.

    Four rows at a time share each load of v. Rows are indexed, never sliced: a slice updates
    A's reference count, over which the threads would fight.
    """
    zero, start = v.dtype.type(0), _U(left)
    for i in range(first, last - 3, 4):
        a = b = c = d = zero
        for j in range(_U(len(v))):
            a += A[i, start + j] * v[j]
            b += A[i + 1, start + j] * v[j]
            c += A[i + 2, start + j] * v[j]
            d += A[i + 3, start + j] * v[j]
        out[i - first] += a
        out[i - first + 1] += b
        out[i - first + 2] += c
        out[i - first + 3] += d
    for i in range(last - (last - first) % 4, last):
        a = zero
        for j in range(_U(len(v))):
            a += A[i, start + j] * v[j]
        out[i - first] += a


@summing
def _combine(A: Array, rows: Array, shift: int, left: int, factors: Array, out: Array) -> None:
    """out += factors @ A[rows + shift, left : left + len(out)]."""
    count, start = len(factors), _U(left)
    for k in range(0, count - 3, 4):
        a, b, c, d = rows[k] + shift, rows[k + 1] + shift, rows[k + 2] + shift, rows[k + 3] + shift
        fa, fb, fc, fd = factors[k], factors[k + 1], factors[k + 2], factors[k + 3]
        for j in range(_U(len(out))):
            at = start + j
            out[j] += fa * A[a, at] + fb * A[b, at] + fc * A[c, at] + fd * A[d, at]
    for k in range(count - count % 4, count):
        a, fa = rows[k] + shift, factors[k]
        for j in range(_U(len(out))):
            out[j] += fa * A[a, start + j]


@summing
def _overlap(A: Array, first: int, x: Array, z: Array, out: Array) -> None:
    """out += z @ (the len(z) rows before `first`), while z becomes (the next len(z) rows) @ x.

    The arithmetic on the cached rows hides behind the wait for the new ones.
    """
    for k in range(0, len(z), 4):
        i, h = first + k, first + k - len(z)
        fa, fb, fc, fd = z[k], z[k + 1], z[k + 2], z[k + 3]
        a = b = c = d = x.dtype.type(0)
        for j in range(_U(len(x))):
            a += A[i, j] * x[j]
            b += A[i + 1, j] * x[j]
            c += A[i + 2, j] * x[j]
            d += A[i + 3, j] * x[j]
            out[j] += fa * A[h, j] + fb * A[h + 1, j] + fc * A[h + 2, j] + fd * A[h + 3, j]
        z[k], z[k + 1], z[k + 2], z[k + 3] = a, b, c, d


@summing
def _by_rows(start: int, stop: int, A: Array, x: Array, model: Any) -> tuple[float, float, Array]:
    rows = np.arange(4 * max(1, _CACHED_ENTRIES // 4 // A.shape[1]))  # `_overlap` takes fours
    grad, pending, buffer = np.zeros_like(x), np.zeros_like(x), np.empty(len(rows), x.dtype)
    value = total = 0.0
    overlapped = False
    for block, first in enumerate(range(start, stop, len(rows))):
        z = buffer[: min(len(rows), stop - first)]
        if not overlapped:
            z[:] = 0
            _dots(A, first, first + len(z), 0, x, z)
        block_value, block_total = to_slopes(z, first, model)
        value += block_value
        total += block_total
        overlapped = first + 2 * len(rows) <= stop
        if overlapped:
            _overlap(A, first + len(rows), x, z, pending)
        else:
            _combine(A, rows, first, 0, z, pending)
        if block % 64 == 63:  # summing in two levels keeps float32 accurate over many rows
            grad += pending
            pending[:] = 0
    return value, total, grad + pending


@summing
def _by_columns(
    start: int, stop: int, At: Array, x: Array, model: Any, rows: int
) -> tuple[float, float, Array]:
    grad, buffer = np.zeros_like(x), np.empty(rows, x.dtype)
    used = np.flatnonzero(x)[::-1].copy()  # backwards, so that the first columns stay in cache
    factors = x[used]
    value = total = 0.0
    for first in range(start, stop, rows):
        z = buffer[: min(rows, stop - first)]
        z[:] = 0
        _combine(At, used, 0, first, factors, z)
        block_value, block_total = to_slopes(z, first, model)
        value += block_value
        total += block_total
        _dots(At, 0, len(x), first, z, grad)
    return value, total, grad


class DenseProducts:
    def __init__(self, A: Array) -> None:
        self.A = np.asarray(A)

    def evaluate(self, x: Array, model: Any) -> tuple[Any, ...]:
        """The value, the sum of the slopes and Aᵀ·slopes. See `to_slopes` for `model`."""
        A, x = self.A, np.ascontiguousarray(x)
        if A.flags.c_contiguous:
            return add(split(_by_rows, len(A), A.size, A, x, model))
        rows = _BLOCK_BYTES // (1 + int(np.count_nonzero(x)) * A.itemsize)
        rows = rows if _SHORT_RUN <= rows < _LONG_RUN else _LONG_RUN
        return add(split(_by_columns, len(A), A.size, A.T, x, model, rows))
