"""Constraints on the eigenvalues or singular values of a matrix."""

from __future__ import annotations

import math

from .. import _checks
from .._backend import arrays
from .._backend.arrays import Array, clamp
from ._base import Constraint
from ._separable import checked_bounds
from ._thresholds import cap_sum


def adjoint(x: Array) -> Array:
    return arrays.namespace(x).conj(x.mT) if arrays.is_complex(x) else x.mT


def symmetric_part(x: Array) -> Array:
    half = 0.5 * x
    return half + adjoint(half)


def screened(x: Array) -> tuple[Array, Array]:
    """x and a real 0-d 1; or zeros and NaN if x is not finite, where a factorization may raise."""
    xp = arrays.namespace(x)
    finite = xp.all(xp.isfinite(x))
    one = xp.ones((), dtype=arrays.real_dtype(x), device=arrays.device(x))
    return xp.where(finite, x, xp.zeros_like(x)), xp.where(finite, one, one * math.nan)


class _MatrixSet(Constraint):
    _takes_complex = True

    def _prepare(self, x: Array) -> None:
        if x.ndim != 2 or arrays.size(x) == 0:
            raise ValueError(
                f"{type(self).__name__} applies to a matrix, but x has shape {tuple(x.shape)}; "
                "give x two axes, neither of them empty."
            )
        # The relative error of a factorization and a product, with room to spare.
        self._slack = 16 * (2 + math.sqrt(max(x.shape))) * float(self.xp.finfo(x.dtype).eps)

    def _singular_values(self, x: Array) -> Array:
        x, flag = screened(x)
        return flag * self.xp.linalg.svdvals(x)


class SpectralBox(_MatrixSet):
    """Symmetric (or Hermitian) matrices with every eigenvalue in [lower, upper].

    A bound may be infinite, or None: `SpectralBox(0)` is the positive semidefinite cone. The
    projection takes any square matrix, and keeps its symmetric part.

    >>> SpectralBox(0, 2).prox([[1, 4], [0, 1]])
    array([[1., 1.],
           [1., 1.]])
    """

    def __init__(self, lower: float | None = None, upper: float | None = None) -> None:
        self.lower, self.upper = checked_bounds(lower, upper)
        for name, bound in (("lower", self.lower), ("upper", self.upper)):
            if getattr(bound, "ndim", 0):
                raise TypeError(f"{name} must be one real number; got {_checks.describe(bound)}.")

    def _prepare(self, x: Array) -> None:
        super()._prepare(x)
        if x.shape[0] != x.shape[1]:
            raise ValueError(
                f"SpectralBox applies to a square matrix, but x has shape {tuple(x.shape)}; "
                "give x as many rows as columns."
            )

    def _project(self, v: Array) -> Array:
        v, flag = screened(v)
        values, vectors = self.xp.linalg.eigh(symmetric_part(v))
        values = flag * clamp(values, self.lower, self.upper)
        return symmetric_part((vectors * values) @ adjoint(vectors))

    def _contains(self, x: Array) -> Array:
        xp = self.xp
        x, flag = screened(x)
        symmetric = symmetric_part(x)
        values = flag * xp.linalg.eigvalsh(symmetric)
        slack = self._slack * xp.max(xp.abs(values))
        within = (values >= self.lower - slack) & (values <= self.upper + slack)
        return within & (xp.max(xp.abs(x - symmetric)) <= slack)


class NuclearBall(_MatrixSet):
    """Matrices whose singular values sum to at most `radius`.

    >>> NuclearBall(3).prox([[4, 0], [0, 3]])
    array([[2., 0.],
           [0., 1.]])
    """

    def __init__(self, radius: float = 1.0) -> None:
        self.radius = _checks.number("radius", radius, infinite=True)

    def _project(self, v: Array) -> Array:
        v, flag = screened(v)
        left, values, right = self.xp.linalg.svd(v, full_matrices=False)
        return (left * (flag * cap_sum(values, self.radius))) @ right

    def _contains(self, x: Array) -> Array:
        return self.xp.sum(self._singular_values(x)) <= self.radius * (1 + self._slack)


class Rank(_MatrixSet):
    """Matrices of rank at most `rank`. The set is not convex, so no guarantee covers it.

    >>> Rank(1).prox([[4, 0], [0, 3]])
    array([[4., 0.],
           [0., 0.]])
    """

    convex = False

    def __init__(self, rank: int) -> None:
        self.rank = _checks.count("rank", rank, 1)

    def _project(self, v: Array) -> Array:
        v, flag = screened(v)
        if self.rank >= min(v.shape):
            return flag * v
        left, values, right = self.xp.linalg.svd(v, full_matrices=False)
        return (left[:, : self.rank] * (flag * values[: self.rank])) @ right[: self.rank, :]

    def _contains(self, x: Array) -> Array:
        if self.rank >= min(x.shape):
            return self.xp.isfinite(x)
        values = self._singular_values(x)
        return values[self.rank] <= self._slack * values[0]
