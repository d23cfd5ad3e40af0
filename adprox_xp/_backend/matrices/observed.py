"""Weighted entries of a matrix, to be compared with those of a product of two factors."""

from __future__ import annotations

from importlib import import_module, util
from typing import Any

import numpy as np

from .. import arrays
from ..arrays import Array
from ..fusion import fused

FEW = 0.05  # the share of the entries below which gathering them beats a dense product
CHUNK = 1 << 16  # of the numbers that are gathered at a time, so that they stay in cache


class Observed:
    """`weights`, and the slopes that `misfit` gives, are matrices with `@` and `.T`."""

    def __init__(self, target: Array, weights: Array) -> None:
        self.target, self.weights = target, weights

    def misfit(self, left: Array, right: Array) -> tuple[Any, Any]:
        """½·Σ weights·(left·rightᵀ − target)², and its gradient in that product."""
        product = left @ right.T
        if arrays.is_host(product):
            product -= self.target
            return _halved(product, self.weights)
        return fused(lambda x, t, w: _halved(x - t, w), product)(product, self.target, self.weights)

    def dense(self, slopes: Any) -> Array:
        return slopes


def _halved(residual: Array, weights: Array) -> tuple[Any, Array]:
    slopes = weights * residual
    return 0.5 * arrays.inner(residual, slopes), slopes


class _Few(Observed):
    def __init__(self, target: np.ndarray, weights: np.ndarray, seen: np.ndarray) -> None:
        places = np.flatnonzero(seen)
        self.rows, self.columns = np.divmod(places, seen.shape[1])
        self.starts = np.searchsorted(self.rows, np.arange(seen.shape[0] + 1))
        self.shape, self.target = seen.shape, target[self.rows, self.columns]
        self.weights = self._matrix(weights[self.rows, self.columns])

    def _matrix(self, entries: np.ndarray) -> Any:
        sparse = import_module("scipy.sparse")
        return sparse.csr_array((entries, self.columns, self.starts), shape=self.shape)

    def misfit(self, left: Array, right: Array) -> tuple[Any, Any]:
        residual, length = -self.target, max(1, CHUNK // left.shape[1])
        left, right = np.ascontiguousarray(left), np.ascontiguousarray(right)
        for start in range(0, len(residual), length):
            some = slice(start, start + length)
            pair = left.take(self.rows[some], 0), right.take(self.columns[some], 0)
            residual[some] += np.einsum("ij,ij->i", *pair)
        value, slopes = _halved(residual, self.weights.data)
        return value, self._matrix(slopes)

    def dense(self, slopes: Any) -> Array:
        return slopes.toarray()


def observed(target: Array, weights: Array) -> Observed:
    if arrays.is_host(target):
        seen = weights > 0
        if np.count_nonzero(seen) < FEW * seen.size and util.find_spec("scipy"):
            return _Few(target, weights, seen)
    return Observed(target, weights)
