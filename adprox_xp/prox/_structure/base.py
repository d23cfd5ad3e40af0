"""The interface, whose defaults declare nothing."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..._backend import arrays
from ..._backend.arrays import Array, Scalar
from ..._backend.primitives import indexing
from ..._backend.reductions import WHOLE
from .._base import Penalty, Stretched, scales_for
from .._blocks import leading


class PenaltyStructure:
    """By default g is used as it is, or with one scale for all of w."""

    selects = False  # g is a sum over rows, or groups of them, and favours 0
    rescales = False  # whether `rescaled` is worth using
    is_entrywise = False  # whether `shrink` holds g, entry by entry
    is_zero = False
    has_residual = False
    has_bend = False  # whether the `penalty` has one, for Newton's steps
    shrink: Any = None
    relief: Any = None  # a smooth function to take off the `penalty`, which f takes over
    unpenalized: Array = None  # after `least_weight`: the rows that it leaves out, if any

    def __init__(self, penalty: Penalty, like: Array) -> None:
        self.penalty, self.like, self.xp = penalty, like, arrays.namespace(like)
        self.over = penalty._over

    def value(self, w: Array) -> Any:
        return self.penalty._value_at_prox(w)

    def penalty_for(self, x: Array, intercept: bool) -> Penalty | None:
        """The bound g for all of x, whose last row may be an intercept; None if that is 0."""
        return leading(_AsBound(self.penalty), x)._bound(x) if intercept else self.penalty

    def restricted(self, index: Array) -> PenaltyStructure:
        """On these rows alone, with the others at 0, if it `selects`."""
        raise NotImplementedError

    def rescaled(self, curvatures: Array) -> tuple[Array, PenaltyStructure]:
        """A scale for each row, near curvatures^(−1/2), and the structure of y ↦ g(scale·y)."""
        scale = scales_for(None, curvatures)
        structure = PenaltyStructure(Stretched(self.penalty, None, scale), self.like)
        return self.xp.zeros_like(curvatures) + scale, structure

    def tempered(self, curvatures: Array, share: float) -> Array:
        """The curvatures to scale by, if f is curved along only this share of the directions."""
        return curvatures

    def scores(self, w: Array, grad: Array, step: float, counts: Any) -> Array:
        """For each row, if it `selects`: ∞ off 0, and otherwise positive if it should leave 0."""
        raise NotImplementedError

    def closure(self, index: Array) -> Array:
        """These rows and all that share a group with them."""
        return index

    def residual(self, w: Array, grad: Array, counts: Any) -> Array:
        """A subgradient of f + g, if `has_residual`."""
        raise NotImplementedError

    def least_weight(self) -> Scalar:
        """The weakest pull towards 0, which is positive if `fenchel_gap` is of use."""
        return 0.0

    def fenchel_gap(self, w: Array, grad: Array) -> tuple[Any, Any]:
        """The largest s ≤ 1 with g*(−s·grad) finite, and g(w) + g*(−s·grad) + s·⟨w, grad⟩."""
        raise NotImplementedError

    def _set_apart(self, is_weak: Array) -> bool:
        """Note these rows as `unpenalized`, if they are known, and are not all."""
        if arrays.known(is_weak) is None or self.over is not WHOLE or arrays.holds(is_weak):
            return False
        self.unpenalized = arrays.uploaded(np.flatnonzero(arrays.to_host(is_weak)), is_weak)
        return True

    def _ratios(self, pull: Array, weights: Any) -> Array:
        ratios = pull / weights
        return ratios if self.unpenalized is None else self.xp.where(pull == 0, pull, ratios)

    def _feasible_share(self, ratios: Array) -> Array:
        """The largest s ≤ 1 for which s·ratios ≤ 1."""
        most = self.over.largest(ratios)
        return self.xp.asarray(1 / self.xp.maximum(most, self.xp.ones_like(most)))

    def _by_rows(self, scores: Array) -> Array:
        rows = self.xp.reshape(scores, (scores.shape[0], -1))
        return scores if scores.ndim == 1 else self.xp.max(rows, axis=1)

    def _like_rows(self, scale: Array) -> Array:
        return self.xp.reshape(scale, (-1,) + (1,) * (self.like.ndim - 1))

    def _rows_of(self, parameter: Any, index: Array) -> Any:
        if not arrays.is_array(parameter):
            return parameter
        return indexing.take_rows(self.xp.broadcast_to(parameter, self.like.shape), index)


class _AsBound(Penalty):
    """A bound penalty, which must not be bound again."""

    def __init__(self, g: Penalty) -> None:
        self.g, self._over, self.convex = g, g._over, g.convex

    def _bound(self, x: Any) -> Any:
        return self.g
