"""The third term, Σ hᵢ(Kᵢx), as one map and one dual prox on flat vectors."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import cached_property, reduce
from itertools import accumulate, pairwise
from typing import Any

from .._backend import arrays
from .._backend.arrays import Array, Flag, Scalar
from .._backend.scalars import maximum, positive_or, surely
from .._inputs import trees
from .terms import Composed, power_norm


class Coupling:
    """The terms end to end. Each is weighted so that its Kᵢ has the norm of the first."""

    def __init__(self, terms: Sequence[Composed], is_list: bool, x: Array) -> None:
        self.terms, self.is_list, self.xp = terms, is_list, arrays.namespace(x)
        self.has_value = all(term.penalty._has_value for term in terms)
        self.sizes = [term.space.size for term in terms]
        self._slices = [slice(*ends) for ends in pairwise(accumulate(self.sizes, initial=0))]
        self._like = arrays.stand_in(x)

    def rescaled(self, scales: Array, evens_rows: Flag) -> Coupling:
        """In the variables x/scales."""
        terms = [term.rescaled(scales, evens_rows) for term in self.terms]
        return Coupling(terms, self.is_list, scales)

    @cached_property
    def norms(self) -> list[Scalar]:
        """Of each term's map."""
        return [
            term.norm if term.scales is None else power_norm(term.apply, term.adjoint, self._like)
            for term in self.terms
        ]

    @cached_property
    def norm(self) -> Scalar:
        if len(self._weights) == 1:  # which must not first be made inside a compiled loop
            return self.norms[0]
        return power_norm(self.apply, self.adjoint, self._like)

    @cached_property
    def _weights(self) -> list[Scalar]:
        return [1.0, *(self.norms[0] / norm for norm in self.norms[1:])]

    def _parts(self, y: Array) -> Iterator[tuple[Composed, Scalar, Array]]:
        return zip(self.terms, self._weights, (y[part] for part in self._slices), strict=True)

    def apply(self, x: Array) -> Array:
        if len(self.terms) == 1:
            return self.terms[0].apply(x)
        pairs = zip(self.terms, self._weights, strict=True)
        return self.xp.concat([weight * term.apply(x) for term, weight in pairs])

    def adjoint(self, y: Array) -> Array:
        if len(self.terms) == 1:
            return self.terms[0].adjoint(y)
        return sum(weight * term.adjoint(part) for term, weight, part in self._parts(y))

    def dual_prox(self, w: Array, step: Scalar) -> Array:
        """The prox of step·h*."""
        if len(self.terms) == 1:
            return self.terms[0].dual_prox(w, step)
        parts = self._parts(w)
        return self.xp.concat([term.dual_prox(c * v, c * c * step) / c for term, c, v in parts])

    def value(self, x: Array) -> Any:
        return sum(term.value_near(x) for term in self.terms)

    def violation(self, x: Array) -> Array:
        """The distance from Kx to h's domain."""
        images = [(term, term.apply(x)) for term in self.terms]
        return arrays.safe_norm(self.xp.concat([z - term.nearest(z) for term, z in images]))

    def relative_violation(self, x: Array) -> Array:
        return self.violation(x) / arrays.safe_norm(x) / reduce(maximum, self.norms)

    def dual_residual(self, x: Array, subgradients: Sequence[Array]) -> Scalar:
        """About the distance from Kx to where these are subgradients."""
        moves = []
        for term, dual in zip(self.terms, subgradients, strict=True):
            image = term.apply(x)
            step = positive_or(arrays.norm(image), 1.0) / positive_or(arrays.norm(dual), 1.0)
            moves.append(image - term.prox(image + step * dual, step))
        return arrays.norm(self.xp.concat(moves))

    def subgradients(self, y: Array) -> tuple[Array, ...]:
        """From the dual variable, a flat subgradient of each hᵢ, in the caller's units."""
        parts = self._parts(y)
        return tuple(
            term.subgradient_from(part if surely(c == 1) else c * part) for term, c, part in parts
        )

    def dual_from(self, subgradients: Sequence[Array]) -> Array:
        """The inverse of `subgradients`."""
        triples = zip(self.terms, self._weights, subgradients, strict=True)
        return self.xp.concat([term.dual_from(u) / c for term, c, u in triples])

    def unpack(self, subgradients: Sequence[Array]) -> Any:
        """As the caller knows them."""
        pairs = zip(self.terms, subgradients, strict=True)
        duals = [trees.closed(term.space.unpack(u)) for term, u in pairs]
        return duals if self.is_list else duals[0]
