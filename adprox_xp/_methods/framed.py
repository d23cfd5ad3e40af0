"""A method that works in other variables than the caller's: scaled ones, wider ones, or both."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from .._backend import arrays
from .._backend.arrays import Array
from .._problem import Problem
from .._problem.metric import Frame, Metric, Scaling, measure
from .base import Method
from .point import Point
from .standing import Standing
from .stopping import Watch
from .survey import surveyor_for


class Framed(Method):
    """`inner` solves `frame.problem`, which is `working` in y. That is `problem`, or it widened."""

    def __init__(
        self,
        problem: Problem,
        working: Problem,
        metric: Metric | None,
        like: Array,
        inner: Callable[[Problem], Method],
    ) -> None:
        self.problem, self.working, self.metric = problem, working, metric
        self.frame = Frame(working, None) if metric is None else Scaling(working, metric, like)
        self.inner = inner(self.frame.problem)
        self.stopping, self.rechecks = self.inner.stopping, self.inner.rechecks

    def start(self, x: Array) -> Point:
        return self.inner.start(self.frame.scaled(x))

    def taking_over(self, at: Standing) -> Point:
        at, frame = at.within(self.working), self.frame
        if self.metric is not None:
            at = at._replace(
                problem=frame.problem, x=frame.scaled(at.x), grad=frame.scaled_gradient(at.grad)
            )
        return self.inner.taking_over(at)

    def advance(self, point: Point) -> Point:
        return self.inner.advance(point)

    def watch(self, start: Point) -> Watch:
        return self.inner.watch(start)

    def observe(self, watch: Watch, old: Point, point: Point) -> Watch:
        return self.inner.observe(watch, old, point)

    def going_on(self, watch: Watch, point: Point) -> Point:
        return self.inner.going_on(watch, point)

    def goal(self, point: Point) -> float:
        return self.inner.goal(point)

    def certificate(self, point: Point, lenience: float) -> str | None:
        return self.inner.certificate(point, lenience)

    def standing(self, point: Point) -> Standing:
        at, frame = self.inner.standing(point), self.frame
        if self.metric is None:
            return at
        x, grad = frame.original(at.x), frame.original_gradient(at.grad)
        curvature = self.metric.curvatures
        return Standing(self.working, x, grad, at.objective, curvature, at.duals)

    def signature(self) -> str:
        return f"framed {self.inner.signature()}"

    def revisited(self, point: Point, objective: bool) -> tuple[Point, Point]:
        point = self.inner.revisited(point, objective)[0]
        whole = self.expanded(point)
        return point, whole if objective else whole._replace(penalty=None)

    def residual_holds(self, whole: Point, residual: float, finished: bool) -> bool:
        return whole.residual <= 1.01 * residual + 1e3 * self.problem.eps * whole.grad_norm

    def lightened(self, point: Point) -> Point:
        return self.inner.lightened(point)

    def position(self, point: Point) -> Array:
        x = self.frame.original(self.inner.position(point))
        return x if self.working is self.problem else self._narrowed(x)

    def _narrowed(self, x: Array) -> Array:
        """x rounded, with an intercept that makes up for the rounding of the coefficients."""
        xp, space = self.problem.xp, self.working.space
        rounded = xp.astype(x, xp.float32)
        if not self.problem.f.intercept:
            return rounded
        metric = measure(self.working, x, None)
        if metric is None or metric.means is None:
            return rounded
        exact, kept = space.unpack(x), space.unpack(arrays.widened(rounded))[:-1, ...]
        intercept = exact[-1:, ...] + metric.means @ (exact[:-1, ...] - kept)
        return xp.astype(space.pack(xp.concat([kept, intercept])), xp.float32)

    def expanded(self, point: Point) -> Point:
        problem, x = self.problem, self.position(point)
        value, grad = problem.evaluate(x, problem.has_objective)
        residual = self._residual(self.standing(point))
        numbers = [value, self.penalty(point._replace(x=x))] if problem.has_objective else []
        x_norm, grad_norm, *numbers = arrays.read(
            [arrays.safe_norm(x), arrays.safe_norm(grad), *numbers]
        )
        value, penalty = numbers or (None, None)
        return point._replace(
            x=x,
            grad=grad,
            residual=residual,
            x_norm=x_norm,
            grad_norm=grad_norm,
            value=value,
            penalty=penalty,
        )

    def _residual(self, at: Standing) -> float:
        """The norm of the least subgradient, which a short proximal-gradient step shows."""
        problem, slope = at.problem, at.grad
        for term, dual in zip(problem.h.terms if problem.h else (), at.duals, strict=True):
            slope = slope + term.adjoint(dual)
        if (shrink := problem.as_shrink()) is not None:
            slope = shrink.least_subgradient(at.x, slope)
        elif problem.g is not None:
            step = 1e-3 * (arrays.norm(at.x) or 1.0) / (arrays.norm(slope) or 1.0)
            slope = (at.x - problem.forward_backward(at.x, slope, step)[0]) / step
        return arrays.norm(slope)

    def duals(self, point: Point) -> tuple[Any, float | None]:
        h = self.problem.h
        if h is None:
            return None, None
        at, xp = self.standing(point), self.problem.xp
        assert at.problem.h is not None
        distance = at.problem.h.dual_residual(at.x, at.duals)
        narrow = self.working is not self.problem
        return h.unpack([xp.astype(u, xp.float32) if narrow else u for u in at.duals]), distance

    def gap(self, point: Point) -> float | None:
        x = self.frame.original(self.inner.position(point))
        surveyor = surveyor_for(self.working, x)
        if surveyor is None or not surveyor.has_gap:
            return None
        survey = surveyor.with_gap(surveyor.survey(self.working.space.unpack(x), None, None))
        if self.working is self.problem:
            return survey.gap
        rounded = self.working.strict_objective(arrays.widened(self.position(point)))
        return max(survey.gap + (rounded - survey.objective), 0.0) + self.problem.eps * abs(rounded)
