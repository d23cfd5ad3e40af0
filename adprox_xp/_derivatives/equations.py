"""The equations that a solution x and its dual variable u satisfy.

    x = prox_g(v),   where v = x − ∇f(x) − Kᵀu
    Kx = prox_h(w),  where w = Kx + u

They are written in the problem's metric, and in units where the step and the norm of each K are 1.
A point z is x followed by u, which is empty if there is no h.
"""

from __future__ import annotations

import copy
import math
from collections.abc import Callable, Sequence
from itertools import accumulate, pairwise
from typing import Any, NamedTuple

from .._backend import arrays, rows
from .._backend.arrays import Array, Scalar
from .._backend.scalars import divide, maximum, where
from .._problem import Problem
from .._problem.linearization import Site
from .._problem.metric import Metric, Scaling, measure
from .._problem.terms import Term

Map = Callable[[Array], Array]


class Equations(NamedTuple):
    """Functions of flat arrays, which PyTorch and JAX can differentiate."""

    gradient: Map
    prox_g: Map
    apply: Map
    adjoint: Map
    prox_h: Map
    nearest: Map  # in g's domain
    original: Map  # the caller's x
    height: Callable[[Array, Array, Array], Any]  # f, g and h, each at its own point

    def arguments(self, x: Array, u: Array) -> tuple[Array, Array, Array]:
        """v, w and Kx."""
        image = self.apply(x)
        return x - self.gradient(x) - self.adjoint(u), image + u, image


class Units(NamedTuple):
    """What the frozen and the live problem must have in common."""

    metric: Metric
    step: Scalar = 1.0
    norms: Sequence[Scalar] = ()
    symmetrized: Map | None = None  # if F ignores transposition, and the symmetric x is meant


class Scaled:
    """A problem in its `Units`."""

    def __init__(self, problem: Problem, x: Array, units: Units) -> None:
        self.given, self.units, self.xp = problem, units, problem.xp
        self.frame = Scaling(problem, units.metric, x)
        self.problem = scaled = self.frame.problem
        self.g, self.terms = scaled.g_term, scaled.h.terms if scaled.h else ()
        edges = pairwise(accumulate((term.space.size for term in self.terms), initial=0))
        self._runs = [slice(*ends) for ends in edges]

    @classmethod
    def at(cls, problem: Problem, x: Array, duals: Sequence[Array]) -> tuple[Scaled, Array, Array]:
        """With units that suit this solution; and x and u in them."""
        value, grad = problem.evaluate(x, problem.f_has_value)
        pull = rows.norm(grad)
        for term, dual in zip(problem.h.terms if problem.h else (), duals, strict=True):
            pull = pull + term.norm * rows.norm(dual)
        size, value = rows.norm(x), None if value is None else arrays.read([value])[0]
        # If f is linear, this is the only curvature that there is to go by.
        guess = divide(maximum(pull, divide(0.0 if value is None else abs(value), size)), size)
        guess = where((guess > 0) & (guess < math.inf), guess, 1.0)
        metric = measure(problem, x, guess, lambda: Site(x, grad, value, pull / guess))
        assert metric is not None
        scaled = cls(problem, x, Units(metric))
        frame, h = scaled.frame, scaled.problem.h
        norms, y = h.norms if h else (), frame.scaled(x)
        triples = zip(scaled.terms, norms, duals, strict=True)
        parts = [norm * term.dual_from(dual) for term, norm, dual in triples]
        u = problem.xp.concat([y[..., :0], *parts], axis=-1)
        # Neither a curvature nor a slope may then carry v far from x.
        slope = rows.norm(rows.joined(frame.scaled_gradient(grad), u))
        curvature, size = arrays.read([rows.largest(frame.curvatures)])[0], rows.norm(y)
        step = 1 / maximum(curvature, where(size > 0, divide(slope, size), 0.0))
        symmetrized = scaled.problem.skew_remover(y) if problem.f._ignores_skew else None
        scaled.units = Units(metric, step, norms, symmetrized)
        return scaled, y, step * u

    def parts(self, w: Array) -> list[tuple[Any, Array, Scalar, Scalar]]:
        """Each h, its part of w, the norm of its K, and its step."""
        step, each = self.units.step, zip(self.terms, self._runs, self.units.norms, strict=True)
        return [(term, w[run], norm, step * norm * norm) for term, run, norm in each]

    def in_units(self, grad: Array, x: Array) -> Array:
        """The gradient at x, or the Hessian's product with it; and a pull towards symmetry."""
        _, step, _, symmetrized = self.units
        return step * grad if symmetrized is None else step * grad + (x - symmetrized(x))

    def equations(self) -> Equations:
        problem, step, xp = self.problem, self.units.step, self.xp
        g = self.g and _differentiable(self.g)
        hs = {term: _differentiable(term) for term in self.terms}

        def apply(x: Array) -> Array:
            pairs = zip(self.terms, self.units.norms, strict=True)
            return xp.concat([x[..., :0], *(term.apply(x) / norm for term, norm in pairs)], axis=-1)

        def prox_h(w: Array) -> Array:
            images = [hs[term].prox(norm * part, t) / norm for term, part, norm, t in self.parts(w)]
            return xp.concat(images) if images else w

        def height(x: Array, p: Array, z: Array) -> Any:
            if not problem.has_objective:
                return 0.0
            total = problem.evaluate(x, True, False)[0] + (g.value(p) if g else 0.0)
            return total + sum(hs[term].value(norm * part) for term, part, norm, _ in self.parts(z))

        return Equations(
            gradient=lambda x: self.in_units(problem.evaluate(x, False)[1], x),
            prox_g=lambda v: g.prox(v, step) if g else v,
            apply=apply,
            adjoint=lambda u: sum(t.adjoint(part) / norm for t, part, norm, _ in self.parts(u)),
            prox_h=prox_h,
            nearest=self.g.nearest if self.g else lambda x: x,
            original=self.frame.original,
            height=height,
        )


def _differentiable(term: Term) -> Term:
    term = copy.copy(term)
    term.penalty = term.penalty._for_autodiff()
    return term
