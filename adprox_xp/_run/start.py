"""Where a run begins: at x0, exactly where another stopped, or warmly from its x."""

from __future__ import annotations

import math

from .._backend import arrays
from .._backend.arrays import Array, safe_norm
from .._methods.base import Method
from .._methods.changes import Course
from .._methods.choice import Choice
from .._methods.point import Point
from .._methods.stages import Ledger, Stage
from .._methods.stopping import RUNNING
from .snapshot import Snapshot


def first_point(method: Method, x: Array) -> Point:
    point = method.start(x)
    if point.ok is False:
        raise ValueError(
            "f or its gradient is not finite at x0; start inside f's domain, and check f's data "
            "for NaN and infinity."
        )
    return point


def fresh(choice: Choice, x: Array, earlier: int = 0) -> Course:
    problem = choice.problem
    x = problem.into_domain(x)
    if choice.is_auto:
        x = problem.better_start(x)
    ledger = Ledger(choice.first_stage(x), arrays.norm(x))
    method = choice.method(ledger)
    point = first_point(method, arrays.copy(x))
    if choice.is_auto and problem.has_objective:
        objective = problem.strict_objective(x) if point.objective is None else point.objective
        ledger = ledger._replace(start=x, start_objective=objective)
    return Course(method, point, method.watch(point), ledger, earlier)


def begin(choice: Choice, x: Array, snapshot: Snapshot | None) -> Course:
    if snapshot is None:
        return fresh(choice, x)
    return _resumed(choice, x, snapshot) or fresh(choice, x, snapshot.k)


def _resumed(choice: Choice, x: Array, snapshot: Snapshot) -> Course | None:
    """None unless f and g, looked at again, are at x what they were."""
    if snapshot.point is None:
        return None
    problem, watch = choice.problem, snapshot.watch
    ledger = snapshot.ledger or Ledger(Stage(), watch.start_norm)
    stage = ledger.stage
    if not (snapshot.point.k or stage.number) or not choice.can_take(stage):
        return None
    method = choice.method(ledger)
    if snapshot.signature != method.signature():
        return None
    point, whole = method.revisited(snapshot.point, snapshot.objective is not None)
    sizes = [safe_norm(v) for v in (whole.x - x, whole.grad - snapshot.grad, x, snapshot.grad)]
    moved, changed, x_norm, grad_norm = arrays.read(sizes)
    # Another backend rounds differently. That is no other problem, but it voids a verdict.
    rounding = math.sqrt(problem.eps)
    noise = 100 * problem.eps * point.x_norm * point.curvature
    if not (moved <= rounding * x_norm and changed <= rounding * grad_norm + noise):
        return None
    before, now = snapshot.objective, whole.objective
    if before is not None and now is not None:
        terms = rounding * abs(before) + (100 * problem.eps * grad_norm + noise) * x_norm
        if not abs(now - before) <= terms:
            return None
    if method.rechecks and watch.verdict != RUNNING:
        watch = method.watch(point)
    finished = watch.verdict != RUNNING
    if finished and (changed > 0 or before != now or method.stopping.tol < snapshot.tol):
        return None
    if not method.residual_holds(whole, snapshot.residual, finished):
        return None
    problem.wants_value |= snapshot.wants_value
    return Course(method, point, watch, ledger, snapshot.k - point.k)
