"""Products with the rows or the columns of a sparse matrix, or with some of them."""

from __future__ import annotations

from enum import IntEnum
from typing import Any, NamedTuple

import cupy
import numpy as np

from ..arrays import Array
from . import launch
from .lazy import DOUBLE, converted, folded, gathered, positions, region, where


class Task(IntEnum):  # as in sparse.cu
    GATHER = 0
    SCATTER = 1
    SPREAD = 2
    WRITE_OUT = 3


class Lines(NamedTuple):
    """Entries, each on one line and at a place along it. They need no order, and may repeat."""

    values: Array
    places: Array
    starts: Array  # of the lines, and the end of the last; or None
    lines: Array  # of each entry, if there are no `starts`
    shape: tuple[int, int]  # lines, and places
    index: Array = None  # of the lines that count, if not all do
    offsets: Array = None  # then `starts`, were they the only ones

    def chosen(self, index: Array) -> Lines:
        index = index.astype(np.int64, copy=False) if self.index is None else self.index[index]
        offsets = cupy.cumsum(region(_lengths, self.starts, index), dtype=self.starts.dtype)
        return self._replace(index=index, offsets=offsets, shape=(index.size, self.shape[1]))

    def gather(self, x: Array) -> Array:
        """For each line, the sum of its entries times x at their places."""
        return _rounded(self._walk(Task.GATHER, (self.shape[0], *x.shape[1:]), x), x.dtype)

    def scatter(self, x: Array) -> Array:
        """The adjoint of `gather`."""
        return _rounded(self._walk(Task.SCATTER, (self.shape[1], *x.shape[1:]), x), x.dtype)

    def dense(self, dtype: Any) -> Array:
        """With a column for each line."""
        return _rounded(self._walk(Task.WRITE_OUT, self.shape[::-1], cupy.empty(1, dtype)), dtype)

    def spreads(self, weights: Array, means: Array | None) -> Array:
        """For each line, Σ weight·(entry − mean)² over all its places."""
        sums = self._walk(Task.SPREAD, (self.shape[0], 2), weights, means)
        if means is None:
            return _rounded(sums[:, 0], weights.dtype)
        starts = self.starts if self.index is None else self.offsets
        return region(_with_zeros, sums[:, 0], sums[:, 1], starts[1:], starts[:-1], weights, means)

    def transposed(self) -> Lines:
        """A copy, by a counting sort that needs no room of its own."""
        count, kind = self.values.size, self.places.dtype
        starts = cupy.zeros(self.shape[1] + 1, kind)
        self._launch("tally", count, self.values.dtype, starts[1:])
        starts = cupy.cumsum(starts, dtype=kind)
        values, places = cupy.empty_like(self.values), cupy.empty(count, kind)
        self._launch("deal", count, self.values.dtype, starts.copy(), values, places)
        return Lines(values, places, starts, lines=None, shape=self.shape[::-1])

    def _walk(self, task: Task, shape: tuple[int, ...], x: Array, means: Array = None) -> Array:
        out = cupy.zeros(shape)
        width = 1 if task is Task.WRITE_OUT else int(np.prod(shape[1:]))
        vectors = (None if v is None else cupy.ascontiguousarray(v, x.dtype) for v in (x, means))
        work = self.values.size * width
        self._launch("walk", work, x.dtype, np.int32(task), np.int64(width), *vectors, out)
        return out

    def _launch(self, name: str, work: int, real: Any, *arguments: Any) -> None:
        types = {"Entry": self.values.dtype, "Place": self.places.dtype, "Real": real}
        offsets = self.starts if self.index is None else self.offsets
        own = (self.values, self.places, self.starts, self.lines, self.index, offsets)
        sizes = np.int64(self.shape[0]), np.int64(self.values.size)
        pointed = tuple(np.intp(0) if a is None else a for a in (*own, *sizes, *arguments))
        launch.written("sparse", name, **types)(
            (launch.blocks_for(work),), (launch.BLOCK,), pointed
        )


def lines_of(A: Any) -> Lines:
    """The rows, in A's own memory; or the columns, if it is compressed by those."""
    places = cupy.ascontiguousarray(A.col if A.format == "coo" else A.indices)
    others = cupy.ascontiguousarray(A.row if A.format == "coo" else A.indptr, places.dtype)
    return Lines(
        values=cupy.ascontiguousarray(A.data),
        places=places,
        starts=None if A.format == "coo" else others,
        lines=others if A.format == "coo" else None,
        shape=A.shape[::-1] if A.format == "csc" else A.shape,
    )


def _rounded(sums: Array, dtype: Any) -> Array:
    return region(converted, sums, dtype)


def _lengths(starts: Array, index: Array) -> Array:
    """0, and then those of these lines."""
    before = positions(index.size + 1) - 1
    line = gathered(index, before.clip(0, None))
    return where(before < 0, 0, gathered(starts, line + 1) - gathered(starts, line))


def _with_zeros(
    squares: Array, seen: Array, ends: Array, starts: Array, weights: Array, means: Array
) -> Array:
    """A full line has none, and the rounding of their weight could swamp its spread."""
    unseen = (folded("sum", weights, dtype=DOUBLE) - seen).clip(0.0, None)
    unseen = where(ends - starts < weights.size, unseen, 0.0)
    return converted(squares + unseen * means * means, weights.dtype)
