"""An iterate with its measurements, and the one proximal-gradient step that makes the next."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

from .._backend import arrays
from .._backend.arrays import Array, Scalar
from .._problem import Problem


class Point(NamedTuple):
    """xᵏ as a flat vector. The scalars are Python floats, or tracers under `jax.jit`."""

    k: int
    x: Array
    grad: Array
    step: Scalar  # α_{k−1}, which produced x
    theta: Scalar  # θ_{k−1}
    curvature: Scalar  # L_k
    residual: Scalar  # ‖∇̃F(xᵏ)‖
    move: Scalar  # ‖xᵏ − xᵏ⁻¹‖
    x_norm: Scalar
    grad_norm: Scalar
    value: Scalar  # f(xᵏ), or None if nothing asked for it
    penalty: Scalar  # g(xᵏ), likewise
    trials: int  # the steps tried so far, rejected ones included
    ok: Any  # whether everything here is finite
    memory: Any = None  # what else a method carries from step to step

    @property
    def objective(self) -> Scalar:
        return None if self.penalty is None else self.value + self.penalty


def origin(problem: Problem, x: Array) -> Point:
    """x⁰, which no step produced."""
    value, grad = problem.evaluate(x, problem.wants_value)
    values = values_at(problem, x, value)
    x_norm, grad_norm, *values = arrays.read([arrays.safe_norm(x), arrays.safe_norm(grad), *values])
    ok = grad_norm + abs(values[0] if values else 0.0) < math.inf
    value, penalty = [*values, None, None][:2]
    return Point(0, x, grad, 1.0, 0.0, 0.0, math.inf, 0.0, x_norm, grad_norm, value, penalty, 0, ok)


def take_step(problem: Problem, old: Point, step: Scalar) -> Point:
    """x⁺ = prox_{αg}(x − α∇f(x)): one prox, one gradient and one host read."""
    x, v = problem.forward_backward(old.x, old.grad, step)
    value, grad = problem.evaluate(x, problem.wants_value)
    return measure(problem, old, step, v, x, value, grad)


def measure(
    problem: Problem, old: Point, step: Scalar, v: Array, x: Array, value: Any, grad: Array
) -> Point:
    low, high = problem.safe_range
    rescale = problem.traced or not (
        low < old.x_norm + step * old.grad_norm < high and low < old.grad_norm < high
    )
    others = () if value is None else values_at(problem, x, value)
    norms = problem.vectors.norms(old.x, old.grad, x, grad, step, v, others, rescale)
    residual, move, change, x_norm, grad_norm = norms[:5]
    total = residual + move + change + x_norm
    penalty = norms[6] if len(norms) > 6 else None
    if value is not None:
        value = norms[5]
        total += abs(value)
    curvature = change * (move > 0) / (move + (move == 0))  # 0 where it is 0/0
    theta = step / old.step
    scalars = (step, theta, curvature, residual, move, x_norm, grad_norm, value, penalty)
    # Quicker than Point(...), which shows on small problems.
    ok = total < math.inf
    return tuple.__new__(Point, (old.k + 1, x, grad, *scalars, old.trials + 1, ok, None))


def values_at(problem: Problem, x: Array, value: Any, objective: bool = False) -> list[Any]:
    """What there is to read of f and g at a point that a prox gave."""
    if value is None:
        return []
    if problem.wants_objective or (objective and problem.has_objective):
        return [value, problem.penalty_at_prox(x)]
    return [value]


def passed_over(point: Point, memory: Any) -> Point:
    """The iteration after `point`, if its trial is turned down: x stays where it is."""
    return point._replace(k=point.k + 1, trials=point.trials + 1, memory=memory)


def rounding_of_objective(problem: Problem, point: Point) -> float:
    """From the size of its terms, some of which may cancel."""
    terms = abs(point.value) + point.x_norm * (point.grad_norm + point.x_norm / point.step)
    return 32 * problem.eps * terms
