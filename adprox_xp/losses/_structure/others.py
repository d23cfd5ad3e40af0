"""Quadratic forms, and users' own losses."""

from __future__ import annotations

import copy
import math
from typing import Any

from ..._backend import arrays
from ..._backend.arrays import Array
from ..._backend.costs import machine_for
from ..._backend.matrices import Costs, Dense
from ..._backend.primitives import indexing
from ..._inputs import checks, maps
from ...prox._structure import PenaltyStructure
from .._function import Function
from .._matrix import Quadratic
from .base import LossStructure, usable


class QuadraticForm(LossStructure):
    """A dense, symmetric `Quadratic`."""

    restricts, is_convex = True, False
    loss: Quadratic

    def restricted(self, index: Array) -> QuadraticForm:
        loss, xp = copy.copy(self.loss), self.loss.xp
        Q = xp.take(indexing.take_rows(loss._map.matrix.raw, index), index, axis=1)
        matrix = Dense(Q).prepared(loss._map.matrix.dtype)
        loss.c = indexing.take_rows(xp.broadcast_to(loss.c, loss._map.out_shape), index)
        loss._map = maps.BoundMap(matrix.apply, matrix.adjoint, tuple(loss.c.shape), matrix)
        return QuadraticForm(loss)

    def balanced(self, x: Array, free: bool) -> tuple[LossStructure, Array | None, Array | None]:
        return self, usable(self.loss.xp.astype(self.loss._map.matrix.diagonal(), x.dtype)), None

    def costs(self) -> Costs | None:
        if len(self.loss._map.out_shape) > 1:
            return None
        entries = math.prod(self.loss._map.matrix.shape)
        machine = machine_for(self.loss._map.matrix.raw)
        return Costs(machine.cached_entry * entries, machine.copied_entry * entries, entries)

    def hessian(self, x: Array) -> Array:
        matrix = self.loss._map.matrix
        return self.loss.xp.astype(matrix.raw, matrix.dtype, copy=False)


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
        answer = checks.placed(name, checks.as_floating(name, getattr(self.f, name)(x), x), x)
        if tuple(answer.shape) != shape:
            raise ValueError(f"f.{name} has shape {tuple(answer.shape)}; return the shape {shape}.")
        return arrays.copy(answer)

    def balanced(self, x: Array, free: bool) -> tuple[LossStructure, Array | None, Array | None]:
        if not hasattr(self.f, "curvatures"):
            return self, None, None
        return self, usable(self._asked("curvatures", x, x.shape[:1])), None

    def costs(self) -> Costs | None:
        # Whoever offers a Hessian means it to be used while it is small.
        either = machine_for(self.like).per_square * self.like.shape[0] ** 2
        is_known = hasattr(self.f, "hessian") and (self.like.ndim == 1 or self.is_quadratic)
        return Costs(either, either, 0) if is_known else None

    def hessian(self, x: Array) -> Array:
        return self._asked("hessian", x, (x.shape[0],) * 2)

    def has_gap(self, g: PenaltyStructure) -> bool:
        return hasattr(self.f, "duality_gap")

    def gap(self, x: Array, grad: Array, z: Array, g: PenaltyStructure, counts: Any) -> Any:
        return checks.as_scalar("f.duality_gap", self.f.duality_gap(x), x)
