"""`primitives.faces`, row by row. A system is solved by a Cholesky factor of its free entries."""

from __future__ import annotations

import numpy as np

from ..arrays import Array
from ..primitives.vectors import Shrink
from ..threads import split
from .jit import exact, summing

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


def solve_columns(matrix: Array, diagonals: Array, free: Array, b: Array) -> Array:
    """`factors.solve_each_on`. Columns that share their diagonal share a factor too."""
    sides, frees = np.ascontiguousarray(b.T), free[None]
    if type(diagonals) is float:
        diagonals = np.full((len(free), 1), diagonals, b.dtype)
    if diagonals.shape[1] == 1:
        sides = sides[:, None]
    else:
        sides, frees = sides[None], np.repeat(frees, len(sides), 0)
    out = np.zeros(sides.shape, sides.dtype)
    given = map(np.ascontiguousarray, (matrix[None], diagonals.T, frees, sides))
    _solve(0, len(frees), out, *given)
    return out.reshape(b.shape[::-1]).T


def _tables(x: Array, *parameters: Array) -> list[Array]:
    """Each with a row for every problem, or one for all."""
    tables = (np.atleast_2d(np.asarray(p, x.dtype)) for p in parameters)
    return [np.array(np.broadcast_to(t, (len(t), x.shape[1])), order="C") for t in tables]


@exact
def _crossing(start: int, stop: int, given: Array, limits: Array, out: Array) -> None:
    (xs, qs, backs), (all_reached, firsts, least, hits) = given, out
    size = xs.shape[1]
    low, high, shares = np.empty((3, size), xs.dtype)
    for row in range(start, stop):
        x, q, back, reached, first = xs[row], qs[row], backs[row], all_reached[row], firsts[row]
        l1, lower = limits[0][row % len(limits[0])], limits[1][row % len(limits[1])]
        upper, is_hit = limits[2][row % len(limits[2])], hits[row]
        for j in range(size):
            is_positive = (x[j] > 0) | ((x[j] == 0) & (q[j] < 0))
            low[j] = max(lower[j], 0) if (l1[j] > 0) & is_positive else lower[j]
            high[j] = min(upper[j], 0) if (l1[j] > 0) & ~is_positive else upper[j]
        for j in range(size):
            wanted = x[j] - back[j]
            reached[j] = min(max(wanted, low[j]), high[j])
            is_hit[j] = reached[j] != wanted
            shares[j] = (x[j] - reached[j]) / back[j] if is_hit[j] else 1
        share = shares[0]
        for j in range(size):
            share = min(share, shares[j])
        least[row, 0] = share
        for j in range(size):
            short = min(max(x[j] - share * back[j], low[j]), high[j])
            first[j] = reached[j] if shares[j] <= share else short


def crossing(g: Shrink, x: Array, q: Array, back: Array) -> tuple[Array, ...]:
    given = tuple(np.require(v, x.dtype, ["C", "W"]) for v in (x, q, back))
    reached, first = np.empty(x.shape, x.dtype), np.empty(x.shape, x.dtype)
    out = reached, first, np.empty((len(x), 1), x.dtype), np.empty(x.shape, bool)
    split(_crossing, len(x), x.size, given, tuple(_tables(x, g.l1, g.lower, g.upper)), out)
    return out


@exact
def _pulls(start: int, stop: int, given: Array, limits: Array, out: Array) -> None:
    (xs, slopes, insides), (qs, all_violations, worsts, strongests) = given, out
    size = xs.shape[1]
    every = np.empty(size, xs.dtype)
    for row in range(start, stop):
        x, slope, inside = xs[row], slopes[row], insides[row]
        q, violations = qs[row], all_violations[row]
        l1, lower = limits[0][row % len(limits[0])], limits[1][row % len(limits[1])]
        upper, scales = limits[2][row % len(limits[2])], limits[3][row % len(limits[3])]
        for j in range(size):
            pull = min(max(-slope[j], -l1[j]), l1[j]) if x[j] == 0 else np.copysign(l1[j], x[j])
            total = slope[j] + pull
            is_held = ((x[j] <= lower[j]) & (total > 0)) | ((x[j] >= upper[j]) & (total < 0))
            q[j] = 0 if is_held else total
        for j in range(size):
            every[j] = abs(q[j]) / scales[j]
            violations[j] = 0 if inside[j] else every[j]
        worst, strongest, is_nan = violations[0], every[0], False
        for j in range(size):
            worst, strongest = max(worst, violations[j]), max(strongest, every[j])
            is_nan |= every[j] != every[j]
        worsts[row, 0], strongests[row, 0] = worst, np.nan if is_nan else strongest


def pulls(g: Shrink, x: Array, slope: Array, scales: Array, inside: Array) -> tuple[Array, ...]:
    given = (
        *(np.require(v, x.dtype, ["C", "W"]) for v in (x, slope)),
        np.require(inside, bool, ["C", "W"]),
    )
    out = tuple(np.empty(shape, x.dtype) for shape in (x.shape, x.shape, (len(x), 1), (len(x), 1)))
    split(_pulls, len(x), x.size, given, tuple(_tables(x, g.l1, g.lower, g.upper, scales)), out)
    return out
