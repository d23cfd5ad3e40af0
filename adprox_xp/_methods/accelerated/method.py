"""AdProxGD with a quasi-Newton term inside the prox, and a guard. See `docs/auto.md`.

With q = (x − prox(x − α∇f(x)))/α, which vanishes exactly at solutions, the step is
x⁺ = prox(x − α∇f(x) + t·(α·q − H·q)). At t = 0 that is the paper's step.
"""

from __future__ import annotations

import math
from typing import NamedTuple

from ... import rules
from ..._backend import arrays
from ..._backend.arrays import Array, inner
from ..._problem import Problem
from ..._result import Status
from ..base import Method
from ..paper.method import MAX_RETRIES, RETRY_FACTOR, ProximalGradient
from ..point import Point, passed_over, rounding_of_objective, values_at
from ..stopping import Watch
from .secants import Secants, capacity

WINDOW = 5  # a trial must beat the worst of this many objectives
BACKTRACK = 0.3
LEAST_TRUST = 0.02
PATIENCE = 30  # iterations without progress, plus half of those before, that bring on plain steps
FAST_RATE, FAST_RATE_IF_LARGE, LARGE = 0.5, 0.8, 200_000


class Memory(NamedTuple):
    least: float  # the residual of the last record
    level: float = math.inf  # the objective at the last progress
    progressed: int = 0  # the k of that progress; 0 while plain steps are fast enough
    window: tuple[float, ...] = ()  # recent objectives, less the current one
    trust: float = 1.0  # t
    q: Array = None
    secants: Secants | None = None


class Accelerated(ProximalGradient):
    def __init__(self, problem: Problem, step0: float | None, tol: float) -> None:
        super().__init__(problem, rules.AdProxGD(), step0, tol)
        # The paper's steps may climb. Unless f is convex, that can lose the start's valley.
        self.descends = problem.has_objective and not problem.f._is_convex
        if self.descends:
            problem.wants_value = problem.wants_objective = True

    def _climbs(self, old: Point, point: Point) -> bool:
        if not (self.descends and point.ok) or old.objective is None:
            return False
        return point.objective > old.objective + rounding_of_objective(self.problem, point)

    def first(self, start: Point) -> Point:
        point = super().first(start)
        for _ in range(MAX_RETRIES):
            if not self._climbs(start, point):
                break
            point = self._finite_step(start, RETRY_FACTOR * point.step)._replace(theta=point.theta)
        return point._replace(memory=Memory(point.residual))

    def _plain_step(self, point: Point) -> Point:
        new = super().step(point)
        return self._shortened(point, new) if self._climbs(point, new) else new

    def _shortened(self, point: Point, trial: Point) -> Point:
        """x stays, and the rule goes on from a shorter step."""
        memory = point.memory._replace(trust=1.0, q=None, secants=None)
        return passed_over(point, memory)._replace(step=BACKTRACK * trial.step, theta=0.0)

    def step(self, point: Point) -> Point:
        memory, k = point.memory, point.k
        if not memory.progressed:
            # While plain steps are quick, they are also the cheapest in time and in memory.
            rate = FAST_RATE if point.x.shape[0] < LARGE else FAST_RATE_IF_LARGE
            if point.residual <= memory.least * rate ** (k - 3):
                return self._plain_step(point)._replace(memory=memory)
            memory = Memory(point.residual, progressed=k)
        low, high = self.problem.safe_range
        safe = low < point.grad_norm < high and low < point.move and point.x_norm < high
        if safe and k <= 1.5 * memory.progressed + PATIENCE:
            tried = self._accelerated_step(point, memory)
            if tried is not None:
                return tried
        new = self._plain_step(point)
        return new._replace(memory=_noting_progress(Memory(*memory[:3]), new))

    def observe(self, watch: Watch, old: Point, point: Point) -> Watch:
        objective = point.objective
        if objective is not None and objective < -self.problem.huge:
            return watch._replace(verdict=int(Status.UNBOUNDED))
        return super().observe(watch, old, point)

    def signature(self) -> str:
        return "accelerated"

    def revisited(self, point: Point, objective: bool) -> tuple[Point, Point]:
        point, whole = super().revisited(point, objective)
        return with_secants(point, keep=True), whole

    def residual_holds(self, whole: Point, residual: float, finished: bool) -> bool:
        convex = self.problem.g is None or self.problem.g.convex
        return not (finished or convex) or Method.residual_holds(self, whole, residual, finished)

    def lightened(self, point: Point) -> Point:
        return with_secants(point, keep=False)

    def _accelerated_step(self, point: Point, memory: Memory) -> Point | None:
        """One trial; or None where only the plain step, with its retries, can help."""
        problem, secants, trust = self.problem, memory.secants, memory.trust
        step = self.next_step(point) if trust == 1 else point.step
        q = self._fixed_point_residual(point.x, point.grad, step) if secants is None else memory.q
        if secants is None:
            secants = Secants.empty(q, capacity(q, problem.space.precision.bits))
        v = self._target(point, step, q, secants, trust)
        x = problem.prox(v, step)
        value, grad = problem.evaluate(x, problem.f_has_value)

        xp, new_q = problem.xp, self._fixed_point_residual(x, grad, step)
        s, y = x - point.x, new_q - q
        sums = [inner(s, y), inner(y, y), inner(s, s), inner(x, x), inner(grad, grad)]
        if problem.g is not None:
            v = v - x
            v /= step
            v += grad
            sums.append(inner(v, v))
            v = grad - point.grad
            sums.append(inner(v, v))
        rows = secants.with_trial(s, y)
        del s, y, v
        products, read = arrays.read_both(
            rows @ new_q, [*sums, *values_at(problem, x, value, True)]
        )
        sy, yy = read[:2]
        move, x_norm, grad_norm, *rest = map(math.sqrt, read[2 : len(sums)])
        residual, change = rest or (grad_norm, math.sqrt(yy))
        value, penalty = [*read[len(sums) :], None, None][:2]
        ok = math.isfinite(residual + yy + change + x_norm + (value or 0.0) + products.sum())
        curvature = change / move if move else 0.0
        scalars = (step, step / point.step, curvature, residual, move, x_norm, grad_norm)
        new = Point(point.k + 1, x, grad, *scalars, value, penalty, point.trials + 1, ok)

        if not ok:
            if not secants.pairs:
                problem.wants_value |= problem.f_has_value
                return None
            secants = secants._replace(rows=secants.with_trial(*[xp.zeros_like(x)] * 2))
        # The trapezoid rule stands in where values are missing, or lost in rounding.
        rise = float(products[secants.spare]) - 0.5 * sy
        if new.objective is not None and point.objective is not None:
            measured = new.objective - point.objective
            rise = rise if abs(measured) <= rounding_of_objective(problem, point) else measured
        if not secants.pairs and self._climbs(point, new):
            return self._shortened(point._replace(memory=memory), new)
        if secants.pairs and not (ok and rise <= max(memory.window, default=0.0)):
            return self._turned_down(point, memory._replace(secants=secants), new)

        if sy > 1e-10 * move * math.sqrt(yy) > 0:
            secants = secants.keep(rows, products, sy, yy)
        else:  # the model would not be convex
            secants = secants.cleared()
        window = (*(past - rise for past in memory.window[1 - WINDOW :]), 0.0)
        memory = Memory(*memory[:3], window, 1.0, new_q, secants)
        return Point(*new[:-1], _noting_progress(memory, new))

    def _fixed_point_residual(self, x: Array, grad: Array, step: float) -> Array:
        if self.problem.g is None:
            return grad
        q = x - self.problem.forward_backward(x, grad, step)[0]
        q /= step
        return q

    def _target(self, point: Point, step: float, q: Array, secants: Secants, trust: float) -> Array:
        """The argument of the prox."""
        if not secants.pairs:
            return self.problem.vectors.forward(point.x, point.grad, step)
        v = secants.correction()
        v += (secants.gamma - (0.0 if self.problem.g is None else step)) * q
        v *= -trust
        if self.problem.g is not None:
            v -= step * point.grad
        v += point.x
        return self.problem.without_skew(v)

    def _turned_down(self, point: Point, memory: Memory, trial: Point) -> Point:
        """Try again nearer the plain step; in the end, forget the pairs and take that step."""
        secants, trust = memory.secants, memory.trust * BACKTRACK
        if trust >= LEAST_TRUST or secants is None:
            return passed_over(point, memory._replace(trust=trust))._replace(step=trial.step)
        step = min(trial.step, secants.gamma)
        memory = memory._replace(trust=trust, secants=secants.cleared())
        return passed_over(point, memory)._replace(step=step)


def with_secants(point: Point, keep: bool) -> Point:
    """The point with a copy of its secants, if it has any, or with none."""
    memory = point.memory
    if not isinstance(memory, Memory) or memory.secants is None:
        return point
    secants = memory.secants.detached() if keep else None
    q = None if secants is None else memory.q
    return point._replace(memory=memory._replace(secants=secants, q=q))


def _noting_progress(memory: Memory, point: Point) -> Memory:
    """Progress is a record residual, or a sufficient fall of the objective since the last."""
    least, objective, residual = memory.least, point.objective, point.residual
    if residual < 0.99 * least:
        level = memory.level if objective is None else min(memory.level, objective)
        return Memory(residual, level, point.k, *memory[3:])
    if objective is not None and objective < memory.level - 1e-4 * point.step * residual * residual:
        return Memory(least, objective, point.k, *memory[3:])
    return memory
