"""For each row of a batch: a small system on the entries that it leaves free, and their limits."""

from __future__ import annotations

import math
import sys
from collections.abc import Sequence
from typing import Any

import numpy as np

from .. import arrays, rows
from ..arrays import Array, clamp
from ..optional import cpu_kernels, cuda_kernels
from . import factors
from .vectors import Shrink

SAVING = 5e-7  # seconds for each entry of the batch's vectors


def runs_on_host(x: Array) -> bool:
    """Whether `solve` does, for arrays like x. It then needs little memory."""
    return arrays.is_free_to_read(x) and arrays.library(x) != "jax"


def skips_held_entries(x: Array) -> bool:
    """Whether `solve` takes time for the free entries alone."""
    return runs_on_host(x) or bool(cuda_kernels("faces", x))


def solve(matrices: Array, diagonals: Array, free: Array, sides: Sequence[Array]) -> list[Array]:
    """For each side, the d with (matrix + diag(diagonal))·d = side where `free`, and 0 elsewhere.

    `matrices` and `diagonals` have one for each row, or one for all. A row whose system is not
    positive definite gets NaN.
    """
    like = sides[0]
    if kernels := cuda_kernels("faces", like):
        return kernels.solve(matrices, diagonals, free, sides)
    if not runs_on_host(like):
        return portable(matrices, diagonals, free, sides)
    kernels = cpu_kernels("faces", SAVING * arrays.size(like))
    given = map(arrays.to_host, (matrices, diagonals, free, _side_by_side(sides)))
    solved = (kernels.solve if kernels else by_sizes)(*given)
    return [arrays.uploaded(part, like) for part in solved]


def _kernels_for(x: Array) -> Any:
    return cpu_kernels("faces", 0.0) if arrays.is_host(x) else None


def crossing(g: Shrink, x: Array, q: Array, back: Array) -> tuple[Array, Array, Array, Array]:
    """For the step to x − back, within `g.smooth_piece(x, q)`: its projection; the point where it
    first meets a limit; the share of the step that leads there; and which entries would cross."""
    if kernels := _kernels_for(x):
        return kernels.crossing(g, x, q, back)
    xp, wanted, (low, high) = arrays.namespace(x), x - back, g.smooth_piece(x, q)
    reached = clamp(wanted, low, high)
    is_hit = reached != wanted
    shares = xp.where(is_hit, (x - reached) / back, 1.0)
    share = rows.least(shares)
    first = xp.where(shares <= share, reached, clamp(x - share * back, low, high))
    return reached, first, share, is_hit


def pulls(
    g: Shrink, x: Array, slope: Array, scales: Array, inside: Array
) -> tuple[Array, Array, Array, Array]:
    """For a g with no ridge: the least subgradient q; |q|/scales where x is not `inside`, and 0
    where it is; the largest of those; and the largest |q|/scales of all."""
    if kernels := _kernels_for(x):
        return kernels.pulls(g, x, slope, scales, inside)
    q = g.least_subgradient(x, slope)
    every = abs(q) / scales
    violations = arrays.namespace(x).where(inside, 0.0, every)
    return q, violations, rows.largest(violations), rows.largest(every)


def solve_shared(matrix: Array, diagonal: Array, side: Array) -> Array:
    """`solve`, where every row has this system and every entry is free."""
    xp = arrays.namespace(side)
    matrix = matrix + arrays.identity(diagonal) * diagonal
    return xp.where(factors.cholesky(matrix)[1], factors.solve(matrix, side.T).T, math.nan)


def _side_by_side(sides: Sequence[Array]) -> Array:
    return sides[0][None, ...] if len(sides) == 1 else arrays.namespace(sides[0]).stack(sides)


def portable(matrices: Array, diagonals: Array, free: Array, sides: Sequence[Array]) -> list[Array]:
    """With the identity's rows for the entries that are held, and scaled to a diagonal of ones."""
    xp = arrays.namespace(matrices)
    scales = xp.where(free, (xp.linalg.diagonal(matrices) + diagonals) ** -0.5, 0.0)
    is_sound = xp.all(xp.isfinite(scales), axis=-1, keepdims=True)
    even = matrices * scales[:, :, None] * scales[:, None, :]
    is_sound = is_sound & xp.all(xp.isfinite(even), axis=(1, 2))[:, None]
    identity = arrays.identity(scales.T)
    even = xp.where(is_sound[:, :, None] & (identity == 0), even, identity)
    stack = xp.stack([xp.where(free, side * scales, 0.0) for side in sides], axis=-1)
    solved = _definite_solve(even, stack)
    return [xp.where(is_sound, solved[..., i] * scales, math.nan) for i in range(len(sides))]


def _definite_solve(matrices: Array, sides: Array) -> Array:
    """The standard has no batched factorization that reports failure, except for eigenvalues."""
    xp, library = arrays.namespace(matrices), arrays.library(matrices)
    if library == "jax":
        linalg = sys.modules["jax"].scipy.linalg
        return linalg.cho_solve((xp.linalg.cholesky(matrices), True), sides)
    if library == "torch":
        factor, info = sys.modules["torch"].linalg.cholesky_ex(matrices)
        return xp.where(info[:, None, None] == 0, sides.cholesky_solve(factor), math.nan)
    values, vectors = xp.linalg.eigh(matrices)
    values = xp.where(xp.all(values > 0, axis=-1, keepdims=True), values, math.nan)
    return vectors @ ((vectors.mT @ sides) / values[:, :, None])


def by_sizes(matrices: Array, diagonals: Array, free: Array, sides: Array) -> Array:
    """On the host: rows with as many free entries are one stack for LAPACK."""
    counts, solved = free.sum(axis=1), np.zeros_like(sides)
    diagonals = np.broadcast_to(diagonals, free.shape)
    for count in np.unique(counts[counts > 0]):
        some = np.flatnonzero(counts == count)[:, None]
        at, own = free[some[:, 0]].nonzero()[1].reshape(-1, count), np.arange(count)
        blocks = matrices[some[..., None] % len(matrices), at[:, :, None], at[:, None, :]]
        blocks[:, own, own] += diagonals[some, at]
        solved[:, some, at] = _by_cholesky(blocks, sides[:, some, at])
    return solved


def _by_cholesky(blocks: Array, sides: Array) -> Array:
    try:
        lower = np.linalg.cholesky(blocks)
    except np.linalg.LinAlgError:  # which does not say for which of them
        everywhere = np.ones(sides.shape[1:], bool)
        return np.stack(portable(blocks, np.zeros_like(sides[0]), everywhere, list(sides)))
    # NumPy has no triangular solve, and its general one would factor them again.
    for i in range(sides.shape[-1]):
        sides[..., i] -= np.einsum("bj,sbj->sb", lower[:, i, :i], sides[..., :i])
        sides[..., i] /= lower[:, i, i]
    for i in reversed(range(sides.shape[-1])):
        sides[..., i] /= lower[:, i, i]
        sides[..., :i] -= lower[:, i, :i] * sides[..., i : i + 1]
    return sides
