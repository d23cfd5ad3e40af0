"""When a run has converged, stalled or run away. `docs/stopping.md` gives the reasons.

The tests are scalar arithmetic with no branch, so they run under `jax.jit` as they are.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

from .._backend.arrays import Scalar
from .._backend.scalars import divide, maximum, minimum, negate, sqrt, where
from .._problem import Problem
from .._result import Status
from .point import Point

RUNNING = -1
RESTING = -2  # x and ∇f(x) = 0 do not change, but g's pull may be lost in rounding

STREAK = 4  # iterations in a row that must pass the test on the distance
PATIENCE = 30  # idle iterations without a new best residual
FALLBACK = 100.0  # the default tolerance gives way by this much once a run has stalled
ZERO = 1e-15  # x counts as 0 below this fraction of min(‖x⁰‖, 1)


class Watch(NamedTuple):
    """What the tests remember from one iteration to the next."""

    start_norm: Scalar
    verdict: Any = RUNNING
    streak: Any = STREAK - 1  # so that a start at the solution passes at once
    flattest: Scalar = math.inf  # the least L_k of the streak
    best: Scalar = math.inf  # the least residual
    idle: Any = 0
    stiffness: Scalar = 0.0  # the last L_k measured while idle
    peak: Scalar = 0.0  # the largest residual or change of gradient
    longest: Scalar = 0.0  # the longest move
    first: Scalar = 0.0  # the first residual


class Stopping:
    def __init__(self, problem: Problem, tol: float | None) -> None:
        self.problem, self.eps = problem, problem.eps
        self.tol = (1e-9 if self.eps < 1e-10 else 1e-5) if tol is None else tol
        self.fallback = FALLBACK * self.tol if tol is None else tol
        self.local = sqrt(maximum(self.tol, self.eps))
        self.runaway = problem.huge**0.6

    def start(self, point: Point) -> Watch:
        return Watch(point.x_norm)

    def update(self, watch: Watch, old: Point, point: Point) -> Watch:
        tol, eps = self.tol, self.eps
        step, _, curvature, residual, move, x_norm, grad_norm = point[3:10]
        rounding = eps * (x_norm + step * grad_norm)  # of x − α∇f
        if not self.problem.traced and (
            # Most iterations are far from every ending; this only saves time on them.
            watch.longest >= move > 1e3 * rounding
            and watch.peak >= residual > tol * (grad_norm + curvature * x_norm)
            and ZERO < x_norm < self.runaway
            and old.curvature > 0
            and watch.verdict == RUNNING
        ):
            if residual < watch.best or watch.streak:
                best, idle = (residual, 0) if residual < watch.best else (watch.best, watch.idle)
                return Watch(watch.start_norm, RUNNING, 0, math.inf, best, idle, *watch[6:])
            return watch
        local = move <= self.local * x_norm
        peak = maximum(watch.peak, maximum(residual, curvature * move))
        longest = maximum(watch.longest, move)
        best = minimum(watch.best, residual)
        zero = ZERO * minimum(watch.start_norm, 1.0)
        lost = x_norm > maximum(self.runaway, 1e3 * watch.start_norm)

        # A step can be too short for the prox to move x, which would hide g's part of ∇̃F.
        blur = 0.0 if self.problem.g is None else eps * x_norm / step
        exact = (move == 0) & (residual == 0) & (blur <= math.sqrt(eps) * grad_norm)
        if self.problem.g is None:
            exact = residual == 0
        # g balances ∇f, and x has settled.
        balanced = (residual + blur <= tol * grad_norm) & (
            move <= tol * x_norm + 4 * eps * step * grad_norm
        )
        # residual/L estimates the distance to the solution.
        measured = (move > 0) | (curvature > 0)
        flattest = minimum(watch.flattest, curvature)
        near = local & (residual <= tol * flattest * x_norm) & (blur <= tol * curvature * x_norm)
        near &= self._smooth(residual, peak, longest, x_norm)
        streak = where(measured, where(near, watch.streak + 1, 0), watch.streak)
        flattest = where(measured, where(near, flattest, math.inf), watch.flattest)
        # The solution is 0, where no relative test can pass.
        vanished = x_norm + move + residual * maximum(step, divide(1.0, curvature)) <= zero
        first = where(watch.first > 0, watch.first, residual)
        ran_off, settled = self._ran_off(watch.start_norm, first, point), streak >= STREAK
        converged = exact | ((tol > 0) & (balanced | (settled & negate(ran_off)) | vanished))

        # Idle: the rule will not lengthen the step, yet x or ∇f changes only by rounding.
        idling = ((move <= 16 * rounding) & (step <= old.step)) | (
            (old.curvature == 0) & (step < old.step)
        )
        idle = where(best < watch.best, 0, watch.idle + where(idling, 1, 0))
        stiffness = where(local & (curvature > 0), curvature, watch.stiffness)
        stiffness = where(idling & (curvature > 0), curvature, stiffness)

        verdict = where((idle >= PATIENCE) & (tol > 0), int(Status.STALLED), RUNNING)
        # Once rounding has swallowed that slope, no further step can tell more.
        swallowed = ran_off & settled & (residual * step <= 30 * rounding)
        verdict = where(swallowed & (tol > 0), int(Status.UNBOUNDED), verdict)
        verdict = where(lost & (x_norm > old.x_norm), int(Status.UNBOUNDED), verdict)
        verdict = where((move == 0) & (residual == 0) & (grad_norm == 0), RESTING, verdict)
        verdict = where(converged, int(Status.CONVERGED), verdict)
        records = (best, idle, stiffness, peak, longest, first)
        return Watch(watch.start_norm, verdict, streak, flattest, *records)

    def _ran_off(self, start_norm: Scalar, first: Scalar, point: Point) -> Any:
        """Whether x has leapt far down a slope that is still there, so that ‖x‖ proves nothing."""
        residual, objective = point.residual, point.objective
        steep = residual > 0.01 * first
        if objective is not None:
            downhill = (objective < 0) & (residual > math.sqrt(self.eps) * first)
            steep = (steep | downhill) & (100 * residual * point.x_norm >= abs(objective))
        return steep & (point.x_norm > 100 * start_norm)

    def _smooth(self, residual: Scalar, peak: Scalar, longest: Scalar, x_norm: Scalar) -> Any:
        """False at a kink of f, where x jams and L_k explodes but the residual stays up."""
        return (residual <= 0.01 * peak) | (longest <= self.local * x_norm)

    def is_fixed(self, point: Point) -> Any:
        """Settle RESTING: x minimizes f, so it is a solution if no step lets g move it."""
        problem = self.problem
        moved = problem.xp.any(problem.prox(point.x, problem.huge) != point.x)
        return negate(moved if problem.traced else bool(moved))

    def good_enough(self, watch: Watch, point: Point, objective: Scalar | None) -> Any:
        """Whether a stalled run is at a solution, as far as rounding lets one tell."""
        tol, stiffness, residual = self.fallback, watch.stiffness, point.residual
        smooth = self._smooth(residual, watch.peak, watch.longest, point.x_norm)
        # If the solution is 0, x is left wandering in the gradient's rounding errors.
        scale = maximum(point.x_norm, self.local * minimum(watch.start_norm, 1.0))
        near = smooth & (residual <= tol * stiffness * scale)
        near &= negate(self._ran_off(watch.start_norm, watch.first, point))
        if objective is None:
            return near
        gain = residual * maximum(point.x_norm, divide(residual, stiffness))
        return near | (gain <= self.eps * tol * abs(objective))
