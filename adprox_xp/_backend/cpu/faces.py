"""The systems of `primitives.faces`, by a Cholesky factor of each row's free entries."""

from __future__ import annotations

import numpy as np

from ..arrays import Array
from ..threads import split
from .jit import summing

WORK_OF_ENTRY = 20  # beside an entry that is only read


@summing
def _solve(
    start: int, stop: int, out: Array, matrices: Array, diagonals: Array, free: Array, sides: Array
) -> None:
    size = free.shape[1]
    at, factor = np.empty(size, np.intp), np.empty((size, size), out.dtype)
    inverses, y = np.empty(size, out.dtype), np.empty(size, out.dtype)
    for row in range(start, stop):
        matrix, diagonal = matrices[row % len(matrices)], diagonals[row % len(diagonals)]
        count = 0
        for j in range(size):
            at[count] = j
            count += free[row, j]
        # Unsigned indices spare Numba its test for negative ones, which would stop vectorization.
        for i in range(np.uint64(count)):
            for j in range(i + np.uint64(1)):
                rest = matrix[at[i], at[j]]
                for k in range(j):
                    rest -= factor[i, k] * factor[j, k]
                if j < i:
                    factor[i, j] = rest * inverses[j]
                else:
                    rest += diagonal[at[i]]
                    inverses[i] = 1 / np.sqrt(rest) if rest > 0 else np.nan
        for side in range(len(sides)):
            for i in range(np.uint64(count)):
                rest = sides[side, row, at[i]]
                for k in range(i):
                    rest -= factor[i, k] * y[k]
                y[i] = rest * inverses[i]
            for i in range(count - 1, -1, -1):
                entry = out[side, row, at[i]] = y[i] * inverses[i]
                for k in range(np.uint64(i)):
                    y[k] -= factor[i, k] * entry


def solve(matrices: Array, diagonals: Array, free: Array, sides: Array) -> Array:
    out = np.zeros(sides.shape, sides.dtype)
    given = map(np.ascontiguousarray, (matrices, diagonals, free, sides))
    split(_solve, len(free), WORK_OF_ENTRY * free.size, out, *given)
    return out
