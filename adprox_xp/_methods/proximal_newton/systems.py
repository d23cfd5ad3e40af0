"""Newton's linear system, written out or as products, in units where the metric is 1."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from ..._backend import arrays
from ..._backend.arrays import Array, inner
from ..._backend.flow import repeat
from ..._backend.primitives import factors
from ..._problem.terms import Term
from ...prox._bends import Bend

ROUNDS = 100  # of conjugate gradients, at most
REDUCTION = 1e-3  # of their residual, at which they stop
DOUBT = 1e-6  # the least curvature that is feared where the eigenvalues are unknown


class Kink(NamedTuple):
    """A term's share of the matrix: weight·KᵀNK."""

    term: Term
    weight: float
    bend: Bend
    sharp: Bend  # without the kinks that are only near


class WrittenOut:
    """From the Hessian's eigenvalues and eigenvectors."""

    def __init__(self, values: Array, vectors: Array, resolution: float, roots: Array) -> None:
        self.values, self.vectors, self.resolution, self.roots = values, vectors, resolution, roots
        self.xp, self.hessian = arrays.namespace(roots), (vectors * values) @ vectors.T
        self.largest = self.xp.max(values)

    def bend(self, term: Term, v: Array, step: float) -> Bend:
        return term.bend_for_matrix(v, step)

    def times(self, v: Array) -> Array:
        return self.hessian @ v

    def solved(self, slope: Array, damping: float, kinks: Sequence[Kink]) -> Array:
        xp, roots, matrix = self.xp, self.roots, self.hessian
        if not kinks:
            return self.vectors @ ((slope @ self.vectors) / (self.values + damping))
        for term, weight, bend, _ in kinks:
            matrix = matrix + (weight / roots) * term.gram(bend, roots) / roots[:, None]
        diagonal = abs(xp.linalg.diagonal(matrix))
        rounding = 4 * float(xp.finfo(roots.dtype).eps) * diagonal  # may have taken this much
        return factors.solve_on(matrix, damping + rounding, diagonal >= 0, slope)

    def most_fall(self, slope: Array, damping: float) -> Array:
        """That this slope allows, with no help from kinks."""
        along = slope @ self.vectors
        return 0.5 * inner(along, along / (self.values + damping))

    def unresolved_slope(self, move: Array, damping: float) -> Array:
        """What this move balances only by curvatures that may really be 0."""
        balanced = (move @ self.vectors) * (self.values + damping)
        return self.xp.where(self.values < self.resolution, balanced, 0.0)


class _Rounds(NamedTuple):
    solution: Array
    residual: Array
    direction: Array
    left: Array


class Products:
    """For a large x. `product` is in the variables whose metric has these `roots`."""

    largest = 1.0  # the diagonal's size stands in for the largest eigenvalue

    def __init__(self, product: Callable[[Array], Array], roots: Array) -> None:
        self.product, self.roots, self.xp = product, roots, arrays.namespace(roots)

    def bend(self, term: Term, v: Array, step: float) -> Bend:
        return term.bend(v, step)

    def times(self, v: Array) -> Array:
        return self.product(v / self.roots) / self.roots

    def solved(self, slope: Array, damping: float, kinks: Sequence[Kink]) -> Array:
        xp, roots = self.xp, self.roots
        diagonal = 1 + damping + sum(k.weight * self._diagonal(k) for k in kinks) / roots / roots

        def improved(old: _Rounds) -> _Rounds:
            image = self.times(old.direction) + damping * old.direction
            for kink in kinks:
                image += (kink.weight / roots) * _bent(kink, old.direction / roots)
            energy = inner(old.direction, image)
            share = xp.where(energy > 0, old.left / energy, 0.0)
            residual = old.residual - share * image
            left = xp.where(energy > 0, inner(residual, residual / diagonal), 0.0)
            direction = (
                residual / diagonal + xp.where(left > 0, left / old.left, 0.0) * old.direction
            )
            return _Rounds(old.solution + share * old.direction, residual, direction, left)

        first = _Rounds(
            xp.zeros_like(slope), slope, slope / diagonal, inner(slope, slope / diagonal)
        )
        return repeat(
            improved, first, lambda at: at.left <= REDUCTION**2 * first.left, ROUNDS
        ).solution

    def _diagonal(self, kink: Kink) -> Any:
        """1 on the entries that are held, and elsewhere the bend along a free direction.

        That leaves out a face's few normals, which conjugate gradients deal with in as many rounds.
        """
        xp, probe, kink = self.xp, arrays.jitter(self.roots, 0), kink._replace(bend=kink.sharp)
        if type(kink.term) is not Term:
            return inner(probe, _bent(kink, probe)) / inner(probe, probe)
        free = probe - _bent(kink, probe)
        along = abs(inner(free, _bent(kink, free))) / inner(free, free)
        return xp.where(abs(free) > kink.term.eps**0.5, along, xp.ones_like(free))

    def most_fall(self, slope: Array, damping: float) -> Array:
        return 0.5 * inner(slope, slope) / (DOUBT + damping)

    def unresolved_slope(self, move: Array, damping: float) -> Array:
        return damping * move


def _bent(kink: Kink, v: Array) -> Array:
    return kink.term.adjoint(kink.bend(kink.term.apply(v)[None, :])[0, :])
