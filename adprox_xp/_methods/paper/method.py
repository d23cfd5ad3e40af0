"""The paper's method: x⁺ = prox_{αg}(x − α∇f(x)), with α from a rule."""

from __future__ import annotations

import math
from typing import Any

from ... import rules
from ..._backend import arrays
from ..._backend.arrays import Array, Scalar
from ..._backend.scalars import loop, minimum, negate, where
from ..._problem import Problem
from ..base import Method
from ..point import Point, measure, origin, take_step
from .first_step import search_first_step

RETRY_FACTOR = 0.1
MAX_RETRIES = 30


class ProximalGradient(Method):
    def __init__(self, problem: Problem, rule: Any, step0: Scalar | None, tol: float) -> None:
        super().__init__(problem, tol)
        self.rule = rule
        self.step0 = rule.step if step0 is None and isinstance(rule, rules.Fixed) else step0

    def start(self, x: Array) -> Point:
        return origin(self.problem, x)

    def advance(self, point: Point) -> Point:
        return self.step(point) if point.k else self.first(point)

    def signature(self) -> str:
        return "line search" if isinstance(self.rule, rules.Armijo) else "plain"

    def residual_holds(self, whole: Point, residual: float, finished: bool) -> bool:
        # A plain step remembers nothing of g.
        return not finished or super().residual_holds(whole, residual, finished)

    def first(self, start: Point) -> Point:
        if self.step0 is None:
            point = search_first_step(self.problem, start)
        else:
            point = self._finite_step(start, self.step0)
        return point._replace(theta=self.rule.theta0)

    def step(self, point: Point) -> Point:
        return self._finite_step(point, self.next_step(point))

    def next_step(self, point: Point) -> Scalar:
        step = self.rule.next_step(point.step, point.theta, point.curvature)
        if not self.problem.traced:
            step = float(step)  # a NumPy scalar would widen float32 arrays
            if 1e-25 < step < 1e25 and point.move > 0:
                return step
            if not step >= 0:
                raise ValueError(f"method's next_step must be positive; it returned {step}.")
        # L_k is 0/0 at a fixed point, where a growing step would end by rounding x away.
        resting = (point.move == 0) & (point.step * point.grad_norm >= point.x_norm)
        # A rule with θ₀ = ∞ puts no bound on a step along which f is linear.
        step = where(resting | (step == math.inf), point.step, step)
        huge = self.problem.huge
        return where(step > 1 / huge, minimum(step, huge), minimum(point.step, 1 / huge))

    def _finite_step(self, old: Point, step: Scalar) -> Point:
        """A step, retried shorter while it leaves f's domain."""
        problem = self.problem
        point = take_step(problem, old, step)
        if point.ok is True and not (problem.f_has_value and self._left_domain(old, point)):
            return point

        def shorter(plan: tuple[Point, int]) -> tuple[Point, int]:
            last, retries = plan
            tried = take_step(problem, old._replace(trials=last.trials), last.step * RETRY_FACTOR)
            return tried, retries + 1

        def failing(plan: tuple[Point, int]) -> Any:
            last, retries = plan
            return negate(last.ok) & (retries < MAX_RETRIES) & (last.step > 1 / problem.huge)

        failed = point._replace(ok=False) if point.ok is True else point
        return loop(failing, shorter, (failed, 0))[0]

    def _left_domain(self, old: Point, point: Point) -> bool:
        """Whether f is not finite at a point where the formula for ∇f is, as for a logarithm.

        f is asked only if ∇f has stopped being monotone: ⟨Δ∇f, Δx⟩ < 0 shows in three norms.
        """
        problem = self.problem
        bound = 1.001 * point.move * math.hypot(1 / point.step, point.curvature)
        if point.residual <= bound + 8 * problem.eps * old.grad_norm or point.value is not None:
            return False
        if point.move <= math.sqrt(problem.eps) * point.x_norm:
            return False
        left = not math.isfinite(arrays.read([problem.evaluate(point.x, True, False)[0]])[0])
        problem.wants_value |= left
        return left


class LineSearch(ProximalGradient):
    """Armijo's backtracking: a value and a prox for each trial, a gradient for the last."""

    rule: rules.Armijo

    def __init__(self, problem: Problem, rule: Any, step0: Scalar | None, tol: float) -> None:
        if not problem.f_has_value:
            raise ValueError(
                "method 'armijo' needs values of f, but f is None; pass f, or use 'adproxgd'."
            )
        super().__init__(problem, rule, step0, tol)
        problem.wants_value = True

    def step(self, point: Point) -> Point:
        problem, step = self.problem, self.next_step(point)
        shortest = step * RETRY_FACTOR**MAX_RETRIES
        while step > max(shortest, 1 / problem.huge):
            x, v = problem.forward_backward(point.x, point.grad, step)
            value, grad = problem.evaluate(x, True, False)
            move = x - point.x
            value, slope, square = arrays.read([value, point.grad @ move, move @ move])
            excess = value - point.value - slope - square / (2 * step)
            # Where rounding hides the answer, αL ≤ 1 asks the same of the gradients.
            hidden = abs(excess) <= 16 * problem.eps * abs(point.value)
            if excess <= 0 or hidden:
                grad = problem.evaluate(x, False)[1] if grad is None else grad
                new = measure(problem, point, step, v, x, value, grad)
                if new.ok and not (hidden and step * new.curvature > 1):
                    return new
            step *= self.rule.shrink if math.isfinite(value) else RETRY_FACTOR
        return point._replace(ok=False)
