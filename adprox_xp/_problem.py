"""f and g in any accepted form, as counted oracles on flat vectors."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

from . import _checks, _trees
from ._backend import arrays, pytrees
from ._backend.arrays import Array, Scalar
from ._backend.vectors import Shrink, vectors_for
from ._space import ArraySpace, Space, as_variable, first_array, space_of
from .losses._base import Loss
from .losses._function import as_loss
from .prox._base import Penalty
from .prox._blocks import leading
from .prox._function import as_penalty


@dataclass
class Counts:
    nfev: int = 0
    njev: int = 0
    nprox: int = 0


class Problem:
    """Minimize f + g, two bound terms on `space`, over flat vectors like x. Counts every call."""

    def __init__(self, f: Loss, g: Penalty | None, space: Space, x: Array, counts: Counts) -> None:
        self.f, self.g, self.space, self.counts = f, g, space, counts
        self.xp = arrays.namespace(x)
        self.f_has_value, self.g_has_value = f._has_value, g is None or g._has_value
        self.has_objective = self.f_has_value and self.g_has_value
        self.wants_value = False  # f at every point
        self.wants_objective = False  # and g too
        self.vectors = vectors_for(x)
        self._shrink = self.as_shrink() if self.vectors.fused else None
        self.traced = pytrees.is_tracing(x)
        precision = space.precision
        self.eps = float(precision.eps)
        self.huge = float(precision.max) / 1e4  # the longest step; 1/huge is the shortest
        self.vanishing_step = self.huge**-0.75  # at which a prox projects onto its term's domain
        # Outside this range a sum of squares may overflow, or lose small terms.
        self.safe_range = (10 * math.sqrt(precision.smallest_normal) / self.eps, self.huge**0.4)

    def evaluate(self, x: Array, value: bool, grad: bool = True) -> tuple[Any, Any]:
        """At least what is asked for, and perhaps None for the rest."""
        space = self.space
        if space.is_flat:
            total, gradient = self.f._evaluate(x, value, grad)
        else:
            total, gradient = self.f._evaluate(space.unpack(x), value, grad)
            gradient = None if gradient is None else space.pack(gradient)
        self.counts.nfev += total is not None
        self.counts.njev += gradient is not None
        return total, gradient

    def prox(self, v: Array, step: Scalar) -> Array:
        if self.g is None:
            return v
        self.counts.nprox += 1
        space = self.space
        if space.is_flat:
            return self.g._prox(v, step)
        return space.pack(self.g._prox(space.unpack(v), step))

    def as_shrink(self) -> Shrink | None:
        """g entry by entry on the flat vector, if it has that form."""
        space = self.space
        if self.g is None or not isinstance(space, ArraySpace) or space.is_complex:
            return None
        shrink = self.g._as_shrink()
        if shrink is None:
            return None
        spread = self.xp.broadcast_to
        return Shrink(
            *(space.pack(spread(p, space.shape)) if arrays.is_array(p) else p for p in shrink)
        )

    def forward_backward(self, x: Array, grad: Array, step: Scalar) -> tuple[Array, Array | None]:
        """prox_{step·g}(v) for v = x − step·grad, and v unless a kernel fused it away."""
        if self._shrink is not None:
            self.counts.nprox += 1
            return self.vectors.forward_backward(x, grad, step, self._shrink), None
        v = self.vectors.forward(x, grad, step)
        return self.prox(v, step), v

    def penalty(self, x: Array) -> Any:
        return 0.0 if self.g is None else self.g._value(self.space.unpack(x))

    def penalty_at_prox(self, x: Array) -> Any:
        return 0.0 if self.g is None else self.g._value_at_prox(self.space.unpack(x))

    def into_domain(self, x: Array) -> Array:
        """x, projected onto g's domain if it is outside, or may be."""
        if self.g is None:
            return x
        if self.g_has_value and not self.traced and arrays.read([self.penalty(x)])[0] < math.inf:
            return x
        return self.prox(x, self.vanishing_step)


def define(f: Any, x0: Any, g: Any, jac: Any) -> tuple[Problem, Array]:
    """Validate the user's arguments; the problem, and x0 as an array that may be the user's."""
    loss = as_loss(f, jac)
    penalty = None if g is None else as_penalty("g", g)
    start = _trees.map_leaves(arrays.detach, as_variable("x0", x0, loss._data()))
    with arrays.on_device(first_array(start)), arrays.quiet():
        space = space_of(start)
        if space.size == 0:
            raise ValueError(
                f"x0 is empty ({_checks.describe(start)}); give it at least one entry."
            )
        x = space.pack(start)
        _checks.finite("x0", x)
        loss = loss._bound(start)
        if penalty is not None:
            penalty = (leading(penalty, start) if loss.intercept else penalty)._bound(start)
        return Problem(loss, penalty, space, x, Counts()), x
