"""Sums of the norms of groups."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from ..._backend import arrays
from ..._backend.arrays import Array, Scalar
from ..._backend.primitives import indexing
from ..._backend.primitives.segments import Segments, Slices
from ..._backend.primitives.vectors import Shrink
from ..._backend.scalars import surely
from .._base import Penalty
from .._bends import Bend, chained, of_group_threshold, of_threshold
from .._moduli import is_zero, kept_share, shrink_groups, soft_threshold
from .base import PenaltyStructure


class _GroupNorms(Penalty):
    def __init__(self, groups: Any, strength: Any, l1: Any, xp: Any) -> None:
        self.groups, self.strength, self.l1, self.xp = groups, strength, l1, xp

    def thinned(self, v: Array, step: Scalar) -> Array:
        return v if is_zero(self.l1) else soft_threshold(v, step * self.l1)

    def _prox(self, v: Array, step: Scalar) -> Array:
        return shrink_groups(self.groups, self.thinned(v, step), step * self.strength)

    def _bend(self, v: Array, step: Scalar) -> Bend | None:
        bend = of_group_threshold(self.groups, self.thinned(v, step), step * self.strength)
        return bend if is_zero(self.l1) else chained(of_threshold(v, step * self.l1), bend)

    def _value(self, x: Array) -> Array:
        total = self._weighted_sum(self.strength, self.groups.norms(x))
        return total if is_zero(self.l1) else total + self._weighted_sum(self.l1, self.xp.abs(x))


class Grouped(PenaltyStructure):
    """Norms of groups of entries of a vector, by `labels`; or else of the rows of a matrix."""

    selects = rescales = has_residual = has_bend = True
    penalty: _GroupNorms

    def __init__(
        self, labels: Any, strength: Any, l1: Any, like: Array, groups: Any = None
    ) -> None:
        if groups is None:
            groups = Slices(1) if labels is None else Segments(labels, like)
        super().__init__(_GroupNorms(groups, strength, l1, arrays.namespace(like)), like)
        self.labels, self.groups, self.strength, self.l1 = labels, groups, strength, l1

    def closure(self, index: Array) -> Array:
        if self.labels is None:
            return index
        rows = np.flatnonzero(np.isin(self.labels, self.labels[arrays.to_host(index)]))
        return arrays.from_host(rows, index)

    def restricted(self, index: Array) -> Grouped:
        labels, chosen = None, index
        if self.labels is not None:
            chosen, labels = np.unique(self.labels[arrays.to_host(index)], return_inverse=True)
            chosen = arrays.from_host(chosen, index)
        strength = self.strength
        strength = indexing.take_rows(strength, chosen) if arrays.is_array(strength) else strength
        like = indexing.take_rows(self.like, index)
        return Grouped(labels, strength, self._rows_of(self.l1, index), like)

    def rescaled(self, curvatures: Array) -> tuple[Array, Grouped]:
        scale = each = self._like_rows(curvatures**-0.5)
        if self.labels is not None:  # a group must keep its shape
            each = (self.groups.sum(curvatures) / self.groups.sum(self.xp.ones_like(scale))) ** -0.5
            scale = self.groups.spread(each)
        l1 = self.l1 if is_zero(self.l1) else self.l1 * scale
        structure = Grouped(self.labels, self.strength * each, l1, self.like, self.groups)
        return arrays.flat(scale), structure

    def _pull(self, grad: Array) -> Array:
        return self.groups.norms(self.penalty.thinned(grad, 1.0))

    def scores(self, w: Array, grad: Array, step: float, counts: Any) -> Array:
        empty = self.groups.sum(self.xp.abs(w)) == 0
        scores = self.xp.where(empty, self._pull(grad) - self.strength, math.inf)
        return arrays.flat(self.groups.spread(scores))

    def residual(self, w: Array, grad: Array, counts: Any) -> Array:
        xp, groups = self.xp, self.groups
        norms = groups.norms(w)
        slope = grad + w * groups.spread(xp.where(norms > 0, self.strength / norms, 0.0))
        slope = Shrink(self.l1).least_subgradient(w, slope)
        share = xp.where(norms > 0, 1.0, kept_share(groups.norms(slope), self.strength))
        return slope * groups.spread(share)

    def least_weight(self) -> Scalar:
        xp, strength = self.xp, self.strength
        if not arrays.is_array(strength):
            return strength
        least = arrays.read([xp.min(strength)])[0]
        if not (surely(least == 0) and strength.ndim and is_zero(self.l1)):
            return least
        if not self._set_apart(arrays.flat(self.groups.spread(strength)) == 0):
            return least
        return arrays.read([xp.min(xp.where(strength == 0, math.inf, strength))])[0]

    def fenchel_gap(self, w: Array, grad: Array) -> tuple[Any, Any]:
        if self.unpenalized is not None:  # where the slope is 0 up to rounding
            grad = self.xp.where(self.groups.spread(self.strength) > 0, grad, 0 * grad)
        s = self._feasible_share(self._ratios(self._pull(grad), self.strength))
        return s, self.value(w) + s * self.over.inner(w, grad)
