"""Where a run stands, in terms that any method or certificate can take up."""

from __future__ import annotations

from typing import Any, NamedTuple

from .._backend import arrays
from .._backend.arrays import Array, Scalar
from .._backend.scalars import divide, where
from .._problem import Problem
from .._problem.linearization import Site
from .point import Point


class Standing(NamedTuple):
    problem: Problem  # the caller's, or the same in float64
    x: Array
    grad: Array
    objective: Scalar | None
    curvature: Any  # a rough one: a number, or an array like x
    duals: tuple[Array, ...] = ()  # a subgradient of each hᵢ

    def valued(self) -> Standing:
        """With the objective, if the problem has one."""
        if self.objective is not None:
            return self
        return self._replace(objective=self.problem.objective(self.x))

    def within(self, problem: Problem) -> Standing:
        """In `problem`'s precision, which is no less than this one's."""
        if problem is self.problem:
            return self
        wide = problem.eps < self.problem.eps
        x, curvature, *duals = (
            arrays.widened(v) if wide and arrays.is_array(v) else v
            for v in (self.x, self.curvature, *self.duals)
        )
        x = problem.projected(x)  # a set's boundary is finer there
        grad = problem.evaluate(x, False)[1]
        return Standing(problem, x, grad, problem.objective(x), curvature, tuple(duals))

    def site(self) -> Site:
        """For taking derivatives here."""
        problem, curvature = self.problem, self.curvature
        if getattr(curvature, "ndim", 0):
            curvature = arrays.read([problem.xp.max(curvature)])[0]
        step = 1 / curvature
        if problem.g is None:
            return Site(
                self.x, self.grad, self.objective, step * arrays.norm(self.grad), self.grad != 0
            )
        move = problem.forward_backward(self.x, self.grad, step)[0]
        move -= self.x
        return Site(self.x, self.grad, self.objective, arrays.norm(move), move != 0)


def standing_at(problem: Problem, point: Point) -> Standing:
    """At a point of `problem` itself."""
    curvature = where(point.curvature > 0, point.curvature, divide(1.0, point.step))
    return Standing(problem, point.x, point.grad, point.objective, curvature)
