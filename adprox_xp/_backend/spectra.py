"""Singular value decompositions, and the shortcuts that host arrays allow."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from . import arrays
from .arrays import Array

# Going through XᴴX multiplies the rounding error by about σ₁/threshold. This is the most allowed.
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
    """The same from the eigenvectors of XᴴX, in half the time; or None if that would lose digits.

    Squaring blurs the small singular values alone, and a high threshold removes those anyway.
    """
    # Single precision is factored in double, which leaves it digits to spare.
    spread = _SPREAD if np.finfo(x.dtype).bits == 64 else 1e5
    x = x.astype(np.result_type(x.dtype, np.float64), copy=False)
    squares = float(np.vdot(x, x).real)
    if not 1e-100 < squares < 1e100:
        return None
    probe = np.cos(np.arange(x.shape[1]) ** 2.0)
    for _ in range(4):  # an estimate of σ₁ from below, so as not to factor in vain
        probe = ((x @ (probe / np.linalg.norm(probe))).conj() @ x).conj()
    top = float(np.linalg.norm(probe)) ** 0.5
    if not (top > 0 and 1.25 * top <= spread * threshold(top, squares / top)):
        return None
    values, vectors = np.linalg.eigh(x.conj().T @ x)
    values, vectors = np.sqrt(np.maximum(values[::-1], 0)), vectors[:, ::-1]
    shrunk = shrink(values)
    if not values[0] <= spread * (values[0] - shrunk[0]) and shrunk[0] != 0:
        return None
    kept = np.count_nonzero(shrunk)
    vectors = np.ascontiguousarray(vectors[:, :kept])
    return ((x @ vectors) * (shrunk[:kept] / values[:kept])) @ vectors.conj().T
