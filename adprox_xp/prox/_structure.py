"""What `auto` can use of a penalty, on the rows w of x that are not an intercept."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from .._backend import arrays, indexing
from .._backend.arrays import Array, Scalar, clamp
from .._backend.segments import Segments, Slices
from .._backend.vectors import Shrink
from ._base import Penalty
from ._blocks import leading
from ._calculus import unscaled
from ._function import Function, as_penalty
from ._groups import GroupL1, SparseGroup
from ._moduli import kept_share, scaled, soft_threshold
from ._norms import L2, L21


class PenaltyStructure:
    """By default g is used as it is, or with one scale for all of w."""

    selects = False  # g is a sum over rows, or groups of them, and favours 0
    rescales = False
    is_entrywise = False
    is_zero = False
    has_residual = False
    shrink: Any = None

    def __init__(self, penalty: Penalty, like: Array) -> None:
        self.penalty, self.like, self.xp = penalty, like, arrays.namespace(like)

    def value(self, w: Array) -> Any:
        return self.penalty._value_at_prox(w)

    def penalty_for(self, x: Array, intercept: bool) -> Penalty | None:
        return leading(_AsBound(self.penalty), x)._bound(x) if intercept else self.penalty

    def restricted(self, index: Array) -> PenaltyStructure:
        raise NotImplementedError

    def rescaled(self, curvatures: Array) -> tuple[Array, PenaltyStructure]:
        """A scale for each row, near curvatures^(−1/2), and the structure of y ↦ g(scale·y)."""
        xp = self.xp
        scale = 2.0 ** xp.round(-0.5 * xp.log2(xp.mean(curvatures)))
        structure = PenaltyStructure(_Stretched(self.penalty, float(scale)), self.like)
        return xp.zeros_like(curvatures) + scale, structure

    def scores(self, w: Array, grad: Array, step: float, counts: Any) -> Array:
        raise NotImplementedError

    def closure(self, index: Array) -> Array:
        """These rows and all that share a group with them."""
        return index

    def residual(self, w: Array, grad: Array, counts: Any) -> Array:
        """A subgradient of f + g, if `has_residual`."""
        raise NotImplementedError

    def least_weight(self) -> float:
        """The weakest pull towards 0, which is positive if `fenchel_gap` is of use."""
        return 0.0

    def fenchel_gap(self, w: Array, grad: Array) -> tuple[Any, Any]:
        """The largest s ≤ 1 with g*(−s·grad) finite, and g(w) + g*(−s·grad) + s·⟨w, grad⟩."""
        raise NotImplementedError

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
        self.g = g

    def _bound(self, x: Any) -> Any:
        return self.g


class _Stretched(Penalty):
    """y ↦ g(scale·y), for one number."""

    def __init__(self, g: Penalty, scale: float) -> None:
        self.g, self.scale = g, scale

    def _prox(self, v: Array, step: Scalar) -> Array:
        return self.g._prox(self.scale * v, step * self.scale**2) / self.scale

    def _value(self, x: Array) -> Array:
        return self.g._value_at_prox(self.scale * x)


class _Shrunk(Penalty):
    def __init__(self, shrink: Shrink, xp: Any) -> None:
        self.shrink, self.xp = shrink, xp
        # ∞·0 would be NaN.
        self._l1 = (
            xp.where(shrink.l1 < math.inf, shrink.l1, 0.0) if arrays.is_array(shrink.l1) else None
        )

    def _prox(self, v: Array, step: Scalar) -> Array:
        return self.shrink.prox(v, step)

    def _value(self, x: Array) -> Any:
        """At a point within the bounds."""
        l1, l2, _, _ = self.shrink
        if self._l1 is not None and self._l1.shape == x.shape:
            total = arrays.inner(self._l1, abs(x))
        else:
            total = 0.0 if is_zero(l1) else self._weighted_sum(l1, abs(x))
        return total if is_zero(l2) else total + 0.5 * self._weighted_sum(l2, x * x)

    def _as_shrink(self) -> Shrink:
        return self.shrink


def is_zero(parameter: Any) -> bool:
    return type(parameter) is float and parameter == 0


class Entrywise(PenaltyStructure):
    """L1, elastic net, bounds, and their sums."""

    rescales = is_entrywise = has_residual = True

    def __init__(self, shrink: Shrink, like: Array, is_cone: bool | None = None) -> None:
        super().__init__(_Shrunk(shrink, arrays.namespace(like)), like)
        self.shrink = l1, l2, lower, upper = shrink
        self.is_zero = is_zero(l1) and is_zero(l2) and not shrink.is_bounded
        self._is_cone = is_cone
        if is_cone is None:
            self._is_cone = arrays.holds((lower == 0) | (lower == -math.inf)) and arrays.holds(
                (upper == 0) | (upper == math.inf)
            )
            kinked = not all(arrays.holds(flag) for flag in (l1 == 0, lower != 0, upper != 0))
            self.selects = kinked and arrays.holds(lower <= 0) and arrays.holds(upper >= 0)

    def penalty_for(self, x: Array, intercept: bool) -> Penalty | None:
        if self.is_zero or not intercept:
            return None if self.is_zero else self.penalty
        xp, blank = self.xp, self.xp.zeros_like(x)

        def padded(parameter: Any, neutral: float) -> Any:
            if type(parameter) is float and parameter == neutral:
                return neutral
            return xp.concat([blank[:-1, ...] + parameter, blank[-1:, ...] + neutral])

        return _Shrunk(Shrink(*map(padded, self.shrink, Shrink())), xp)

    def restricted(self, index: Array) -> Entrywise:
        shrink = Shrink(*(self._rows_of(p, index) for p in self.shrink))
        return Entrywise(shrink, indexing.take_rows(self.like, index), self._is_cone)

    def rescaled(self, curvatures: Array) -> tuple[Array, Entrywise]:
        xp, (l1, l2, lower, upper) = self.xp, self.shrink
        if not is_zero(l2):
            extra = self._by_rows(xp.zeros_like(self.like) + l2)
            curvatures = curvatures + xp.where(extra < math.inf, extra, xp.zeros_like(extra))
        scale = curvatures**-0.5
        if not self._is_cone:  # a power of two keeps the bounds exact
            scale = 2.0 ** xp.round(xp.log2(scale))
        by = self._like_rows(scale)
        if not self._is_cone:
            lower, upper = lower / by, upper / by
        l1, l2 = l1 if is_zero(l1) else l1 * by, l2 if is_zero(l2) else l2 * by * by
        return scale, Entrywise(Shrink(l1, l2, lower, upper), self.like, self._is_cone)

    def _pull(self, grad: Array) -> Array:
        """How hard the gradient pulls an entry from 0, in a direction that the bounds allow."""
        xp, (_, _, lower, upper) = self.xp, self.shrink
        if not self.shrink.is_bounded:
            return xp.abs(grad)
        zero, never = xp.zeros_like(grad), xp.full_like(grad, -math.inf)
        down, up = xp.where(zero > lower, grad, never), xp.where(zero < upper, -grad, never)
        return xp.maximum(down, up)

    def scores(self, w: Array, grad: Array, step: float, counts: Any) -> Array:
        return self._by_rows(self.xp.where(w == 0, self._pull(grad) - self.shrink.l1, math.inf))

    def residual(self, w: Array, grad: Array, counts: Any) -> Array:
        return self.shrink.least_subgradient(w, grad)

    def least_weight(self) -> float:
        l1, l2, _, _ = self.shrink
        if not self._is_cone:
            return 0.0
        if type(l1) is float and type(l2) is float:
            return math.inf if l2 else l1
        zero = self.xp.zeros_like(self.like)
        return float(self.xp.min(self.xp.where(zero + l2 > 0, math.inf, zero + l1)))

    def fenchel_gap(self, w: Array, grad: Array) -> tuple[Any, Any]:
        xp, (l1, l2, _, _) = self.xp, self.shrink
        pull = clamp(self._pull(grad), 0.0, None)
        if is_zero(l2):
            s, conjugate = 1 / clamp(xp.max(pull / l1, keepdims=True), 1.0, None), 0.0
        else:
            curved = xp.zeros_like(w) + l2 > 0
            s = 1 / clamp(xp.max(xp.where(curved, 0.0, pull / l1), keepdims=True), 1.0, None)
            excess = clamp(s * pull - l1, 0.0, None)
            conjugate = 0.5 * xp.sum(xp.where(curved, excess * (excess / l2), 0.0))
        s = xp.reshape(s, ())
        return s, self.value(w) + conjugate + s * arrays.inner(w, grad)


class _GroupNorms(Penalty):
    def __init__(self, groups: Any, strength: Any, l1: Any, xp: Any) -> None:
        self.groups, self.strength, self.l1, self.xp = groups, strength, l1, xp

    def thinned(self, v: Array, step: Scalar) -> Array:
        return v if is_zero(self.l1) else soft_threshold(v, step * self.l1)

    def _prox(self, v: Array, step: Scalar) -> Array:
        v = self.thinned(v, step)
        return scaled(v, self.groups.spread(kept_share(self.groups.norms(v), step * self.strength)))

    def _value(self, x: Array) -> Array:
        total = self._weighted_sum(self.strength, self.groups.norms(x))
        return total if is_zero(self.l1) else total + self._weighted_sum(self.l1, self.xp.abs(x))


class Grouped(PenaltyStructure):
    """Norms of groups of entries of a vector, by `labels`; or else of the rows of a matrix."""

    selects = rescales = has_residual = True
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

    def least_weight(self) -> float:
        return (
            float(self.xp.min(self.strength)) if arrays.is_array(self.strength) else self.strength
        )

    def fenchel_gap(self, w: Array, grad: Array) -> tuple[Any, Any]:
        most = self.xp.max(self._pull(grad) / self.strength, keepdims=True)
        s = self.xp.reshape(1 / clamp(most, 1.0, None), ())
        return s, self.value(w) + s * arrays.inner(w, grad)


class Declared(PenaltyStructure):
    """A user's penalty with `restrict(index)`, `rescale(scale)` or both."""

    has_residual = True

    def __init__(self, g: Any, like: Array) -> None:
        super().__init__(as_penalty("g", g)._bound(like), like)
        self.g, self.selects, self.rescales = g, hasattr(g, "restrict"), hasattr(g, "rescale")

    def restricted(self, index: Array) -> Declared:
        return Declared(self.g.restrict(arrays.copy(index)), indexing.take_rows(self.like, index))

    def rescaled(self, curvatures: Array) -> tuple[Array, Declared]:
        scale = 2.0 ** self.xp.round(-0.5 * self.xp.log2(curvatures))  # exact, for a set's sake
        return scale, Declared(self.g.rescale(arrays.copy(self._like_rows(scale))), self.like)

    def scores(self, w: Array, grad: Array, step: float, counts: Any) -> Array:
        counts.nprox += 1
        moved = self.xp.abs(self.penalty._prox(w - step * grad, step))
        return self._by_rows(self.xp.where(w == 0, moved, math.inf))

    def residual(self, w: Array, grad: Array, counts: Any) -> Array:
        """Over a short step, the prox-gradient residual is the least subgradient."""
        size, slope = arrays.read([arrays.safe_norm(w), arrays.safe_norm(grad)])
        step = 1e-3 * (size or 1.0) / (slope or 1.0)
        counts.nprox += 1
        return (w - self.penalty._prox(w - step * grad, step)) / step


def penalty_structure(g: Any, x: Array, intercept: bool, ridge: Any) -> PenaltyStructure | None:
    """For a bound g, with a `ridge` moved in from f; None if g cannot take that."""
    w = x[:-1, ...] if intercept else x
    g = g._parts[0] if intercept and g is not None else g
    shrink = Shrink() if g is None else g._as_shrink()
    if shrink is not None:
        return Entrywise(shrink if ridge is None else shrink._replace(l2=shrink.l2 + ridge), w)
    if ridge is not None:
        return None
    core, factor = unscaled(g)
    if type(core) in (GroupL1, SparseGroup) and w.ndim == 1:
        core_: Any = core
        l1 = factor * getattr(core, "l1", 0.0)
        return Grouped(core_._index, factor * core_.strength, l1, w, core_._groups)
    if type(core) in (L2, L21) and w.ndim == 2 and core.axis in (1, -1):  # type: ignore[attr-defined]
        return Grouped(None, factor * core.strength, 0.0, w)  # type: ignore[attr-defined]
    if (
        isinstance(g, Function)
        and g.convex
        and (hasattr(g.g, "restrict") or hasattr(g.g, "rescale"))
    ):
        return Declared(g.g, w)
    structure = PenaltyStructure(g, w)
    structure.rescales = intercept  # against which w can be on any scale
    return structure
