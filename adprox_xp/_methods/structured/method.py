"""`auto` where f and g declare structure: solve a `Subproblem`, review the whole, and repeat.

An iteration is one step on the subproblem. A review costs a full gradient; it alone can end the
run, on the duality gap if one is known.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

from ..._backend import arrays
from ..._backend.arrays import Array
from ..._backend.primitives import indexing
from ..._problem import Problem
from ..._result import Status
from ...prox._structure import PenaltyStructure
from ..accelerated.method import Accelerated, with_secants
from ..base import Method
from ..certificates import GAP
from ..point import Point, origin
from ..standing import Standing, standing_at
from ..stopping import RUNNING, STREAK, Watch
from ..survey import Survey, Surveyor
from . import newton
from .subproblem import Subproblem

FIRST_SET = 100  # at most
REDUCTION = 0.1  # of the subproblem's residual, between reviews
REVIEW_INTERVAL = 200  # iterations at most
CHEAP_NEWTON = 12  # iterations' worth; a dearer step waits until slower ones have cost as much
MOST_NEWTON_STEPS = 60


class Round(NamedTuple):
    """What holds from one review to the next."""

    index: Any  # the working set, or None for everything
    base: Array  # x when it was chosen
    free: int  # about how many of its entries will be nonzero
    chosen_at: int  # k then
    anchor: Point  # the subproblem's point at the last review
    reviewed_at: int
    step: float | None  # α, to start with
    damping: float = newton.FIRST_DAMPING
    newton_steps: int = 0
    strictness: float = 1.0  # falls when the residual promised more than the gap kept
    least_gap: float = math.inf
    strikes: int = 0  # reviews in a row at which the subproblem could go no further


class Memory(NamedTuple):
    round: Round
    inner: Point
    watch: Watch  # the inner method's, but with the verdict of the whole


def _renewed(watch: Watch, streak: int) -> Watch:
    """For a fresh inner method: only the scales of the whole run stay."""
    return Watch(watch.start_norm, streak=streak, first=watch.first, strictness=watch.strictness)


class WorkingSet(Method):
    def __init__(
        self, problem: Problem, surveyor: Surveyor, step0: float | None, tol: float
    ) -> None:
        super().__init__(problem, tol)
        self.surveyor = surveyor
        self.evens_scales = type(surveyor.g) is not PenaltyStructure
        self.step0, self.tol = step0, self.stopping.tol
        # Where the gap decides, the inner tests serve only to notice a stall.
        self._inner_tol = min(self.tol, problem.eps / 100) if self.surveyor.has_gap else tol
        self._sub: Any = None
        self._anchor: Any = None
        self._surveyed: tuple[Any, Any] = (None, None)

    def start(self, x: Array) -> Point:
        x = self.problem.space.unpack(x)
        survey = self.surveyor.survey(x, None, self.step0)
        if not survey.ok:
            return origin(self.problem, self.problem.space.pack(x))._replace(ok=False)
        blank: Any = None
        round_ = Round(None, x, 0, 0, blank, 0, self.step0)
        point = self._begin_round(self._with_new_set(round_, survey, 0), survey, 0, None)
        if self.surveyor.has_gap and self.tol > 0 and self._is_accurate(*point.memory[:2]):
            survey = self.surveyor.with_gap(survey)
            if self.surveyor.closes(survey, self.tol):
                return self._ended(point, survey, Status.CONVERGED)
        return point

    def advance(self, point: Point) -> Point:
        round_, old, watch = point.memory
        k, method = point.k + 1, self._inner_method(round_)
        if self._prefers_newton(round_, old, watch, k):
            round_, inner = self._newton_step(round_, old, method.problem)
            watch = _renewed(watch, STREAK - 1)._replace(first=watch.first or old.residual)
        else:
            if isinstance(old.memory, newton.Memory):
                old = old._replace(k=0, memory=None)
            inner = method.advance(old)
            watch = method.observe(watch, old, inner)
        point = Point(k, *inner[1:-1], Memory(round_, inner, watch))
        return self._review(point) if inner.ok and self._is_due(point) else point

    def watch(self, start: Point) -> Watch:
        return start.memory.watch

    def observe(self, watch: Watch, old: Point, point: Point) -> Watch:
        return point.memory.watch

    def going_on(self, watch: Watch, point: Point) -> Point:
        round_ = point.memory.round._replace(strictness=watch.strictness, strikes=0)
        return self._begin_round(round_, self._survey(point), point.k, watch)._replace(
            step=point.step
        )

    def certificate(self, point: Point, lenience: float) -> str | None:
        if self.gap(point) is None:
            return None
        return GAP if self.surveyor.closes(self._survey(point), lenience * self.tol) else None

    def standing(self, point: Point) -> Standing:
        survey, pack = self._survey(point), self.problem.space.pack
        x, grad = pack(survey.x), pack(survey.grad)
        if self.surveyor.f.ridge is not None:
            grad = self.problem.evaluate(x, False)[1]
        curvature = standing_at(self.problem, point).curvature
        return Standing(self.problem, x, grad, survey.objective, curvature)

    def signature(self) -> str:
        surveyor = self.surveyor
        uses = {
            "sets": surveyor.selects,
            "scales": surveyor.g.rescales,
            "entrywise": surveyor.g.is_entrywise,
            "gap": surveyor.has_gap,
            "intercept": surveyor.intercept,
            "quadratic": surveyor.f.is_quadratic,
        }
        return f"working set ({', '.join(name for name, used in uses.items() if used)})"

    def revisited(self, point: Point, objective: bool) -> tuple[Point, Point]:
        point = self._with_secants(point, keep=True)
        whole = self.expanded(point)
        return point, whole if objective else whole._replace(penalty=None)

    def residual_holds(self, whole: Point, residual: float, finished: bool) -> bool:
        if self.surveyor.g.has_residual:
            return whole.residual <= 1.01 * residual + 1e3 * self.problem.eps * whole.grad_norm
        return not finished

    def lightened(self, point: Point) -> Point:
        return self._with_secants(point, keep=False)

    def _with_secants(self, point: Point, keep: bool) -> Point:
        inner = with_secants(point.memory.inner, keep)
        return point._replace(memory=point.memory._replace(inner=inner))

    # The subproblem and its two methods.

    def _subproblem(self, round_: Round) -> Subproblem:
        if self._sub is None or self._sub.base is not round_.base:
            self._sub = self._anchor = self._method = None  # frees the old columns first
            f, g = self.surveyor.f, self.surveyor.g
            self._sub = Subproblem(self.problem, f, g, round_.index, round_.base)
        return self._sub

    def _inner_method(self, round_: Round) -> Any:
        sub, anchor = self._subproblem(round_), round_.anchor
        if self._anchor is not anchor:
            problem = sub.anchored(anchor.x, anchor.value, anchor.grad)
            problem.wants_value = problem.wants_objective = True
            method: Any = Accelerated(problem, round_.step, self._inner_tol)
            self._anchor, self._method = anchor, method
        return self._method

    def _prefers_newton(self, round_: Round, old: Point, watch: Watch, k: int) -> bool:
        if round_.newton_steps >= MOST_NEWTON_STEPS or self._is_accurate(round_, old):
            return False
        price = self._sub.newton_price(round_.free)
        if price <= CHEAP_NEWTON or round_.newton_steps:
            return True
        price *= 2  # one step is seldom enough
        if k - round_.chosen_at <= price:
            return False
        # At their rate so far, the slower steps may end the run for less.
        wanted, residual = self._wanted_residual(round_, old), old.residual
        if not 0 < wanted < residual < watch.first:
            return True
        return k * math.log(residual / wanted) > price * math.log(watch.first / residual)

    def _newton_step(self, round_: Round, old: Point, problem: Problem) -> tuple[Round, Point]:
        sub = self._sub
        if not isinstance(old.memory, newton.Memory):
            value = problem.evaluate(old.x, True, False)[0] if old.value is None else old.value
            old, q = newton.measured(problem, sub.shrink, None, old.x, value, old.grad)
            old = old._replace(memory=newton.Memory(round_.damping, q))
        inner = newton.newton_step(problem, sub.shrink, sub.hessian(old.x), old)
        if inner.memory.damping == math.inf:
            return round_._replace(newton_steps=MOST_NEWTON_STEPS), inner
        steps = round_.newton_steps + 1
        return round_._replace(damping=inner.memory.damping, newton_steps=steps), inner

    # When to review.

    def _wanted_residual(self, round_: Round, inner: Point) -> float:
        """How small the whole run needs the subproblem's residual to be."""
        curvature = inner.curvature if self._sub.scale is None else 1.0
        allowed = inner.grad_norm + curvature * inner.x_norm
        if inner.x_norm > 0:
            # The error in F is at most about ‖x‖ times the residual.
            allowed = min(allowed, abs(inner.objective or round_.anchor.objective) / inner.x_norm)
        return round_.strictness * self.tol * allowed

    def _is_accurate(self, round_: Round, inner: Point) -> bool:
        return inner.residual <= self._wanted_residual(round_, inner) or self._is_at_floor(inner)

    def _is_at_floor(self, inner: Point) -> bool:
        scale = inner.grad_norm + (inner.x_norm if self._sub.scale is not None else 0.0)
        return inner.residual <= self.problem.eps * scale

    def _is_adrift(self, round_: Round, inner: Point) -> bool:
        """Whether a Gram matrix's values have cancelled to half of the digits at its anchor."""
        if not self._sub.uses_gram or inner.objective is None or not round_.anchor.x_norm:
            return False
        cancelled = abs(inner.objective) < self.problem.eps**0.5 * abs(round_.anchor.objective)
        return cancelled and inner.x_norm < 0.5 * round_.anchor.x_norm

    def _is_due(self, point: Point) -> bool:
        round_, inner, watch = point.memory
        if watch.verdict != RUNNING or self._is_adrift(round_, inner):
            return True
        if self.surveyor.has_gap and self.tol > 0 and self._is_accurate(round_, inner):
            return True
        if not self.surveyor.selects:
            return False
        waited = point.k - round_.reviewed_at >= REVIEW_INTERVAL
        return waited or inner.residual < REDUCTION * round_.anchor.residual

    # The review.

    def _review(self, point: Point) -> Point:
        round_, inner, watch = point.memory
        surveyor, k = self.surveyor, point.k
        survey = self._survey(point)
        if not survey.ok:
            return point._replace(ok=False)
        if watch.verdict == Status.UNBOUNDED:
            return point
        finished = watch.verdict != RUNNING
        if surveyor.has_gap:
            finished = finished or (self.tol > 0 and self._is_at_floor(inner))
            if finished or self._is_accurate(round_, inner):
                survey = surveyor.with_gap(survey)
                if surveyor.closes(survey, self.tol):
                    return self._ended(point, survey, Status.CONVERGED)
                if not survey.violators:
                    round_ = self._after_open_gap(round_, survey, finished)
                    if round_.strikes >= 2 and self.tol > 0:
                        return self._ended(point, survey, Status.STALLED)
        elif finished and not survey.violators:
            # A Gram matrix's errors grow with the distance from its anchor.
            far = self._sub.uses_gram and round_.anchor.x_norm > 2 * inner.x_norm
            if not far or round_.strikes >= 20:
                return self._ended(point, survey, Status(watch.verdict))
            round_ = round_._replace(strikes=round_.strikes + 1)

        if not isinstance(inner.memory, newton.Memory) and inner.k:
            round_ = round_._replace(step=min(inner.step, 1 / (inner.curvature or 1 / inner.step)))
        stale = self._is_adrift(round_, inner) or (self._sub.uses_gram and survey.gap is not None)
        size = surveyor.rows if round_.index is None else round_.index.shape[0]
        if survey.violators or (
            surveyor.selects and 2 * self._set_size(survey, size) + FIRST_SET < size
        ):
            round_ = self._with_new_set(round_, survey, k, 2 * size if finished else 0)
        elif not (finished or stale):
            # Nothing changes, so the inner method keeps what it has learnt.
            anchor = round_.anchor._replace(residual=inner.residual)
            round_ = round_._replace(anchor=anchor, reviewed_at=k)
            return point._replace(memory=Memory(round_, inner, watch))
        return self._begin_round(round_, survey, k, watch)._replace(step=inner.step)

    def _after_open_gap(self, round_: Round, survey: Survey, finished: bool) -> Round:
        shortfall = self.tol * abs(survey.objective) / survey.gap
        stuck = finished and not survey.gap < 0.5 * round_.least_gap
        return round_._replace(
            strictness=round_.strictness * min(0.3, max(0.5 * shortfall, 1e-3)),
            least_gap=min(round_.least_gap, survey.gap),
            strikes=round_.strikes + 1 if stuck else 0,
        )

    def _set_size(self, survey: Survey, size: int) -> int:
        support = survey.support
        growth = 3 if support > 0.6 * size else 1
        most = max(growth * support, FIRST_SET - support)
        return support + min(2 * survey.violators + support // 10 + 12, most)

    def _with_new_set(self, round_: Round, survey: Survey, k: int, least: int = 0) -> Round:
        rows = self.surveyor.rows
        index, size = None, rows
        if self.surveyor.selects:
            before = rows if round_.index is None else round_.index.shape[0]
            size = indexing.steady_size(max(least, self._set_size(survey, before)), survey.x)
            # Past a half, the copy of the columns costs more than it saves.
            if 2 * size < rows:
                index = self.surveyor.g.closure(indexing.largest(survey.scores, size))
        free = (
            min(size, rows, survey.support + survey.violators)
            if survey.scores is not None
            else rows
        )
        damping = max(round_.damping, newton.FIRST_DAMPING)
        return round_._replace(
            damping=damping,
            index=index,
            base=survey.x,
            free=free,
            chosen_at=k,
            newton_steps=0,
            strikes=0,
        )

    def _begin_round(self, round_: Round, survey: Survey, k: int, watch: Watch | None) -> Point:
        sub = self._subproblem(round_)
        y, grad = sub.reduced(survey.x, survey.grad)
        if sub.newton_price(0) < math.inf:
            anchor, q = newton.measured(sub.problem, sub.shrink, None, y, survey.value, grad)
            inner = anchor._replace(memory=newton.Memory(round_.damping, q))
        else:
            inner = anchor = self._first_point(sub.problem, survey, y, grad, round_.step)
        watch = Watch(anchor.x_norm) if watch is None else _renewed(watch, 0)
        round_ = round_._replace(anchor=anchor, reviewed_at=k)
        return Point(k, *inner[1:-1], Memory(round_, inner, watch))

    def _first_point(
        self, problem: Problem, survey: Survey, y: Array, grad: Array, step: float | None
    ) -> Point:
        shrink = self._sub.shrink
        step = 1.0 if self._sub.scale is not None else step
        if shrink is not None:
            q = shrink.least_subgradient(y, grad)
        else:
            q = grad if step is None else (y - problem.forward_backward(y, grad, step)[0]) / step
        residual, *norms = arrays.read([arrays.safe_norm(v) for v in (q, y, grad)])
        values = (survey.value, survey.objective - survey.value)
        return Point(0, y, grad, 1.0, 0.0, 0.0, residual, 0.0, *norms, *values, 0, True)  # type: ignore[call-arg]

    def _ended(self, point: Point, survey: Survey, status: Status) -> Point:
        self._surveyed = (point.x, survey)
        watch = point.memory.watch._replace(verdict=int(status))
        return point._replace(memory=point.memory._replace(watch=watch))

    # The caller's variables.

    def _survey(self, point: Point) -> Survey:
        if self._surveyed[0] is not point.x:
            round_ = point.memory.round
            sub = self._subproblem(round_)
            # With centring, rounding the intercept makes the two predictions differ.
            z = None if sub.index is None or sub.means is not None else sub.predictions(point.x)
            survey = self.surveyor.survey(sub.expanded(point.x), sub.index, point.step, z)
            self._surveyed = (point.x, survey)
        return self._surveyed[1]

    def position(self, point: Point) -> Array:
        return self.problem.space.pack(self._subproblem(point.memory.round).expanded(point.x))

    def expanded(self, point: Point) -> Point:
        return self.surveyor.as_point(self._survey(point), point)

    def gap(self, point: Point) -> float | None:
        if not self.surveyor.has_gap:
            return None
        self._surveyed = (point.x, self.surveyor.with_gap(self._survey(point)))
        return self._surveyed[1].gap
