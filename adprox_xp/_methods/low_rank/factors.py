"""The smooth problem in the factors of x = U·Vᵀ, where ‖x‖₊ is the least ½(‖U‖² + ‖V‖²)."""

from __future__ import annotations

import operator
from typing import Any

from ..._backend import arrays
from ..._backend.arrays import Array
from ..._backend.fusion import fused
from ..._backend.primitives.subspaces import Triplets, decomposed
from ..._inputs.space import ArraySpace
from ..._problem import Problem
from ..._problem.terms import Counts
from ...losses._base import Loss
from .completion import Completion


def stacked(x: Triplets) -> Array:
    """U above V, of equal norms."""
    return arrays.namespace(x.values).concat([x.left, x.right]) * x.values**0.5


class Factored(Loss):
    """As a function of y = [U; V]/scale, whose Hessian has a unit diagonal at `base`."""

    def __init__(self, completion: Completion, base: Array) -> None:
        self.completion, self.xp = completion, completion.xp
        self.rows, weights = completion.f.target.shape[0], completion.data.weights
        left, right = self._split(base * base)
        curvatures = self.xp.concat([weights @ right, weights.T @ left]) + completion.strength
        self.scale = curvatures**-0.5
        self.space = ArraySpace(base)
        self.start = self.space.pack(base / self.scale)

    def problem(self) -> Problem:
        return Problem(self, None, self.space, self.start, Counts())

    def _split(self, both: Array) -> tuple[Array, Array]:
        return both[: self.rows, :], both[self.rows :, :]

    def _evaluate(self, y: Array, value: bool, grad: bool) -> tuple[Any, Any]:
        both = fused(operator.mul, y)(self.scale, y)
        left, right = self._split(both)
        misfit, slopes = self.completion.misfit(left, right)
        pulls = (slopes @ right, (left.T @ slopes).T) if grad else None
        return fused(self._with_norms, y)(self.scale, both, misfit, pulls)

    def _with_norms(self, scale: Array, both: Array, misfit: Any, pulls: Any) -> tuple[Any, Any]:
        strength = self.completion.strength
        total = misfit + 0.5 * strength * arrays.inner(both, both)
        return total, pulls and scale * (self.xp.concat(pulls) + strength * both)

    def triplets(self, y: Array) -> Triplets:
        qr = self.xp.linalg.qr
        (left, upper), (right, lower) = map(qr, self._split(self.scale * self.space.unpack(y)))
        core = decomposed(upper @ lower.T)
        return Triplets(left @ core.left, core.values, right @ core.right)
