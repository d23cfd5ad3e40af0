"""Dense matrices for a batch of problems, which x counts along its last axis."""

from __future__ import annotations

from typing import Any

from .. import arrays
from ..arrays import Array
from .base import Matrix


class Stack(Matrix):
    """A matrix for each problem: `raw` has the shape (problems, rows, columns)."""

    def __init__(self, raw: Array) -> None:
        super().__init__(raw)
        self.shape = self.shape[1:]

    def prepared(self, dtype: Any) -> Stack:
        return Stack(arrays.namespace(self.raw).astype(self.raw, dtype, copy=False))

    def apply(self, x: Array) -> Array:
        return self._times(self.raw, x)

    def adjoint(self, y: Array) -> Array:
        if not self._is_complex:
            return self._times(self.raw.mT, y)
        conj = arrays.namespace(y).conj
        return conj(self._times(self.raw.mT, conj(y)))

    def _times(self, stack: Array, x: Array) -> Array:
        xp, (length, *outputs, count) = arrays.namespace(x), x.shape
        if arrays.is_complex(x) and not self._is_complex:
            return self._by_parts(lambda part: self._times(stack, part), x)
        columns = xp.reshape(xp.moveaxis(x, -1, 0), (count, length, -1))
        product = stack @ xp.astype(arrays.by_rows(columns), self.dtype, copy=False)
        return xp.moveaxis(xp.reshape(product, (count, -1, *outputs)), 0, -1)

    def diagonal(self) -> Array:
        return arrays.namespace(self.raw).linalg.diagonal(self.raw).T
