"""The Gaussian likelihood, as a function of the entries of X on and above its diagonal."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from ..._backend import arrays
from ..._backend.arrays import Array
from ..._backend.costs import machine_for
from ..._backend.fusion import fused
from ..._backend.matrices import Costs
from ..._backend.primitives import indexing
from ...prox._structure import Entrywise, PenaltyStructure
from .._base import Loss
from .._matrix import GaussianLikelihood
from .base import LossStructure, usable

PASSES = 12  # over X in a gradient, besides the factorization and the inverse


class Triangle:
    """Some entries on and above the diagonal of a symmetric matrix, as a vector."""

    def __init__(self, order: int, rows: Array, columns: Array, like: Array) -> None:
        self.order, self.rows, self.columns, self.xp = order, rows, columns, arrays.namespace(like)
        self.places = rows * order + columns
        self.counts = 1 + self.xp.astype(rows != columns, like.dtype)  # of each in the matrix

    @classmethod
    def whole(cls, like: Array) -> Triangle:
        rows, columns = (arrays.uploaded(i, like) for i in np.triu_indices(like.shape[0]))
        return cls(like.shape[0], rows, columns, like)

    def some(self, index: Array) -> Triangle:
        rows, columns = (indexing.take_rows(i, index) for i in (self.rows, self.columns))
        return Triangle(self.order, rows, columns, self.counts)

    def of(self, matrix: Array) -> Array:
        return indexing.take_rows(arrays.flat(matrix), self.places)

    def matrix(self, entries: Array) -> Array:
        half = indexing.scatter_rows(entries * (self.counts / 2), self.places, self.order**2)
        half = self.xp.reshape(half, (self.order, self.order))
        return half + half.T


class OnTriangle(Loss):
    _is_convex = True

    def __init__(self, f: GaussianLikelihood, triangle: Triangle) -> None:
        self.f, self.triangle, self.xp = f, triangle, f.xp

    def _evaluate(self, x: Array, value: bool, grad: bool) -> tuple[Any, Any]:
        return fused(self._likelihood, x)(x, value, grad)

    def _likelihood(self, x: Array, value: bool, grad: bool) -> tuple[Any, Any]:
        total, gradient = self.f._of_symmetric(self.triangle.matrix(x), value, grad)
        return total, self.triangle.of(gradient) * self.triangle.counts if grad else None


class Precision(LossStructure):
    restricts = True
    loss: OnTriangle

    def __init__(self, f: GaussianLikelihood, triangle: Triangle) -> None:
        super().__init__(OnTriangle(f, triangle))
        self.f, self.triangle, self.xp = f, triangle, f.xp

    def restricted(self, index: Array) -> Precision:
        return Precision(self.f, self.triangle.some(index))

    def balanced(self, x: Array, free: bool) -> tuple[LossStructure, Array | None, Array | None]:
        triangle = self.triangle
        curvatures = triangle.of(self.f._diagonal_at(triangle.matrix(x))) * triangle.counts
        return self, usable(curvatures), None

    def costs(self) -> Costs:
        order, size = self.triangle.order, self.triangle.rows.shape[0]
        machine = machine_for(self.f.S)
        gradient = 3 * machine.factoring(order) + PASSES * machine.copied_entry * order**2
        return Costs(gradient, gradient + PASSES * machine.copied_entry * size**2, order**2)

    def hessian(self, x: Array) -> Array:
        xp, triangle = self.xp, self.triangle
        covariance, i, j = self.f._covariance(triangle.matrix(x)), triangle.rows, triangle.columns
        upper, lower = (indexing.take_rows(covariance, index) for index in (i, j))
        hessian = xp.take(upper, i, axis=1) * xp.take(lower, j, axis=1)
        hessian += xp.take(upper, j, axis=1) * xp.take(lower, i, axis=1)
        return hessian * (triangle.counts / 2) * triangle.counts[:, None]

    def has_gap(self, g: PenaltyStructure) -> bool:
        return True

    def gap(self, x: Array, grad: Array, z: Array, g: PenaltyStructure, counts: Any) -> Any:
        """At the dual point X⁻¹ + Q, for a subgradient Q of F.

        That gap is Σ λ − log(1 + λ) over the eigenvalues of QX, which their 2-norm t bounds.
        """
        assert isinstance(g, Entrywise)
        xp, triangle = self.xp, self.triangle
        subgradient = triangle.matrix(g.residual(x, grad, counts) / triangle.counts)
        product = subgradient @ triangle.matrix(x)
        t = abs(xp.sum(product * product.T)) ** 0.5
        return xp.where(t < 1, 0.5 * t * t / (1 - t), math.inf)
