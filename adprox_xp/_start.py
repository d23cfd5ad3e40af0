"""Where a run begins: at x0, exactly where another stopped, or warmly from its x."""

from __future__ import annotations

import math
from typing import NamedTuple

from ._backend import arrays
from ._backend.arrays import Array, safe_norm
from ._methods.base import Method
from ._methods.point import Point
from ._methods.stopping import RUNNING, Watch
from ._snapshot import Snapshot


class Start(NamedTuple):
    point: Point
    watch: Watch
    earlier: int  # iterations of earlier runs that `point.k` does not count


def fresh(method: Method, x: Array, earlier: int = 0) -> Start:
    point = method.start(arrays.copy(x))
    if point.ok is False:
        raise ValueError(
            "f or its gradient is not finite at x0; start inside f's domain, and check f's data "
            "for NaN and infinity."
        )
    return Start(point, method.watch(point), earlier)


def begin(method: Method, x: Array, snapshot: Snapshot | None) -> Start:
    if snapshot is None:
        return fresh(method, x)
    return _resumed(method, x, snapshot) or fresh(method, x, snapshot.k)


def _resumed(method: Method, x: Array, snapshot: Snapshot) -> Start | None:
    """None unless f and g, looked at again, are at x what they were."""
    if snapshot.signature != method.signature() or not snapshot.point.k:
        return None
    problem, watch = method.problem, snapshot.watch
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
    return Start(point, watch, snapshot.k - point.k)
