"""Factorizations that report failure as data. Libraries raise, give NaN or give anything."""

from __future__ import annotations

import math
import sys
from collections.abc import Callable
from functools import partial
from typing import Any

import array_api_compat as compat
import numpy as np

from .. import arrays
from ..arrays import Array
from ..fusion import fused
from ..optional import cpu_kernels, is_cupy, require

LEAST_HALF = 16  # of a triangle, below which a call costs more than its arithmetic
LEAST_TO_KEEP = 32  # rows, below which factoring again costs less than keeping the factor
MOST_FOR_KERNEL = 300  # rows, above which LAPACK is quicker although it does twice the work
SAVING = 6e-7  # seconds, by that kernel for each row
MISMATCH = 1e-3  # between the diagonals of L·Lᴴ and A: far above rounding, even in float32


def adjoint(x: Array) -> Array:
    return arrays.namespace(x).conj(x.mT) if arrays.is_complex(x) else x.mT


def symmetric_part(x: Array) -> Array:
    half = 0.5 * x
    return half + adjoint(half)


def equilibrated(stack: Array) -> tuple[Array, Array]:
    """Each Hermitian matrix scaled to a unit diagonal, and the roots of the diagonal that it had.

    Small eigenvalues then keep their digits, however uneven the scales. A matrix stays definite or
    not, and one that is not finite becomes 0.
    """
    xp = arrays.namespace(stack)
    sizes = abs(xp.linalg.diagonal(stack))
    sizes = xp.sqrt(xp.where(sizes > 0, sizes, xp.ones_like(sizes)))
    even = stack / sizes[..., :, None] / sizes[..., None, :]
    is_finite = xp.all(xp.isfinite(even), axis=(-2, -1), keepdims=True)
    return xp.where(is_finite, even, xp.zeros_like(even)), sizes


def cholesky(A: Array) -> tuple[Array, Array]:
    """A's lower factor and True; or the identity and False, if A is not positive definite."""
    xp = arrays.namespace(A)
    if compat.is_torch_array(A):
        factor, info = sys.modules["torch"].linalg.cholesky_ex(A)
        definite = info == 0
    else:
        try:
            factor = xp.linalg.cholesky(A)
        except np.linalg.LinAlgError:
            return arrays.identity(A), xp.asarray(False, device=arrays.device(A))
        definite = xp.all(xp.real(xp.linalg.diagonal(factor)) > 0)
        if is_cupy(A):  # cuSOLVER leaves a failed factor half done
            error = xp.abs(xp.sum(xp.abs(factor) ** 2, axis=1) - xp.linalg.diagonal(A))
            definite &= xp.all(error <= MISMATCH * xp.abs(xp.linalg.diagonal(A)))
    if arrays.is_host(A) and definite:
        return factor, definite
    return xp.where(definite, factor, arrays.identity(A)), definite


def solve_on(A: Array, diagonal: Array, free: Array, b: Array) -> Array:
    """Solve (A + diag(diagonal))·x = b on the `free` entries; the rest are 0. NaN if singular."""
    if not arrays.is_host(A):
        return solve(*fused(_on_free, A)(A, diagonal, free, b))
    at, x = free.nonzero()[0], np.zeros(b.shape, b.dtype)
    block = A.take(at, 0).take(at, 1)
    block.ravel()[:: len(at) + 1] += diagonal if type(diagonal) is float else diagonal[at]
    x[at] = solve(block, b[at])
    return x


def solve(A: Array, b: Array) -> Array:
    """NaN or ∞ if A is singular."""
    if compat.is_torch_array(A):
        return sys.modules["torch"].linalg.solve_ex(A, b)[0]
    try:
        return (np if arrays.is_host(A) else arrays.namespace(A)).linalg.solve(A, b)
    except np.linalg.LinAlgError:
        return b * np.nan


def solver(A: Array) -> Callable[[Array], Array]:
    """`solve` for several vectors in turn, with an A that should be positive definite."""
    if arrays.is_host(A) and len(A) > LEAST_TO_KEEP:
        factor, is_definite = cholesky(A)
        if is_definite:
            linalg = require("scipy.linalg", "sklearn", "A large linear system")
            return partial(linalg.cho_solve, (factor.T, False), check_finite=False)
    return partial(solve, A)


def log_determinant(A: Array) -> tuple[float, Callable[[], Array]]:
    """Of a real symmetric A, or −∞ unless it is definite; and a function for its inverse, to be
    called once. On the host SciPy's routines, which work on one triangle, take half the time."""
    if not arrays.is_host(A):
        xp, (factor, is_definite) = arrays.namespace(A), cholesky(A)
        half = xp.sum(xp.log(xp.linalg.diagonal(factor)))
        half = xp.where(is_definite, half, xp.full_like(half, -math.inf))
        return 2 * float(half), partial(inverse_from, factor)
    linalg = require("scipy.linalg", "sklearn", "A covariance's inverse")
    factorize, invert = linalg.get_lapack_funcs(("potrf", "potri"), (A,))
    factor, info = factorize(A.T, lower=True)

    def inverse() -> Array:
        triangle = invert(factor, lower=True, overwrite_c=True)[0].T
        whole = triangle + triangle.T
        np.fill_diagonal(whole, triangle.diagonal())
        return whole

    logarithm = math.nan if info else 2 * float(np.log(factor.diagonal()).sum(dtype=float))
    return -math.inf if math.isnan(logarithm) else logarithm, inverse


def solve_each_on(A: Array, diagonals: Any, free: Array, b: Array) -> Array:
    """`solve_on` for each column of b, and a real symmetric A.

    `diagonals` is a number, a column, or one for each.
    """
    if arrays.is_host(A) and (count := np.count_nonzero(free)) <= MOST_FOR_KERNEL:
        kernels = cpu_kernels("faces", SAVING * count)
        # Only a system that is definite in this precision has Cholesky's factor.
        if kernels and not np.isnan(x := kernels.solve_columns(A, diagonals, free, b)).any():
            return x
    if type(diagonals) is float or diagonals.shape[1] == 1:
        return solve_on(A, diagonals if type(diagonals) is float else diagonals[:, 0], free, b)
    if not arrays.is_host(A):
        each = [solve_on(A, diagonals[:, j], free, b[:, j]) for j in range(b.shape[1])]
        return arrays.namespace(A).stack(each, axis=1)
    at, x = free.nonzero()[0], np.zeros(b.shape, b.dtype)
    blocks = np.repeat(A.take(at, 0).take(at, 1)[None], b.shape[1], 0)
    blocks.reshape(b.shape[1], -1)[:, :: len(at) + 1] += diagonals[at].T
    try:
        x[at] = np.linalg.solve(blocks, b[at].T[:, :, None])[:, :, 0].T
    except np.linalg.LinAlgError:
        return b * np.nan
    return x


def _on_free(A: Array, diagonal: Array, free: Array, b: Array) -> tuple[Array, Array]:
    """The system, with the identity's rows for the entries that are not free."""
    xp, identity = arrays.namespace(A), arrays.identity(A)
    shifted = A + xp.where(identity > 0, identity * diagonal, 0.0)
    b = xp.where(free if b.ndim == 1 else free[:, None], b, 0.0)
    return xp.where(free & free[:, None], shifted, identity), b


def inverse_from(factor: Array) -> Array:
    """Of the matrix with this Cholesky factor, and exactly Hermitian."""
    if arrays.is_host(factor) and not arrays.is_complex(factor):
        root = factor.copy()
        _invert_lower(root)
        return root.T @ root  # of which NumPy computes one triangle
    root = arrays.namespace(factor).linalg.inv(factor)
    return symmetric_part(adjoint(root) @ root)


def _invert_lower(triangle: np.ndarray) -> None:
    """In place, by halves. NumPy would factor it first."""
    half = len(triangle) // 2
    if half < LEAST_HALF:
        triangle[:] = np.linalg.inv(triangle)
        return
    first, corner, second = triangle[:half, :half], triangle[half:, :half], triangle[half:, half:]
    _invert_lower(first)
    _invert_lower(second)
    np.negative(second @ (corner @ first), out=corner)
