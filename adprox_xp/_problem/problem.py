"""The terms of an objective, as counted oracles on flat vectors."""

from __future__ import annotations

import copy
import math
from collections.abc import Callable
from functools import cached_property
from typing import Any, TypeVar

from .._backend import arrays
from .._backend.arrays import Array, Scalar
from .._backend.libraries import pytrees
from .._backend.primitives.vectors import Shrink, vectors_for
from .._backend.scalars import loop, where
from .._inputs.space import ArraySpace, Space, longest_step
from ..losses._base import Loss
from ..prox._base import Penalty
from .coupling import Coupling
from .terms import Counts, Tally, Term

Carry = TypeVar("Carry")


class Problem:
    """Minimize f + g + h, bound terms on `space`, over flat vectors like x. Counts every call."""

    sources: Any = None  # what the terms were bound from, if that is the user's problem
    _symmetry: Array = None

    def __init__(
        self,
        f: Loss,
        g: Penalty | None,
        space: Space,
        x: Array,
        counts: Counts,
        h: Coupling | None = None,
    ) -> None:
        self.f, self.g, self.h, self.space, self.counts = f, g, h, space, counts
        self.xp = arrays.namespace(x)
        self.f_has_value, self.g_has_value = f._has_value, g is None or g._has_value
        self.has_objective = self.f_has_value and self.g_has_value and (h is None or h.has_value)
        self.wants_value = False  # f at every point
        self.wants_objective = False  # and g too
        self.vectors = vectors_for(x)
        self._shrink = self.as_shrink() if self.vectors.fused else None
        self.traced = pytrees.is_tracing(x)
        precision = space.precision
        self.eps = self.f_eps = float(precision.eps)  # f may compute in less than x holds
        self.huge = longest_step(precision)
        # Outside this range a sum of squares may overflow, or lose small terms.
        self.safe_range = (10 * math.sqrt(precision.smallest_normal) / self.eps, self.huge**0.4)

    def with_terms(self, f: Loss, g: Penalty | None, h: Coupling | None) -> Problem:
        """Other terms on the same space, with values where these have them."""
        problem = copy.copy(self)
        problem.f, problem.g, problem.h, problem.sources = f, g, h, None
        problem._shrink = problem.as_shrink() if self.vectors.fused else None
        vars(problem).pop("is_confined", None)
        return problem

    @property
    def g_term(self) -> Term | None:
        return None if self.g is None else Term(self.g, self.space, self.counts)

    @cached_property
    def is_confined(self) -> bool:
        """Whether g's domain may be less than the whole space."""
        shrink = self.as_shrink()
        return self.g is not None and (shrink is None or shrink.is_bounded)

    def without_skew(self, v: Array) -> Array:
        """v made symmetric, where F ignores transposition and so has a symmetric minimizer.

        F is then flat along the skew part, where an extrapolation would let rounding errors grow.
        """
        if not self.f._ignores_skew or self.h is not None:
            return v
        square = self.space.unpack(v)
        return self.xp.where(self._g_is_symmetric(v), self.space.pack(square + square.T) / 2, v)

    def _g_is_symmetric(self, like: Array) -> Array:
        """Whether its prox keeps a symmetric matrix so, at any size."""
        if self._symmetry is None:
            xp, v = self.xp, self.space.unpack(arrays.jitter(like, 0))
            points = [size * (v + v.T) for size in (self.eps, 1.0, 1 / self.eps)]
            points = [x if self.g is None else self.g._prox(x, 1.0) for x in points]
            skews = [xp.max(abs(x - x.T)) <= self.eps**0.5 * xp.max(abs(x)) for x in points]
            self._symmetry = xp.all(xp.stack(skews))
        return self._symmetry

    def loop(
        self, go_on: Callable[[Carry], Any], body: Callable[[Carry], Carry], carry: Carry
    ) -> Carry:
        """`scalars.loop`, for a body whose calls must be counted under `jax.jit` too."""
        if not self.traced:
            return loop(go_on, body, carry)

        def counted(pair: tuple[Carry, Tally]) -> tuple[Carry, Tally]:
            self.counts.set(pair[1])
            return body(pair[0]), self.counts.tally()

        carry, tally = loop(lambda pair: go_on(pair[0]), counted, (carry, self.counts.tally()))
        self.counts.set(tally)
        return carry

    def as_f_sees(self, x: Array) -> Array:
        if self.f_eps == self.eps:
            return x
        return self.xp.astype(self.xp.astype(x, self.xp.float32), x.dtype)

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

    def nonsmooth_value(self, x: Array) -> Any:
        """g + h, at a point of g's domain."""
        return self.penalty_at_prox(x) + (0.0 if self.h is None else self.h.value(x))

    def objective(self, x: Array) -> Scalar | None:
        """F at a point of g's domain, if it has values."""
        if not self.has_objective:
            return None
        value, penalty = arrays.read([self.evaluate(x, True, False)[0], self.nonsmooth_value(x)])
        return value + penalty

    def strict_objective(self, x: Array) -> Scalar:
        """F, which is ∞ if Kx is outside h's domain."""
        third = sum(term.strict_value(x) for term in (self.h.terms if self.h else ()))
        return sum(arrays.read([self.evaluate(x, True, False)[0], self.penalty(x), third]))

    def projected(self, x: Array) -> Array:
        """The nearest point of g's domain."""
        return self.prox(x, self.space.vanishing_step)

    def better_start(self, x: Array) -> Array:
        """x in f's own units, if it has any and F is lower there."""
        moved = self.f._in_own_units(self.space.unpack(x)) if self.has_objective else None
        if moved is None:
            return x
        moved = self.projected(self.space.pack(moved))
        return where(self.strict_objective(moved) < self.strict_objective(x), moved, x)

    def into_domain(self, x: Array) -> Array:
        """x, projected onto g's domain if it is outside, or may be."""
        if self.g is None:
            return x
        if self.g_has_value and not self.traced and arrays.read([self.penalty(x)])[0] < math.inf:
            return x
        return self.projected(x)
