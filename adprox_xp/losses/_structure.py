"""What `auto` can use of a loss: its columns, its curvature and its dual."""

from __future__ import annotations

import copy
import math
from typing import Any

from .. import _checks, _maps
from .._backend import arrays, indexing
from .._backend.arrays import Array, clamp
from .._backend.matrices import Costs, Dense
from ..prox._structure import PenaltyStructure
from ._base import Loss
from ._blockwise import Blockwise
from ._function import Function
from ._linear import LinearModel
from ._matrix import Quadratic
from ._regularizers import Ridge
from ._sum import Leading, Sum

FLOOR = 0.05  # of the mean curvature, added to each row's for scaling
FEW_COLUMNS = 32  # whose Gram matrix costs little more than its diagonal


class LossStructure:
    restricts = False
    is_quadratic = False
    is_convex = True
    ridge: Any = None  # the strength of a ridge that `loss` leaves out, for g to take over

    def __init__(self, loss: Any) -> None:
        self.loss = loss

    def helps_with(self, g: PenaltyStructure) -> bool:
        return g.rescales or self.is_quadratic or (self.restricts and g.selects)

    def predictions(self, x: Array) -> Array:
        """The part of the work at x that a restriction of f can do for the whole; or None."""
        return None

    def evaluate(self, x: Array, z: Array) -> tuple[Any, Array, Array]:
        """The value, the gradient and the predictions, which are given unless z is None."""
        value, grad = self.loss._evaluate(x, True, True)
        return value, grad, None

    def restricted(self, index: Array) -> LossStructure:
        """As a function of these rows of x, and of the intercept; the others are 0."""
        raise NotImplementedError

    def balanced(self, x: Array, free: bool) -> tuple[LossStructure, Array | None, Array | None]:
        """This loss with centred columns, its curvature along each row of x, and the means.

        `free` says that there is no g to choose among the minimizers.
        """
        return self, None, None

    def costs(self) -> Costs | None:
        """None if there is no `hessian`."""
        return None

    def hessian(self, x: Array) -> Array:
        raise NotImplementedError

    def has_gap(self, g: PenaltyStructure) -> bool:
        return False

    def gap(self, x: Array, grad: Array, z: Array, g: PenaltyStructure, counts: Any) -> Any:
        raise NotImplementedError

    def size(self) -> float:
        """The scale of f's terms, against which an objective may be lost in rounding."""
        return 0.0


def usable(curvatures: Array) -> Array:
    """With the largest in place of any that is 0, as for an empty column, or not finite."""
    xp = arrays.namespace(curvatures)
    good = (curvatures > xp.finfo(curvatures.dtype).smallest_normal) & (curvatures < math.inf)
    largest = xp.max(xp.where(good, curvatures, 0.0))
    return xp.where(good, curvatures, xp.where(largest > 0, largest, 1.0))


class Model(LossStructure):
    """A bound `LinearModel`. Each `_sum_…` is a sum over rows, which `BlockModel` shares out."""

    def __init__(self, loss: Any) -> None:
        super().__init__(loss)
        self.xp = loss.xp
        self.model, self.matrix = model, _ = self._parts()
        self._is_real = not any(map(arrays.is_complex, (model.target, model._data())))
        self.restricts = self.matrix is not None and self._is_real
        by_rows = model.weights is None or arrays.size(model.weights) == model.target.shape[0]
        self.is_quadratic = self.restricts and model._is_quadratic and by_rows
        self._balanced: Any = None
        self._hessian: Array = None

    def _parts(self) -> tuple[LinearModel, Any]:
        """The model, which tells what kind it is, and its matrix."""
        return self.loss, self.loss._map.matrix

    def helps_with(self, g: PenaltyStructure) -> bool:
        return (self.restricts and super().helps_with(g)) or self.has_gap(g)

    def predictions(self, x: Array) -> Array:
        return self.loss._predict(self.xp.astype(x, self.loss._dtype, copy=False))

    def evaluate(self, x: Array, z: Array) -> tuple[Any, Array, Array]:
        loss, xp = self.loss, self.xp
        if z is None and arrays.is_host(x) and not x.any():
            z = xp.zeros(loss.target.shape, dtype=loss._dtype)
        if z is None and (loss._kernels is not None or x.dtype != loss._dtype):
            return super().evaluate(x, z)
        z = self.predictions(x) if z is None else z
        value, slopes = loss._outer(z, True, True)
        value, grad = xp.asarray(value), loss._pull_back(slopes)
        return xp.astype(value, x.dtype, copy=False), xp.astype(grad, x.dtype, copy=False), z

    def restricted(self, index: Array) -> Model:
        return type(self)(self.loss._with(self.matrix.columns(index), None))

    def _row_weights(self, x: Array, floor: float) -> Array | None:
        """wᵢ·ℓ″(zᵢ), averaged over the outputs; None for all ones."""
        loss, xp = self.loss, self.xp
        weights = loss.weights
        if not loss._is_quadratic:
            bends = loss._curvatures(self.predictions(x))
            weights = loss._weighted(bends + floor * xp.mean(bends) if floor else bends)
            weights = xp.where(xp.isfinite(weights), weights, 0.0)
        return weights if weights is None or weights.ndim == 1 else xp.mean(weights, axis=1)

    def balanced(self, x: Array, free: bool) -> tuple[LossStructure, Array | None, Array | None]:
        # Scaling would change which minimizer an underdetermined problem ends at.
        if not self.restricts or (free and self.matrix.shape[1] > self.matrix.shape[0]):
            return self, None, None
        if self.is_quadratic and not self.loss.intercept and self.matrix.shape[1] <= FEW_COLUMNS:
            hessian = self.hessian(x) if self.matrix.costs().hessian < math.inf else None
            if hessian is not None:
                return self, usable(self.xp.linalg.diagonal(hessian)), None
        if self._balanced is None or not self.is_quadratic:
            xp, loss = self.xp, self.loss
            curvatures, means, total = self._spreads(x)
            centred = None  # for `self`, to which a reference would keep the columns alive
            if loss.intercept:
                curvatures = xp.concat([curvatures, xp.ones_like(means[:1]) * total])
                means = xp.astype(means, x.dtype)
                centred = type(self)(loss._with(self.matrix, means))
            self._balanced = centred, usable(xp.astype(curvatures, x.dtype)), means
        return self._balanced[0] or self, self._balanced[1], self._balanced[2]

    def _spreads(self, x: Array) -> tuple[Array, Array, Any]:
        """`Matrix.spreads` under the rows' curvatures, and the sum of those."""
        xp, weights = self.xp, self._row_weights(x, FLOOR)
        if weights is not None:  # far from the data, ℓ″ may be 0 everywhere
            weights = xp.where(xp.any(weights > 0), weights, xp.ones_like(weights))
        return *self.matrix.spreads(weights, self.loss.intercept), self._total(weights)

    def _total(self, weights: Array | None) -> Any:
        return float(self.matrix.shape[0]) if weights is None else self.xp.sum(weights)

    def costs(self) -> Costs | None:
        loss = self.model
        if not self.restricts or not (self.is_quadratic or loss._link is not None):
            return None
        gradient, hessian, entries = self.matrix.costs()
        per_row = self.matrix.shape[0] * (2e-9 if loss._is_quadratic else 1.5e-8)
        return Costs(gradient + per_row, hessian + per_row, entries)

    def hessian(self, x: Array) -> Array:
        if self._hessian is not None:
            return self._hessian
        hessian = self._sum_hessian(x)
        self._hessian = hessian if self.is_quadratic else None
        return hessian

    def _sum_hessian(self, x: Array) -> Array:
        xp, weights, means = self.xp, self._row_weights(x, 0.0), self.loss._means
        hessian, sums = self.matrix.gram(weights, means, self.loss.intercept)
        if self.loss.intercept:
            edge = xp.concat([sums, xp.ones_like(sums[:1]) * self._total(weights)])
            hessian = xp.concat([xp.concat([hessian, sums[None, :]]), edge[:, None]], axis=1)
        return xp.astype(hessian, x.dtype, copy=False)

    def has_gap(self, g: PenaltyStructure) -> bool:
        if not (self._is_real and self.model._has_dual and (weight := g.least_weight()) > 0):
            return False
        # Below the gradient's rounding errors, no dual point can be made feasible.
        xp = self.xp
        return weight > 1e-6 or weight > 1e-13 * float(xp.max(xp.abs(self._sum_slope_at_zero())))

    def _sum_slope_at_zero(self) -> Array:
        loss = self.loss
        return loss._map.adjoint(loss._outer(self.xp.zeros_like(loss.target), False, True)[1])

    def gap(self, x: Array, grad: Array, z: Array, g: PenaltyStructure, counts: Any) -> Any:
        """At the dual point s·w·ℓ′(z), as a sum of Fenchel-Young terms that cannot be negative."""
        z = self.predictions(x) if z is None else z
        w, masses = x, None
        if self.loss.intercept:
            w, masses = x[:-1, ...], self._sum_masses(x, z)
            grad = self._sum_dual_gradient(x, z, masses)
            counts.njev += 1
        s, penalty_part = g.fenchel_gap(w, grad)
        return self._sum_gaps(x, z, masses, s) + penalty_part

    def _sum_masses(self, x: Array, z: Array) -> tuple[Array, Array]:
        """Of the positive slopes, and of the negative ones."""
        loss, xp = self.loss, self.xp
        weighted = xp.reshape(loss._weighted(loss._slopes(z)), (-1, *x.shape[1:]))
        up = xp.sum(clamp(weighted, 0.0, None), axis=0)
        return up, -xp.sum(clamp(weighted, None, 0.0), axis=0)

    def _dual(self, z: Array, masses: Any) -> Array:
        xp, slopes = self.xp, self.loss._slopes(z)
        if masses is None:
            return slopes
        # The dual point must sum to 0. Shrinking its heavier sign keeps it in ℓ*'s domain.
        share = xp.minimum(*masses) / xp.where(slopes > 0, *masses)
        return slopes * xp.where(share > 0, share, 0.0)

    def _sum_dual_gradient(self, x: Array, z: Array, masses: Any) -> Array:
        loss = self.loss
        return self.xp.astype(loss._map.adjoint(loss._weighted(self._dual(z, masses))), x.dtype)

    def _sum_gaps(self, x: Array, z: Array, masses: Any, s: Array) -> Array:
        loss, xp = self.loss, self.xp
        terms = loss._fenchel_gaps(z, xp.astype(s, z.dtype) * self._dual(z, masses))
        return xp.astype(xp.sum(loss._weighted(terms)), x.dtype)

    def size(self) -> float:
        return float(self.loss._outer(self.xp.zeros_like(self.loss.target), True, False)[0])


class BlockModel(Model):
    """A `Blockwise` loss. Each sum is one round of tasks, and predictions stay inside those."""

    def _parts(self) -> tuple[LinearModel, Any]:
        return self.loss.model, self.loss.rows

    def predictions(self, x: Array) -> Array:
        return None

    def evaluate(self, x: Array, z: Array) -> tuple[Any, Array, Array]:
        return LossStructure.evaluate(self, x, z)

    def _spreads(self, x: Array) -> tuple[Array, Array, Any]:
        for even in (False, True):  # far from the data, ℓ″ may be 0 everywhere
            spreads, means, total = self.loss.over_blocks(_moments, x, even, merge=_pooled)
            if total > 0:
                break
        if means is not None:  # a constant column gets its sum of squares
            squares, eps = total * means * means, self.xp.finfo(means.dtype).eps
            spreads = self.xp.where(spreads <= (100 * eps) ** 2 * squares, squares, spreads)
        return spreads, means, total

    def _sum_hessian(self, x: Array) -> Array:
        return self.loss.over_blocks(_hessian, x)

    def _sum_slope_at_zero(self) -> Array:
        return self.loss.over_blocks(_constant, self.loss.zeros(), Model._sum_slope_at_zero)

    def _sum_masses(self, x: Array, z: Array) -> tuple[Array, Array]:
        return self.loss.over_blocks(_predicted, x, Model._sum_masses)

    def _sum_dual_gradient(self, x: Array, z: Array, masses: Any) -> Array:
        return self.loss.over_blocks(_predicted, x, Model._sum_dual_gradient, masses)

    def _sum_gaps(self, x: Array, z: Array, masses: Any, s: Array) -> Array:
        return self.loss.over_blocks(_predicted, x, Model._sum_gaps, masses, s)

    def size(self) -> float:
        return self.loss.over_blocks(_constant, self.loss.zeros(), Model.size)


# What a task does with the bound model of its block.


def _hessian(loss: LinearModel, x: Array) -> Array:
    return Model(loss).hessian(x)


def _constant(loss: LinearModel, x: Array, method: Any) -> Any:
    return method(Model(loss))


def _predicted(loss: LinearModel, x: Array, method: Any, *arguments: Any) -> Any:
    model = Model(loss)
    return method(model, x, model.predictions(x), *arguments)


def _moments(loss: LinearModel, x: Array, even: bool) -> tuple[Any, Any, float]:
    """As `Model._spreads`, but a constant column has none: other blocks may hold other values."""
    model, xp = Model(loss), loss.xp
    weights = None if even else model._row_weights(x, FLOOR)
    total = float(model._total(weights))
    if not total > 0:
        return None, None, 0.0
    squares = model.matrix.spreads(weights, False)[0]
    if not loss.intercept:
        return squares, None, total
    spreads, means = model.matrix.spreads(weights, True)
    replaced = (spreads > 0.5 * squares) & (total * means * means > 0.9 * squares)
    return xp.where(replaced, 0.0, spreads), means, total


def _pooled(a: Any, b: Any) -> tuple[Any, Any, float]:
    """The `_moments` of two sets of rows together."""
    if not (a[2] and b[2]):
        return a if a[2] else b
    spreads, total = a[0] + b[0], a[2] + b[2]
    if a[1] is None:
        return spreads, None, total
    shift, share = b[1] - a[1], b[2] / total
    return spreads + (a[2] * share) * shift * shift, a[1] + share * shift, total


class QuadraticForm(LossStructure):
    """A dense, symmetric `Quadratic`."""

    restricts, is_convex = True, False
    loss: Quadratic

    def restricted(self, index: Array) -> QuadraticForm:
        loss, xp = copy.copy(self.loss), self.loss.xp
        Q = xp.take(indexing.take_rows(loss._map.matrix.raw, index), index, axis=1)
        matrix = Dense(Q).prepared(Q.dtype)
        loss.c = indexing.take_rows(xp.broadcast_to(loss.c, loss._map.out_shape), index)
        loss._map = _maps.BoundMap(matrix.apply, matrix.adjoint, tuple(loss.c.shape), matrix)
        return QuadraticForm(loss)

    def balanced(self, x: Array, free: bool) -> tuple[LossStructure, Array | None, Array | None]:
        return self, usable(self.loss.xp.linalg.diagonal(self.hessian(x))), None

    def costs(self) -> Costs:
        entries = math.prod(self.loss._map.matrix.shape)
        return Costs(5e-10 * entries, 2e-9 * entries, entries)

    def hessian(self, x: Array) -> Array:
        return self.loss._map.matrix.raw


class Declared(LossStructure):
    """A user's loss with any of `restrict`, `curvatures`, `hessian` and `duality_gap`."""

    is_convex = False

    def __init__(self, loss: Function, x_like: Array) -> None:
        super().__init__(loss)
        self.f, self.like = loss.f, x_like
        self.restricts = hasattr(self.f, "restrict")
        self.is_quadratic = hasattr(self.f, "hessian") and getattr(self.f, "is_quadratic", False)

    def helps_with(self, g: PenaltyStructure) -> bool:
        return super().helps_with(g) or self.has_gap(g)

    def restricted(self, index: Array) -> Declared:
        like = indexing.take_rows(self.like, index)
        part = self.f.restrict(arrays.copy(index))
        return Declared(Function(part)._bound(like), like)

    def _asked(self, name: str, x: Array, shape: tuple[int, ...]) -> Array:
        answer = _checks.placed(name, _checks.as_floating(name, getattr(self.f, name)(x), x), x)
        if tuple(answer.shape) != shape:
            raise ValueError(f"f.{name} has shape {tuple(answer.shape)}; return the shape {shape}.")
        return arrays.copy(answer)

    def balanced(self, x: Array, free: bool) -> tuple[LossStructure, Array | None, Array | None]:
        if not hasattr(self.f, "curvatures"):
            return self, None, None
        return self, usable(self._asked("curvatures", x, x.shape[:1])), None

    def costs(self) -> Costs | None:
        # Whoever offers a Hessian means it to be used while it is small.
        size = self.like.shape[0]
        return Costs(1e-8 * size**2, 1e-8 * size**2, 0) if hasattr(self.f, "hessian") else None

    def hessian(self, x: Array) -> Array:
        return self._asked("hessian", x, (x.shape[0],) * 2)

    def has_gap(self, g: PenaltyStructure) -> bool:
        return hasattr(self.f, "duality_gap")

    def gap(self, x: Array, grad: Array, z: Array, g: PenaltyStructure, counts: Any) -> Any:
        return _checks.as_scalar("f.duality_gap", self.f.duality_gap(x), x)


PROTOCOL = ("restrict", "curvatures", "hessian", "duality_gap")


def loss_structure(f: Loss) -> LossStructure | None:
    """For a bound f of one real array."""
    if isinstance(f, Sum):
        return _of_sum(f)
    if isinstance(f, LinearModel):
        return Model(f)
    if isinstance(f, Blockwise):
        return BlockModel(f)
    if isinstance(f, Quadratic) and isinstance(f._map.matrix, Dense) and f._symmetric:
        return QuadraticForm(f)
    if isinstance(f, Function) and not f.intercept and any(hasattr(f.f, n) for n in PROTOCOL):
        return Declared(f, f._like)
    return None


def _of_sum(f: Sum) -> LossStructure | None:
    """A multiple of one model, plus any ridges."""
    ridge, others = None, []
    for term, factor in zip(f.terms, f.factors, strict=True):
        core = term.f if isinstance(term, Leading) else term
        if isinstance(core, Ridge):
            ridge = factor * core.strength + (0.0 if ridge is None else ridge)
        else:
            others.append((term, factor))
    if len(others) != 1:
        return None
    model, factor = others[0]
    if not (isinstance(model, (LinearModel, Blockwise)) and model._is_sum_of_rows and factor > 0):
        return None
    structure = (BlockModel if isinstance(model, Blockwise) else Model)(model._times(factor))
    structure.ridge = ridge
    return structure
