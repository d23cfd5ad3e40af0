"""The base classes of penalties and constraints."""

from __future__ import annotations

import math
from typing import Any

from .. import _checks, _trees
from .._backend import arrays
from .._backend.arrays import Array, Scalar
from .._backend.vectors import Shrink
from .._space import as_variable, first_array
from .._term import Term


class Penalty(Term):
    """A function g with a cheap proximal operator."""

    convex = True
    _takes_complex = False
    # On a tuple, list or dict, g acts on each array; or, if joint, on all their entries as one.
    _joint = False

    def prox(self, v: Any, step: float = 1.0) -> Any:
        """argmin over x of g(x) + ‖x − v‖²/(2·step), in the library, device and dtype of v."""
        step = _checks.number("step", step, strict=True)
        v = as_variable("v", v)
        with arrays.on_device(first_array(v)), arrays.quiet():
            return self._bound(v)._prox(v, step)

    def __call__(self, x: Any) -> Array:
        """g(x), as a 0-d array on x's device."""
        x = as_variable("x", x)
        with arrays.on_device(first_array(x)), arrays.quiet():
            return self._bound(x)._value(x)

    def __mul__(self, factor: Any) -> Penalty:
        from ._calculus import Scale

        return Scale(self, factor)

    __rmul__ = __mul__

    def __add__(self, other: Any) -> Penalty:
        from ._calculus import add

        return add(self, other)

    __radd__ = __add__

    def _bound(self, x: Any) -> Any:
        if _trees.is_tree(x) and not self._takes_trees:
            from ._blocks import spread

            return spread(self, x)._bound(x)
        if not (self._takes_complex or self._takes_trees) and arrays.is_complex(x):
            raise TypeError(
                f"{type(self).__name__} is defined for real x, but x has dtype {x.dtype}; pass "
                "a real array, or the real and imaginary parts as a tuple."
            )
        return super()._bound(x)

    def _prox(self, v: Array, step: Scalar) -> Array:
        """The prox, as a new array."""
        raise NotImplementedError

    def _value(self, x: Array) -> Array:
        raise NotImplementedError

    def _value_at_prox(self, x: Array) -> Any:
        """The value at a point that is known to be in the domain."""
        return self._value(x)

    def _as_shrink(self) -> Shrink | None:
        """This penalty, on real x, in the form that the fused kernels take, if it has one."""
        return None

    def _zero_or_infinity(self, inside: Array, x: Array) -> Array:
        """0 if `inside` holds everywhere, else ∞, with no host read."""
        xp = self.xp
        zero = xp.zeros((), dtype=arrays.real_dtype(x), device=arrays.device(x))
        return xp.where(xp.all(inside), zero, zero + math.inf)

    def _weighted_sum(self, weights: Any, terms: Array) -> Array:
        """Σ weights·terms, where ∞·0 = 0."""
        xp = self.xp
        if isinstance(weights, float) and math.isfinite(weights):
            return weights * xp.sum(terms)
        return xp.sum(xp.where(terms == 0, terms, weights * terms))


class Constraint(Penalty):
    """The indicator of a set: 0 inside and ∞ outside. Its prox is the projection."""

    def _project(self, v: Array) -> Array:
        raise NotImplementedError

    def _contains(self, x: Array) -> Array:
        """Booleans that are all true if x is in the set, allowing for a projection's rounding."""
        raise NotImplementedError

    def _prox(self, v: Array, step: Scalar) -> Array:
        return self._project(v)

    def _value_at_prox(self, x: Array) -> Any:
        return 0.0

    def _value(self, x: Array) -> Array:
        return self._zero_or_infinity(self._contains(x), x)
