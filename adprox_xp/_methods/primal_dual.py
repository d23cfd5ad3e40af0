"""f + g + h(Kx) by the PD3O splitting, with steps from local curvature. See `docs/three-terms.md`.

    x  = prox_{γg}(p)
    y⁺ = prox_{σh*}(y + σ·K(2x − p − γ∇f(x) − γKᵀy)),    γσ‖K‖² = 0.99
    p⁺ = x − γ∇f(x) − γKᵀy⁺

Any (p, y) gives an x in g's domain and true residuals, so (p, y) may be relaxed or extrapolated.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

from .._backend import arrays
from .._backend.arrays import Array, Scalar
from .._coupling import Coupling
from .._problem import Problem
from .._result import Status
from . import anderson
from .balance import first_balance
from .base import Method
from .first_step import search_first_step
from .point import Point, origin, passed_over
from .stopping import RUNNING, Watch

DEFAULT_TOL = 1e-7  # in float64; the splitting converges sublinearly on many problems
REACH = 1.0  # the most that γ·L is set to
MOST_FAILURES = 40


class Plan(NamedTuple):
    """The choice of γ. It is revised at the end of each epoch, and epochs grow by 30%."""

    step: float  # γ for the next iteration
    curvature: float  # L, the largest L_k of this epoch and the last
    x: Array  # at the start of the epoch
    y: Array
    begun: int = 0
    length: int = 5
    recent: float = 0.0  # the largest L_k of this epoch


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
        self, problem: Problem, h: Coupling, step0: float | None, tol: float | None, mixes: bool
    ) -> None:
        super().__init__(problem, tol)
        if tol is None and problem.eps < 1e-10:
            self.stopping.tol, self.stopping.fallback = DEFAULT_TOL, 10 * DEFAULT_TOL
        self.h, self.step0, self.tol, self.mixes = h, step0, self.stopping.tol, mixes
        problem.has_objective = problem.has_objective and h.has_value

    def signature(self) -> str:
        return f"primal-dual {self.h.sizes}{', mixed' * self.mixes}"

    def start(self, x: Array) -> Point:
        problem, xp = self.problem, self.problem.xp
        point = origin(problem, problem.into_domain(x))._replace(value=None, penalty=None)
        curvature = 0.0
        if point.ok and point.grad_norm > 0:
            curvature = search_first_step(problem, point).curvature
        step = self.step0 or (
            REACH / curvature if curvature else first_balance(problem, self.h, point)
        )
        y = xp.zeros(sum(self.h.sizes), dtype=x.dtype, device=arrays.device(x))
        plan = Plan(step, curvature, point.x, y)
        return point._replace(memory=Memory(point.x, y, xp.zeros_like(x), step, y, plan))

    def advance(self, old: Point) -> Point:
        problem, h, memory = self.problem, self.h, old.memory
        p, y, pull, gamma = memory.p, memory.y, memory.pull, memory.plan.step
        x = problem.prox(p, memory.step)
        if gamma != memory.step:  # keeps the subgradient (p − x)/γ
            p = p if x is p else x + (p - x) * (gamma / memory.step)
            memory = memory._replace(history=None, to_beat=math.inf)
        value, grad = problem.evaluate(x, problem.wants_value)
        sigma = 0.99 / (gamma * h.norm) / h.norm

        descent = problem.vectors.forward(x, grad, gamma)
        reflected = problem.vectors.forward(descent, pull, gamma)
        if x is not p:
            reflected += x
            reflected -= p
        reflected *= sigma
        w = h.apply(reflected)
        w += y
        dual = h.dual_prox(w, sigma)
        del w, reflected
        new_pull = h.adjoint(dual)
        dp = problem.vectors.forward(descent, new_pull, gamma)
        dp -= p
        dy, dpull = dual - y, new_pull - pull
        del descent

        plan = memory.plan
        vectors = [dp, dy, dpull, x - old.x, grad - old.grad, x, grad, dual]
        if revising := _epoch_is_over(plan, old.k + 1):
            vectors += [x - plan.x, dual - plan.y]
        values = [value, self._penalty(x)] if problem.wants_objective else []
        norms, (work, *values) = self._read(old, vectors, [arrays.inner(new_pull, x), *values])
        del vectors
        p_move, y_move, pull_move, move, change, x_norm, grad_norm, y_norm, *travel = norms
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

        if curvature > plan.recent:
            plan = plan._replace(curvature=max(plan.curvature, curvature), recent=curvature)
        peaks = max(memory.peaks[0], x_norm), max(memory.peaks[1], y_norm)
        memory = memory._replace(
            step=gamma, dual=dual, plan=plan, dual_residual=dual_residual, peaks=peaks, failures=0
        )
        error = self._error(point, memory, y_norm, abs(work), still=p_move + y_move == 0)
        size = math.hypot(p_move / gamma**0.5, y_move / sigma**0.5)
        memory = self._moved(
            memory._replace(error=error), (p, y, pull), (dp, dy, dpull), sigma, size
        )
        if revising:
            plan = self._revised(plan, point, dual, y_norm, *travel)
        elif gamma * plan.curvature > 1.3 * REACH:
            plan = plan._replace(step=REACH / plan.curvature)
        return point._replace(memory=memory._replace(plan=plan))

    def _penalty(self, x: Array) -> Any:
        return self.problem.penalty_at_prox(x) + self.h.value(x)

    def _read(self, old: Point, vectors: list[Array], others: list[Any]) -> tuple[Any, Any]:
        """The norms of the vectors, and the others, in one transfer."""
        low, high = self.problem.safe_range
        safe = all(low < peak < high for peak in old.memory.peaks) and old.grad_norm < high
        sums = [arrays.inner(v, v) if safe else arrays.safe_norm(v) for v in vectors]
        read = arrays.read([*sums, *others])
        return [math.sqrt(v) if safe else v for v in read[: len(sums)]], read[len(sums) :]

    def _backed_off(self, old: Point, gamma: float, curvature: float) -> Point:
        """The step left f's domain or met far more curvature: start again from x, shorter."""
        memory, step = old.memory, max(gamma / 10, REACH / curvature if curvature else 0.0)
        plan = memory.plan._replace(step=step, curvature=REACH / step)
        y, failures = memory.dual, memory.failures + 1
        memory = memory._replace(p=old.x, y=y, pull=self.h.adjoint(y), step=step, plan=plan)
        memory = memory._replace(failures=failures, history=None, to_beat=math.inf)
        return passed_over(old, memory)._replace(ok=failures < MOST_FAILURES)

    def _moved(self, memory: Memory, state: Any, changes: Any, sigma: float, size: float) -> Memory:
        """The next (p, y): relaxed, and extrapolated for as long as that shrinks the residual."""
        xp, gamma, (dp, dy, _) = self.problem.xp, memory.step, changes
        curvature = memory.plan.curvature
        rows = anderson.depth(dp.shape[0] + dy.shape[0]) if self.mixes and size > 0 else 0
        relaxation = min(1.5 if rows or not curvature else 1.9, 1.98 - gamma * curvature / 2)
        residual = xp.concat([dp / gamma**0.5, dy / sigma**0.5]) if rows else None
        forward, backwards = self.problem.vectors.forward, -max(relaxation, 0.5)
        following = [forward(*pair, backwards) for pair in zip(state, changes, strict=True)]
        if not rows:
            return memory._replace(p=following[0], y=following[1], pull=following[2])
        history, to_beat = memory.history, math.inf
        if history is None:
            history = anderson.History.begun(joined := xp.concat(following), residual, rows)
        elif size > memory.to_beat:
            joined = history.successor
            history = None
        else:
            history, to_beat = history.extended(xp.concat(following), residual), size
            joined = history.extrapolated(size, self.problem.eps)
        n = dp.shape[0]
        p, y, pull = joined[:n], joined[n:-n], joined[-n:]
        return memory._replace(p=p, y=y, pull=pull, history=history, to_beat=to_beat)

    def _revised(
        self, plan: Plan, point: Point, y: Array, y_norm: float, x_travel: float, y_travel: float
    ) -> Plan:
        """Move γ halfway, in the logarithm, to where x and y travel alike in their metrics."""
        gamma, norm, eps = point.step, self.h.norm, self.problem.eps
        x_moved, y_moved = x_travel > 100 * eps * point.x_norm, y_travel > 100 * eps * y_norm
        limit = 100.0 if point.k < 100 else 10.0
        factor = limit ** (x_moved - y_moved)
        if x_moved and y_moved:
            factor = min(max(math.sqrt(x_travel / y_travel / norm / gamma), 1 / limit), limit)
        step, slopes = gamma * factor, point.grad_norm + norm * y_norm
        # Keep both steps long enough for the residuals to show above rounding.
        share = 4 * eps / max(self.tol, eps**0.7)
        if slopes > 0 and point.x_norm > 0:
            step = max(step, share * point.x_norm / slopes)
            step = min(step, point.x_norm / (share * norm * y_norm)) if y_norm else step
        curvature = plan.recent or plan.curvature / limit
        step = min(step, REACH / curvature) if curvature else step
        step = min(max(step, gamma / limit, self.problem.huge**-0.5), gamma * limit)
        return Plan(step, curvature, point.x, y, point.k, int(0.3 * point.k) + 10)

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
        extent = norm * max(point.x_norm, tiny * length)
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
            if error <= self.tol:
                verdict = int(Status.CONVERGED)
            elif point.x_norm > max(self.problem.huge**0.3, 1e3 * watch.start_norm):
                verdict = int(Status.UNBOUNDED)
            elif self.tol and idle > 200 + point.k / 3 and error <= 1e4 * self.problem.eps:
                verdict = int(Status.STALLED)
        return watch._replace(verdict=verdict, best=best, idle=idle)

    def good_enough(self, watch: Watch, point: Point, objective: Scalar | None) -> Any:
        return point.memory.error <= self.stopping.fallback

    def goal(self, point: Point) -> float:
        error = point.memory.error
        return point.residual * self.tol / error if error else 0.0

    def penalty(self, point: Point) -> Any:
        return self.problem.penalty(point.x) + self.h.value(point.x)

    def duals(self, point: Point) -> tuple[Any, float | None]:
        return self.h.unpack(point.memory.dual), point.memory.dual_residual

    def residual_holds(self, whole: Point, residual: float, finished: bool) -> bool:
        return True  # any (p, y) is a sound start for any g, h and K


def _epoch_is_over(plan: Plan, k: int) -> bool:
    """Early, if f has flattened since it last held γ down."""
    flattened = 0 < 10 * plan.recent < plan.curvature and plan.step * plan.curvature > REACH / 2
    return k - plan.begun >= (10 if flattened else plan.length)


def _ratio(residual: float, scale: float) -> float:
    return residual / scale if scale else math.inf if residual else 0.0
