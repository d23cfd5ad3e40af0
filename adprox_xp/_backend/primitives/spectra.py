"""Singular value decompositions, and the shortcuts that host arrays allow."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from .. import arrays
from ..arrays import Array

# Going through XᴴX multiplies the rounding error of σᵢ by σ₁/σᵢ. This is the most allowed.
_SPREAD = 16
_GRAM_SIZE = 64


def shrink_singular_values(
    x: Array, shrink: Callable[[Array], Array], threshold: Callable[[float, float], float]
) -> Array:
    """U·shrink(σ)·Vᴴ for a finite x, where `shrink` is a soft threshold.

    `threshold(σ₁, Σσ)` is a lower bound on the amount that it takes off, given one on Σσ.
    """
    if arrays.is_host(x) and min(x.shape) >= _GRAM_SIZE:
        wide = x.shape[0] < x.shape[1]
        result = _through_gram(x.T if wide else x, shrink, threshold)
        if result is not None:
            return np.ascontiguousarray(result.T if wide else result, dtype=x.dtype)
    left, values, right = arrays.namespace(x).linalg.svd(x, full_matrices=False)
    values = shrink(values)
    if arrays.is_host(x):
        kept = np.count_nonzero(values)
        left, values, right = left[:, :kept], values[:kept], right[:kept]
    return (left * values) @ right


def _through_gram(
    x: np.ndarray, shrink: Callable[[Array], Array], threshold: Callable[[float, float], float]
) -> np.ndarray | None:
    """The same from the eigenvectors of XᴴX, or None where that would be no faster.

    Squaring blurs the small singular values alone. A high threshold removes those anyway;
    otherwise they get an SVD of their own, which is cheap if they are few.
    """
    # Single precision is factored in double, which leaves it digits to spare.
    spread = _SPREAD if np.finfo(x.dtype).bits == 64 else 1e5
    x = x.astype(np.result_type(x.dtype, np.float64), copy=False)
    squares, n = float(np.vdot(x, x).real), x.shape[1]
    if not 1e-100 < squares < 1e100:
        return None
    probe = np.cos(np.arange(n) ** 2.0)
    for _ in range(4):  # an estimate of σ₁ from below, so as not to factor in vain
        probe = ((x @ (probe / np.linalg.norm(probe))).conj() @ x).conj()
    top = float(np.linalg.norm(probe)) ** 0.5
    few_are_small = squares >= 0.2 * n * top**2
    if not (top > 0 and (few_are_small or 1.25 * top <= spread * threshold(top, squares / top))):
        return None

    values, right = np.linalg.eigh(x.conj().T @ x)
    values, right = np.sqrt(np.maximum(values[::-1], 0)), right[:, ::-1].copy()
    sharp = np.count_nonzero(spread * values >= values[0])
    shrunk = shrink(values)
    if sharp == n or shrunk[0] == 0 or spread * (values[0] - shrunk[0]) >= values[0]:
        kept = np.count_nonzero(shrunk)
        right = right[:, :kept]
        return ((x @ right) * (shrunk[:kept] / values[:kept])) @ right.conj().T
    left = x @ right
    left[:, :sharp] /= values[:sharp]
    left[:, sharp:], values[sharp:], turn = np.linalg.svd(left[:, sharp:], full_matrices=False)
    right[:, sharp:] = right[:, sharp:] @ turn.conj().T
    return (left * shrink(values)) @ right.conj().T
