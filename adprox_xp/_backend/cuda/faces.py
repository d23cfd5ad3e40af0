"""The systems of `primitives.faces`, in one kernel."""

from __future__ import annotations

from collections.abc import Sequence

import cupy
import numpy as np

from ..arrays import Array
from . import launch
from .lazy import eagerly, region

THREADS = 2 * launch.WARP  # in a block: few, so that a small batch still spreads over the device


def solve(matrices: Array, diagonals: Array, free: Array, sides: Sequence[Array]) -> list[Array]:
    return region(eagerly, _solve, matrices, diagonals, free, list(sides))


def _solve(matrices: Array, diagonals: Array, free: Array, sides: list[Array]) -> list[Array]:
    rows, size = free.shape
    stack = cupy.ascontiguousarray(sides[0] if len(sides) == 1 else cupy.stack(sides))
    out = cupy.empty((len(sides), rows, size), stack.dtype)
    places = cupy.empty((size, rows), np.int32)
    factors = cupy.empty((size * (size + 1) // 2, rows), stack.dtype)
    given = (*_with_stride(matrices), *_with_stride(diagonals), cupy.ascontiguousarray(free), stack)
    sizes = np.int32(len(sides)), np.int64(rows), np.int32(size)
    kernel = launch.written("faces", "solve_faces", Real=stack.dtype)
    kernel((-(-rows // THREADS),), (THREADS,), (*given, *sizes, places, factors, out))
    return list(out)


def _with_stride(array: Array) -> tuple[Array, np.int64]:
    """From one row's part to the next, which is 0 if they share it."""
    return cupy.ascontiguousarray(array), np.int64(array[0].size if len(array) > 1 else 0)
