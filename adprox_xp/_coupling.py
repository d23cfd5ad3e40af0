"""The third term, Σ hᵢ(Kᵢx), as one map and one dual prox on flat vectors."""

from __future__ import annotations

import math
from itertools import accumulate, pairwise
from typing import Any

import numpy as np

from . import _checks, _maps, _trees
from ._backend import arrays
from ._backend.arrays import Array
from ._problem import Problem
from ._space import space_of
from .prox._conjugate import Conjugate
from .prox._function import as_penalty

POWER_ITERATIONS = 15
MARGIN = 1.05  # the power iteration approaches the norm from below


def _power_norm(apply: Any, adjoint: Any, x: Array) -> float:
    """About the norm of a map of flat vectors like x, for one host read."""
    u = arrays.random_like(x, np.random.default_rng(0))
    for _ in range(POWER_ITERATIONS):
        image = apply(u / arrays.safe_norm(u))
        u = adjoint(image / arrays.safe_norm(image))
    norm = arrays.read([arrays.safe_norm(u)])[0]
    return MARGIN * norm if norm > 0 else 0.0


class _Term:
    """One h(Kx)."""

    def __init__(self, label: str, h: Any, K: Any, problem: Problem, x: Array) -> None:
        self.space, self.xp, self.intercept = problem.space, problem.xp, problem.f.intercept
        penalty = as_penalty(f"h{label}", h)
        if not penalty.convex:
            raise ValueError(
                f"h{label} is {h!r}, which is not convex; pass it as g, if K is absent."
            )
        image = self._operand(x)
        self.map, self.norm = None, 1.0
        if K is not None:
            if _trees.is_tree(image):
                raise TypeError(f"K{label} acts on one array, but x0 is {_trees.outline(image)}.")
            linear = _maps.as_map(f"K{label}", K, image)
            self.map, self._is_real = linear._bind(image), not arrays.is_complex(image)
            image = self.map.apply(image)
        self.image_space = space_of(image)
        self.h, self.conjugate = penalty._bound(image), Conjugate(penalty)._bound(image)
        if K is not None:
            bound = getattr(linear, "norm_bound", lambda: None)()
            self.norm = (
                _power_norm(self.apply, self.adjoint, x) if bound is None else bound
            ) or 1.0

    def _operand(self, x: Array) -> Any:
        x = self.space.unpack(x)
        return x[:-1, ...] if self.intercept else x

    def apply(self, x: Array) -> Array:
        x = self._operand(x)
        return self.image_space.pack(
            _trees.map_leaves(arrays.copy, x) if self.map is None else self.map.apply(x)
        )

    def adjoint(self, y: Array) -> Array:
        xp, x = self.xp, self.image_space.unpack(y)
        if self.map is not None:
            x = self.map.adjoint(x)
            x = xp.real(x) if self._is_real and arrays.is_complex(x) else x
        return self.space.pack(xp.concat([x, xp.zeros_like(x[:1, ...])]) if self.intercept else x)

    def dual_prox(self, w: Array, step: float) -> Array:
        return self.image_space.pack(self.conjugate._prox(self.image_space.unpack(w), step))

    def value(self, x: Array, vanishing_step: float) -> Array:
        """h(Kx); or h at the nearest point of its domain, which Kx reaches only in the limit."""
        z = self.image_space.unpack(self.apply(x))
        direct = self.h._value(z)
        nearest = self.h._value_at_prox(self.h._prox(z, vanishing_step))
        if not arrays.is_array(direct) and not isinstance(direct, np.generic):
            return direct if direct < math.inf else nearest
        return self.xp.where(direct < math.inf, direct, nearest)


class Coupling:
    """The terms end to end. Each is weighted so that its Kᵢ has the norm of the first."""

    def __init__(self, h: Any, K: Any, problem: Problem, x: Array) -> None:
        if h is None:
            raise TypeError(
                f"K is {_checks.describe(K)} but h is None; pass the penalty of Kx as h."
            )
        self.is_list, self.xp = isinstance(h, (list, tuple)), problem.xp
        if self.is_list:
            K = [None] * len(h) if K is None else K
            if not h or not isinstance(K, (list, tuple)) or len(K) != len(h):
                raise ValueError(
                    f"h is a list of {len(h)} but K is {_checks.describe(K)}; give a list with one "
                    "K for each h, and None for the identity."
                )
        pairs = zip(h, K, strict=True) if self.is_list else [(h, K)]
        self.terms = [
            _Term(f"[{i}]" * self.is_list, *pair, problem, x) for i, pair in enumerate(pairs)
        ]
        self.has_value = all(term.h._has_value for term in self.terms)
        self.sizes = [term.image_space.size for term in self.terms]
        self._slices = [slice(*ends) for ends in pairwise(accumulate(self.sizes, initial=0))]
        self.norm, self._vanishing_step = self.terms[0].norm, problem.vanishing_step
        self._weights = [self.norm / term.norm for term in self.terms]
        if len(self.terms) > 1:
            self.norm = _power_norm(self.apply, self.adjoint, x) or 1.0

    def _parts(self, y: Array) -> Any:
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

    def dual_prox(self, w: Array, step: float) -> Array:
        """The prox of step·h*."""
        if len(self.terms) == 1:
            return self.terms[0].dual_prox(w, step)
        parts = self._parts(w)
        return self.xp.concat([term.dual_prox(c * v, c * c * step) / c for term, c, v in parts])

    def value(self, x: Array) -> Any:
        return sum(term.value(x, self._vanishing_step) for term in self.terms)

    def unpack(self, y: Array) -> Any:
        """The dual variable as the caller knows it: a subgradient of each hᵢ."""
        duals = [term.image_space.unpack(c * part) for term, c, part in self._parts(y)]
        return duals if self.is_list else duals[0]
