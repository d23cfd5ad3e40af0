"""f + g + h(Kx) by the PD3O splitting, with steps from local curvature. See `docs/three-terms.md`.

    x  = prox_{γg}(p)
    y⁺ = prox_{σh*}(y + σ·K(2x − p − γ∇f(x) − γKᵀy)),    γσ‖K‖² = 0.99
    p⁺ = x − γ∇f(x) − γKᵀy⁺

Any (p, y) gives an x in g's domain and true residuals, so (p, y) may be relaxed or extrapolated.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

from ..._backend import arrays
from ..._backend.arrays import Array
from ..._backend.primitives.splitting import splitting_for, square
from ..._problem import Coupling, Problem
from ..._result import Status
from ..base import Method
from ..point import Point, origin, passed_over
from ..standing import Standing
from ..stopping import RUNNING, Watch
from . import anderson
from .balance import REACH, Plan, first_balance, first_curvature

MOST_FAILURES = 40


class Memory(NamedTuple):
    p: Array
    y: Array
    pull: Array  # Kᵀy
    step: float  # the γ that goes with p
    dual: Array  # the y⁺ that goes with the point's x
    plan: Plan
    dual_residual: float = math.inf
    error: float = math.inf  # the larger residual, over what tol = 1 would allow it
    peaks: tuple[float, float] = (0.0, 0.0)  # of ‖x‖ and ‖y‖
    failures: int = 0
    history: anderson.History | None = None
    to_beat: float = math.inf  # the fixed-point residual, if (p, y) is extrapolated


class PrimalDual(Method):
    rechecks = True

    def __init__(
        self, problem: Problem, h: Coupling, x: Array, step0: Any, tol: float, mixes: bool
    ) -> None:
        super().__init__(problem, tol)
        self.splitting = splitting_for(x)
        self.depth = anderson.depth(x.shape[0] + sum(h.sizes)) if mixes else 0
        self.h, self.step0, self.tol, self.mixes = h, step0, self.stopping.tol, mixes

    def signature(self) -> str:
        return f"primal-dual {self.h.sizes}{', mixed' * self.mixes}"

    def start(self, x: Array) -> Point:
        problem, xp = self.problem, self.problem.xp
        point = origin(problem, x)._replace(value=None, penalty=None)
        curvature = first_curvature(problem, point) if point.ok else 0.0
        step = self.step0 or (
            REACH / curvature if curvature else first_balance(problem, self.h, point)
        )
        y = xp.zeros(sum(self.h.sizes), dtype=x.dtype, device=arrays.device(x))
        plan = Plan(step, curvature, point.x, y)
        return point._replace(memory=Memory(point.x, y, xp.zeros_like(x), step, y, plan))

    def taking_over(self, at: Standing) -> Point:
        point, y = self.start(at.x), self.h.dual_from(at.duals)
        memory = point.memory
        pull = self.h.adjoint(y)
        # With this p, the first prox leaves a solution where it is.
        p = at.x if self.problem.g is None else at.x - memory.step * (point.grad + pull)
        return point._replace(
            memory=memory._replace(p=p, y=y, pull=pull, dual=y, plan=memory.plan._replace(y=y))
        )

    def standing(self, point: Point) -> Standing:
        duals = self.h.subgradients(point.memory.dual)
        return Standing(
            self.problem, point.x, point.grad, point.objective, 1 / point.memory.step, duals
        )

    def advance(self, old: Point) -> Point:
        problem, h, splitting, memory = self.problem, self.h, self.splitting, old.memory
        p, y, pull, plan, gamma = memory.p, memory.y, memory.pull, memory.plan, memory.plan.step
        x = problem.prox(p, memory.step)
        if gamma != memory.step:  # keeps the subgradient (p − x)/γ
            p = p if x is p else x + (p - x) * (gamma / memory.step)
            memory = memory._replace(history=None, to_beat=math.inf)
        value, grad = problem.evaluate(x, problem.wants_value)
        sigma = 0.99 / (gamma * h.norm) / h.norm

        w = h.apply(splitting.reflected(p, x, grad, pull, gamma, sigma))
        w += y
        dual = h.dual_prox(w, sigma)
        del w

        low, high = problem.safe_range
        safe = all(low < peak < high for peak in memory.peaks) and old.grad_norm < high
        measure, weight = square if safe else arrays.safe_norm, self._relaxation(plan)
        next_y, y_sums = splitting.relaxed(y, dual, weight, measure)
        vectors = (old.x, old.grad, p, pull, x, grad, h.adjoint(dual))
        next_p, next_pull, (*sums, work) = splitting.primal_update(vectors, gamma, weight, measure)
        del vectors
        sums += y_sums
        if revising := plan.is_over(old.k + 1):
            sums += [measure(x - plan.x), measure(dual - plan.y)]
        values = [value, problem.nonsmooth_value(x)] if problem.wants_objective else []
        read = arrays.read([*sums, work, *values])
        norms, (work, *values) = read[: len(sums)], read[len(sums) :]
        norms = list(map(math.sqrt, norms)) if safe else norms
        p_move, pull_move, move, change, x_norm, grad_norm, y_move, y_norm, *travel = norms

        curvature = change / move if move > 100 * problem.eps * x_norm else 0.0
        finite = math.isfinite(p_move + y_move + pull_move + change + x_norm + sum(values[:1]))
        if not finite or (gamma * curvature > 4 and old.k):
            return self._backed_off(old, gamma, curvature if finite else 0.0)

        # Each residual allows for what rounding could hide in it.
        residual = (p_move + problem.eps * x_norm) / gamma
        dual_residual = (y_move + problem.eps * y_norm) / sigma
        dual_residual += h.norm * (p_move + gamma * pull_move)
        value, penalty = values or (None, None)
        measures = (gamma, 1.0, curvature, residual, move, x_norm, grad_norm, value, penalty)
        point = Point(old.k + 1, x, grad, *measures, old.trials + 1, True)

        plan = plan.having_met(curvature)
        peaks = max(memory.peaks[0], x_norm), max(memory.peaks[1], y_norm)
        memory = memory._replace(
            step=gamma, dual=dual, plan=plan, dual_residual=dual_residual, peaks=peaks, failures=0
        )
        error = self._error(point, memory, y_norm, abs(work), still=p_move + y_move == 0)
        memory = memory._replace(p=next_p, y=next_y, pull=next_pull, error=error)
        if self.depth and (size := math.hypot(p_move / gamma**0.5, y_move / sigma**0.5)):
            moves = [(next_p - p) / (weight * gamma**0.5), (dual - y) / sigma**0.5]
            memory = self._extrapolated(memory, problem.xp.concat(moves), size)
        if revising:
            plan = plan.revised(problem, h.norm, self.tol, point, dual, [y_norm, *travel])
        return point._replace(memory=memory._replace(plan=plan))

    def _relaxation(self, plan: Plan) -> float:
        most = 1.5 if self.depth or not plan.curvature else 1.9
        return max(min(most, 1.98 - plan.step * plan.curvature / 2), 0.5)

    def _backed_off(self, old: Point, gamma: float, curvature: float) -> Point:
        """The step left f's domain or met far more curvature: start again from x, shorter."""
        memory, step = old.memory, max(gamma / 10, REACH / curvature if curvature else 0.0)
        plan = memory.plan._replace(step=step, curvature=REACH / step)
        y, failures = memory.dual, memory.failures + 1
        memory = memory._replace(p=old.x, y=y, pull=self.h.adjoint(y), step=step, plan=plan)
        memory = memory._replace(failures=failures, history=None, to_beat=math.inf)
        return passed_over(old, memory)._replace(ok=failures < MOST_FAILURES)

    def _extrapolated(self, memory: Memory, residual: Array, size: float) -> Memory:
        """Anderson's (p, y), for as long as it shrinks the residual, whose norm is `size`."""
        joined = self.problem.xp.concat([memory.p, memory.y, memory.pull])
        history, to_beat = memory.history, math.inf
        if history is None:
            history = anderson.History.begun(joined, residual, self.depth)
        elif size > memory.to_beat:
            joined, history = history.successor, None
        else:
            history, to_beat = history.extended(joined, residual), size
            joined = history.extrapolated(size, self.problem.eps)
        n = memory.p.shape[0]
        p, y, pull = joined[:n], joined[n:-n], joined[-n:]
        return memory._replace(p=p, y=y, pull=pull, history=history, to_beat=to_beat)

    # Stopping.

    def _error(
        self, point: Point, memory: Memory, y_norm: float, work: float, still: bool
    ) -> float:
        """The least tol that this point meets."""
        norm, curvature, (x_peak, y_peak) = self.h.norm, memory.plan.curvature, memory.peaks
        tiny = max(1e-3, 32 * self.problem.eps / (self.tol or 1.0))  # for scales of last resort
        length = point.grad_norm / curvature if curvature else 0.0
        length = min(length or 1e-6, x_peak) if x_peak else length
        slopes = point.grad_norm + norm * y_norm
        if slopes <= tiny * self.tol * norm * y_peak:  # the dual solution is 0
            slopes = max(slopes, tiny * norm * y_peak)
        slopes = max(slopes, tiny * curvature * point.x_norm)
        # If x* is 0, the length of a step is the only one there is.
        extent = norm * max(point.x_norm, tiny * length, tiny * memory.step * slopes)
        # The dual residual times ‖y‖ is about what it adds to the objective.
        energy = 3 * (work + point.grad_norm * length)
        allowed = max(min(extent, energy / y_norm), tiny * extent) if y_norm else extent
        if still and not slopes:
            return 0.0
        return max(_ratio(point.residual, slopes), _ratio(memory.dual_residual, allowed))

    def observe(self, watch: Watch, old: Point, point: Point) -> Watch:
        error = point.memory.error
        best, idle = (error, 0) if error < 0.9 * watch.best else (watch.best, watch.idle + 1)
        verdict = RUNNING
        if point.x is not old.x or not point.memory.failures:
            if error <= self.tol * watch.strictness:
                verdict = int(Status.CONVERGED)
            elif point.x_norm > max(self.problem.huge**0.3, 1e3 * watch.start_norm):
                verdict = int(Status.UNBOUNDED)
            elif self.tol and idle > 200 + point.k / 3 and error <= 1e4 * self.problem.eps:
                verdict = int(Status.STALLED)
        return watch._replace(verdict=verdict, best=best, idle=idle)

    def goal(self, point: Point) -> float:
        error = point.memory.error
        return point.residual * self.tol / error if error else 0.0

    def duals(self, point: Point) -> tuple[Any, float | None]:
        return self.h.unpack(self.h.subgradients(point.memory.dual)), point.memory.dual_residual

    def residual_holds(self, whole: Point, residual: float, finished: bool) -> bool:
        return True  # any (p, y) is a sound start for any g, h and K


def _ratio(residual: float, scale: float) -> float:
    return residual / scale if scale else math.inf if residual else 0.0
