"""Total variation's three passes over an image: differences, their adjoint, and capped norms."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from ..arrays import Array
from ..threads import split
from .jit import exact

_U = np.uint64  # unsigned indices spare Numba its test for negative ones
_RUN = 512  # slices whose norms are found together

# Arrays come as rows along the last axis. Along another, a row's neighbour is `hop` rows on, and
# there are `length` of them; a hop of 0 stands for the last axis.


@exact
def _forward(start: int, stop: int, out: Array, x: Array, hops: Array, lengths: Array) -> None:
    width = _U(x.shape[1])
    for row in range(start, stop):
        for k in range(len(hops)):
            hop = hops[k]
            if hop == 0:
                for j in range(width - _U(1)):
                    out[k, row, j] = x[row, j + _U(1)] - x[row, j]
                out[k, row, -1] = 0
            elif row // hop % lengths[k] < lengths[k] - 1:
                for j in range(width):
                    out[k, row, j] = x[row + hop, j] - x[row, j]
            else:
                for j in range(width):
                    out[k, row, j] = 0


@exact
def _adjoint(start: int, stop: int, out: Array, y: Array, hops: Array, lengths: Array) -> None:
    width = _U(out.shape[1])
    for row in range(start, stop):
        for j in range(width):
            out[row, j] = 0
        for k in range(len(hops)):
            hop = hops[k]
            if hop == 0:
                for j in range(_U(1), width - _U(1)):
                    out[row, j] += y[k, row, j - _U(1)] - y[k, row, j]
                if width > 1:
                    out[row, 0] -= y[k, row, 0]
                    out[row, -1] += y[k, row, -2]
                continue
            place = row // hop % lengths[k]
            if place > 0:
                for j in range(width):
                    out[row, j] += y[k, row - hop, j]
            if place < lengths[k] - 1:
                for j in range(width):
                    out[row, j] -= y[k, row, j]


def _by_rows(kernel: Any, out: Array, v: Array, shape: Any, axes: tuple[int, ...]) -> Array:
    rows, last = math.prod(shape[:-1]), len(shape) - 1
    hops = np.array([0 if axis == last else math.prod(shape[axis + 1 : -1]) for axis in axes])
    views = (a.reshape(*a.shape[: -len(shape)], rows, -1) for a in (out, np.ascontiguousarray(v)))
    split(kernel, rows, rows * shape[-1], *views, hops, np.array([shape[axis] for axis in axes]))
    return out


def forward(x: Array, axes: tuple[int, ...]) -> Array:
    return _by_rows(_forward, np.empty((len(axes), *x.shape), x.dtype), x, x.shape, axes)


def adjoint(y: Array, axes: tuple[int, ...]) -> Array:
    return _by_rows(_adjoint, np.empty(y.shape[1:], y.dtype), y, y.shape[1:], axes)


@exact
def _capped(start: int, stop: int, out: Array, v: Array, cap: float) -> bool:
    shares, overflows = np.empty(_RUN), 0
    for first in range(start, stop, _RUN):
        at, count = _U(first), _U(min(_RUN, stop - first))
        shares[:] = 0
        for k in range(len(v)):
            for j in range(count):
                shares[j] += np.float64(v[k, at + j]) ** 2
        for j in range(count):
            norm = math.sqrt(shares[j])
            overflows += norm == math.inf
            shares[j] = cap / (cap if norm < cap else norm)
        for k in range(len(v)):
            for j in range(count):
                out[k, at + j] = v[k, at + j] * shares[j]
    return overflows > 0


def capped(v: Array, cap: float) -> Array | None:
    """v with each slice along its first axis scaled to a norm of at most `cap`.

    None where the squares would be out of range.
    """
    if not 1e-100 < cap < 1e100:
        return None
    out, count = np.empty(v.shape, v.dtype), v.size // len(v)
    views = (a.reshape(-1, count) for a in (out, np.ascontiguousarray(v)))
    return None if any(split(_capped, count, v.size, *views, cap)) else out
