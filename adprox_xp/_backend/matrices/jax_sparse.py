"""JAX's sparse matrices."""

from __future__ import annotations

import sys
from functools import cache
from typing import Any

import numpy as np

from .. import arrays
from ..arrays import Array
from .base import Matrix
from .dense import unless_constant

MODULE = "jax.experimental.sparse"


def is_jax_sparse(A: object) -> bool:
    return isinstance(A, getattr(sys.modules.get(MODULE), "JAXSparse", ()))


class JaxSparse(Matrix):
    """A BCOO or BCSR, kept as a BCOO with a row and a column for each entry, in any order.

    An entry may occur twice, and padding lies out of bounds.
    """

    def __init__(self, raw: Any, transposed: Any = None) -> None:
        raw = raw.to_bcoo() if hasattr(raw, "to_bcoo") else raw
        if raw.n_batch or raw.n_dense:
            raw = raw.update_layout(n_batch=0, n_dense=0)
        super().__init__(raw, transposed)

    @property
    def entries(self) -> Array:
        return self.raw.data

    def prepared(self, dtype: Any) -> Matrix:
        A = self._with(self.entries.astype(dtype), self.raw.indices, self.shape)
        return JaxSparse(A, self._with(A.data, A.indices[:, ::-1], self.shape[::-1]))

    def _with(self, entries: Array, indices: Array, shape: tuple[int, ...]) -> Any:
        return type(self.raw)((entries, indices), shape=shape)

    def _product(self, A: Any, x: Array) -> Array:
        return _compiled_product()(A.data, A.indices, x, A.shape[0])

    def apply(self, x: Array) -> Array:
        return self._product(self.raw, x)

    def adjoint(self, y: Array) -> Array:
        if self._is_complex:
            return self._product(self.transposed, y.conj()).conj()
        return self._product(self.transposed, y)

    def times(self, x: Array) -> Array:
        return self.apply(x)

    def taken(self, index: Any, axis: int) -> Any:
        """These rows or columns. They are found on the host, since their size is not known."""
        import scipy.sparse  # which JAX requires

        indices = np.asarray(self.raw.indices)
        real = np.flatnonzero((indices < self.shape).all(axis=1))
        # A row for each entry, with a mark in the column for its place along the axis.
        marks = (np.ones(len(real), bool), (real, indices[real, axis]))
        table = scipy.sparse.csc_array(marks, shape=(len(indices), self.shape[axis]))
        places = table[:, np.asarray(index)].tocoo()
        chosen = indices[places.row]
        chosen[:, axis] = places.col
        shape = (len(index), self.shape[1]) if axis == 0 else (self.shape[0], len(index))
        entries = arrays.from_host(np.asarray(self.entries)[places.row], self.entries)
        return self._with(entries, arrays.from_host(chosen, self.raw.indices), shape)

    def columns(self, index: Array) -> Matrix:
        return JaxSparse(self.taken(index, 1)).prepared(self.dtype)

    def spreads(self, weights: Array | None, centre: bool) -> tuple[Array, Array | None]:
        """The stored entries are centred before they are squared, and the zeros are counted."""
        xp, weights = arrays.namespace(self.entries), self._ones() if weights is None else weights
        At = self.transposed.sum_duplicates(nse=self.transposed.nse)

        def by_columns(entries: Array, by_row: Array) -> Array:
            return self._product(self._with(entries, At.indices, At.shape), by_row)

        if not centre:
            return by_columns(At.data**2, weights), None
        means, ones = self.adjoint(weights) / xp.sum(weights), xp.ones_like(At.data)
        is_full = by_columns(ones, self._ones()) == self.shape[0]
        of_zeros = xp.where(is_full, 0, xp.maximum(xp.sum(weights) - by_columns(ones, weights), 0))
        spreads = by_columns((At.data - means[At.indices[:, 0]]) ** 2, weights)
        return unless_constant(spreads + of_zeros * means**2, means, weights), means


@cache
def _compiled_product() -> Any:
    """Outside `jit`, a BCOO's own product is traced anew for each call."""
    jax = sys.modules["jax"]

    def product(entries: Array, indices: Array, x: Array, length: int) -> Array:
        factors = x.at[indices[:, 1]].get(mode="fill", fill_value=0)
        terms = entries.reshape(-1, *(1,) * (x.ndim - 1)) * factors
        sums = jax.numpy.zeros((length, *x.shape[1:]), terms.dtype)
        return sums.at[indices[:, 0]].add(terms, mode="drop")

    return jax.jit(product, static_argnums=3)
