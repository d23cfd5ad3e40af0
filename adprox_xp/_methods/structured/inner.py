"""Steps on the subproblem of one round: accelerated ones, or Newton's where those cost less."""

from __future__ import annotations

import math

from ..._backend import arrays
from ..._backend.arrays import Array
from ..._backend.fusion import fused
from ..._backend.primitives.vectors import Shrink
from ..accelerated import method as accelerated
from ..point import Norms, Point
from ..stopping import STREAK, Watch
from ..survey import Survey
from . import newton
from .rounds import Round, Tuning
from .subproblem import Subproblem

CHEAP_NEWTON = 12  # iterations' worth; a dearer step waits until slower ones have cost as much
MOST_NEWTON_STEPS = 60

Inner = accelerated.State | newton.State


def begun(sub: Subproblem, survey: Survey, tuning: Tuning, watch: Watch | None) -> Inner:
    """At the surveyed point, with the scales of the `watch` so far."""
    problem, (y, grad) = sub.problem, sub.reduced(survey.x, survey.grad)
    value = survey.value
    if sub.relieved is not None:
        value, grad = sub.relieved.changed(sub.space.unpack(y), value, sub.space.unpack(grad))
        value, grad = arrays.read([value])[0], sub.space.pack(grad)
    if sub.newton_price(0) < math.inf:
        point, q = newton.measured(problem, sub.shrink, None, y, value, grad)
        watch = Watch(point.norms.x) if watch is None else _renewed(watch, 0)
        return newton.State(point=point, watch=watch, q=q, damping=tuning.damping)
    step = 1.0 if sub.scale is not None else tuning.step

    def sizes(shrink: Shrink | None, y: Array, grad: Array) -> list[Array]:
        if shrink is not None:
            q = shrink.least_subgradient(y, grad)
        else:
            q = grad if step is None else (y - problem.forward_backward(y, grad, step)[0]) / step
        return [arrays.safe_norm(v) for v in (q, y, grad)]

    residual, x_norm, grad_norm = arrays.read(fused(sizes, y)(sub.shrink, y, grad))
    norms = Norms(x=x_norm, grad=grad_norm, residual=residual)
    point = Point(k=0, x=y, grad=grad, norms=norms, value=value, objective=survey.objective)
    return accelerated.State(point, Watch(x_norm) if watch is None else _renewed(watch, 0))


def _renewed(watch: Watch, streak: int) -> Watch:
    return Watch(watch.start_norm, streak=streak, first=watch.first, strictness=watch.strictness)


def wanted_residual(sub: Subproblem, round_: Round, point: Point, tol: float) -> float:
    """How small the whole run needs the subproblem's residual to be."""
    norms = point.norms
    allowed = norms.grad + (point.curvature if sub.scale is None else 1.0) * norms.x
    if norms.x > 0:  # the error in F is at most about ‖x‖ times the residual
        allowed = min(allowed, abs(point.objective or round_.anchor.objective or 0.0) / norms.x)
    return tol * allowed


def is_at_floor(sub: Subproblem, point: Point) -> bool:
    scale = point.norms.grad + (point.norms.x if sub.scale is not None else 0.0)
    return point.norms.residual <= sub.problem.eps * scale


def is_adrift(sub: Subproblem, anchor: Point, point: Point) -> bool:
    """Whether a Gram matrix's values have cancelled to half of the digits at its anchor."""
    if not sub.uses_gram or point.objective is None or anchor.objective is None:
        return False
    cancelled = abs(point.objective) < sub.problem.eps**0.5 * abs(anchor.objective)
    return cancelled and point.norms.x < 0.5 * anchor.norms.x


def prefers_newton(
    sub: Subproblem, round_: Round, tuning: Tuning, inner: Inner, k: int, wanted: float
) -> bool:
    """For iteration k, of a subproblem whose residual is still above the `wanted` one."""
    if tuning.newton_steps >= MOST_NEWTON_STEPS or k < tuning.newton_pause:
        return False
    price = sub.newton_price(round_.selection.free)
    if price <= CHEAP_NEWTON or tuning.newton_steps:
        return True
    price *= 2  # one step is seldom enough
    if k - round_.selection.k <= price:
        return False
    # At their rate so far, the slower steps may end the run for less.
    residual, first = inner.point.norms.residual, inner.watch.first
    if not 0 < wanted < residual < first:
        return True
    return k * math.log(residual / wanted) > price * math.log(first / residual)


def newton_step(
    sub: Subproblem, method: accelerated.Accelerated, tuning: Tuning, inner: Inner
) -> tuple[Tuning, Inner] | None:
    """None if its model could not be solved."""
    old, problem = inner.point, method.problem
    watch = _renewed(inner.watch, STREAK - 1)._replace(
        first=inner.watch.first or old.norms.residual
    )
    if not isinstance(inner, newton.State):
        assert old.value is not None
        point, q = newton.measured(problem, sub.shrink, None, old.x, old.value, old.grad)
        inner = newton.State(point=point, watch=watch, q=q, damping=tuning.damping)
    new = newton.newton_step(
        problem, sub.shrink, sub.flat_hessian(old.x), inner._replace(watch=watch)
    )
    if new is None:
        return None
    if new.damping == math.inf:
        return tuning._replace(newton_steps=MOST_NEWTON_STEPS), new
    return tuning._replace(damping=new.damping, newton_steps=tuning.newton_steps + 1), new


def paused(sub: Subproblem, round_: Round, tuning: Tuning, k: int) -> Tuning:
    """For so long that the tries that come to nothing are a small part of the run."""
    pause = max(2 * sub.newton_price(round_.selection.free), k / 2)
    return tuning._replace(newton_steps=0, newton_pause=k + int(pause))


def accelerated_step(method: accelerated.Accelerated, inner: Inner) -> Inner:
    if isinstance(inner, newton.State):
        inner = accelerated.State(point=inner.point._replace(k=0), watch=inner.watch)
    return method.advance(inner)
