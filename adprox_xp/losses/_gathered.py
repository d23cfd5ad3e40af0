"""A Dask matrix for work that couples its rows, and so is no sum over the blocks.

The matrix stays where it is. Only vectors with an entry for each row come to the caller.
"""

from __future__ import annotations

import copy
import math
from collections.abc import Callable
from numbers import Real
from typing import Any

import numpy as np

from .._backend import arrays, devices, matrices
from .._backend.arrays import Array
from .._backend.libraries import blocks
from .._backend.matrices import Costs, Matrix
from .._inputs import data, maps
from .._inputs.problems import Problems
from ._row_blocks import RowBlocks, add, batch_refusal, moments, pooled, spreads_from


class GatheredMatrix(Matrix):
    """Each product is one round of tasks."""

    def __init__(self, A: Any) -> None:
        A = data.as_matrix("A", A)
        A = blocks.Runner(A).sized(A)
        maps.check_matrix("A", A)
        self._sizes = A.chunks[0]
        self._rows = RowBlocks(A, "target", np.zeros(A.shape[0]), None, None, False)
        self.shape, self.dtype = self._rows.shape, self.entries.dtype

    @property
    def entries(self) -> Array:
        return devices.brought(self._rows._entries)  # the blocks may be on any devices

    def prepared(self, dtype: Any) -> GatheredMatrix:
        matrix = copy.copy(self)
        matrix.dtype = dtype
        return matrix

    def columns(self, index: Array) -> GatheredMatrix:
        matrix = copy.copy(self)
        matrix._rows = self._rows.columns(index)
        matrix.shape = matrix._rows.shape
        return matrix

    def costs(self) -> Costs:
        return self._rows.costs()

    def _tasks(self, job: Callable[..., Any], by_row: Array | None, *shared: Any) -> blocks.Blocks:
        """`job(block, *shared, its part of by_row)` for each block."""
        runner, inputs = self._rows.runner, [self._rows.matrices]
        inputs += [] if by_row is None else [runner.split(by_row, self._sizes)]
        return runner.map(inputs, _on_block, job, self.dtype, shared)

    def apply(self, x: Array) -> Array:
        parts = self._rows.runner.gather(self._tasks(_apply, None, x))
        return arrays.namespace(x).concat([devices.brought(part) for part in parts])

    def adjoint(self, y: Array) -> Array:
        # What comes over the network may be read-only.
        return arrays.copy(self._rows.runner.reduce(self._tasks(_adjoint, y), add))

    def spreads(self, weights: Array | None, centre: bool) -> tuple[Array, Array | None]:
        found = self._rows.runner.reduce(self._tasks(moments, weights, centre), pooled)
        return spreads_from(found), found.means

    def gram(self, weights: Array | None, means: Array | None, sums: bool) -> tuple[Array, Any]:
        return self._rows.runner.reduce(self._tasks(_gram, weights, means, sums), add)


class _ByProducts(GatheredMatrix):
    def costs(self) -> Costs:
        """A Hessian that couples the rows would bring every column of the matrix here."""
        return super().costs()._replace(hessian=math.inf)


class Gathered(maps.Stored):
    """Such a matrix as the A of a model."""

    def __init__(self, A: Any) -> None:
        self.name, self.A = "A", _ByProducts(A)
        self.shape = self.A.shape

    @property
    def _entries(self) -> Array:
        return self.A.entries

    def beside(self, name: str, values: Any) -> Any:
        """A vector for the rows, from Dask or the host, in the library of the blocks."""
        if values is None or isinstance(values, Real):
            return values
        return arrays.uploaded(data.as_local(name, values, self._entries), self._entries)

    def _matrix(self) -> Matrix:
        return self.A

    def _batched(self, x: Array, problems: Problems) -> maps.LinearMap:
        raise batch_refusal()


def _on_block(job: Callable[..., Any], dtype: Any, shared: Any, A: Any, *by_row: Array) -> Any:
    matrix = matrices.as_matrix(maps.Stored("A", A, None, checked=True).A)
    is_wide = dtype == arrays.namespace(matrix.entries).float64
    return job(matrix.widened() if is_wide else matrix.prepared(dtype), *shared, *by_row)


def _apply(matrix: Matrix, x: Array) -> Array:
    return matrix.apply(x)


def _adjoint(matrix: Matrix, y: Array) -> Array:
    return matrix.adjoint(y)


def _gram(matrix: Matrix, means: Array | None, sums: bool, weights: Array = None) -> Any:
    return matrix.gram(weights, means, sums)
