"""The stages to which a run of `auto` can change. Each way gives None if it has none to offer."""

from __future__ import annotations

import math
from typing import NamedTuple

from .._problem.metric import EVEN, Metric, Scaling, needs_scaling, unevenness
from .base import Method
from .choice import Choice
from .point import Point
from .proximal_newton import MOST_ENTRIES
from .stages import Ledger, Stage
from .standing import Standing
from .stopping import RUNNING, Watch
from .structured.method import WorkingSet

MOST_STAGES = 24  # of first-order steps, each of which forgets what the last had learnt
PRICE_BY_PRODUCTS = 1000  # iterations, of a Newton stage that writes out no matrix


class Course(NamedTuple):
    method: Method
    point: Point
    watch: Watch
    ledger: Ledger
    earlier: int  # iterations that `point.k` does not count: of earlier stages and runs

    @property
    def scales_itself(self) -> bool:
        method = getattr(self.method, "inner", self.method)
        return isinstance(method, WorkingSet) and method.evens_scales


def newton_price(choice: Choice, stage: Stage) -> float:
    """About what a Newton stage costs, in first-order iterations, as timed on random problems."""
    problem, size, metric = choice.problem, choice.problem.space.size, stage.metric
    if not (problem.g is None or problem.g.convex):
        return math.inf
    if size <= MOST_ENTRIES:
        return (200 + 4 * size + size**3 / 2e4) * (1 if problem.h is None else 2)
    # By products it gains only where g's prox cannot take the metric, which Newton's model can.
    if metric is None or metric.is_even or not problem.f._is_convex:
        return math.inf
    left = Scaling(problem, metric.in_precision(choice.like.dtype), choice.like).curvatures
    return PRICE_BY_PRODUCTS if unevenness(left) > EVEN else math.inf


def to_newton(choice: Choice, course: Course, at: Standing) -> Course | None:
    stage = course.ledger.stage
    if stage.is_newton or newton_price(choice, stage) == math.inf:
        return None
    return _entered(choice, course, at, Stage(is_wide=choice.can_widen, is_newton=True))


def rescaled(choice: Choice, course: Course, at: Standing, metric: Metric | None) -> Course | None:
    stage = course.ledger.stage
    if metric is None or course.scales_itself or stage.is_newton:
        return None
    if stage.metric is None:
        is_new = needs_scaling(at.problem, metric, at.x)
    else:
        is_new = unevenness(metric.curvatures / stage.metric.curvatures) > EVEN
    return _entered(choice, course, at, stage._replace(metric=metric)) if is_new else None


def widened(choice: Choice, course: Course, at: Standing) -> Course | None:
    stage = course.ledger.stage
    if stage.is_wide or not choice.can_widen:
        return None
    return _entered(choice, course, at, stage._replace(is_wide=True))


def escalated(choice: Choice, course: Course, at: Standing, metric: Metric) -> Course | None:
    """For a run that can go no further as it is. A working set keeps its gap in float64."""
    return (
        (widened(choice, course, at) if course.scales_itself else None)
        or to_newton(choice, course, at)
        or rescaled(choice, course, at, metric)
        or widened(choice, course, at)
    )


def restarted(choice: Choice, course: Course) -> Course | None:
    """From x⁰ again, by Newton's steps, which cannot go uphill."""
    problem, x = choice.problem, course.ledger.start
    if x is None:
        return None
    duals = course.method.standing(course.point).duals
    duals = tuple(problem.xp.zeros_like(dual, dtype=x.dtype) for dual in duals)
    at = Standing(problem, x, problem.evaluate(x, False)[1], problem.objective(x), 1.0, duals)
    return to_newton(choice, course, at)


def _entered(choice: Choice, course: Course, at: Standing, stage: Stage) -> Course | None:
    old = course.ledger
    if old.stage.number >= MOST_STAGES and not stage.is_newton:
        return None
    stage = stage._replace(number=old.stage.number + 1)
    if stage.metric is not None:
        dtype = choice.problem.xp.float64 if stage.is_wide else choice.like.dtype
        stage = stage._replace(metric=stage.metric.in_precision(dtype))
    ledger = Ledger(stage, old.start_norm, old.start, old.start_objective)
    method = choice.method(ledger)
    point = method.taking_over(at)
    if not point.ok:
        return None
    watch = method.watch(point)._replace(verdict=RUNNING)
    return Course(method, point, watch, ledger, course.earlier + course.point.k)
