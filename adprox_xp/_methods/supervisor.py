"""Decides, from evidence, whether a run ends; and for `auto`, in which stage it goes on."""

from __future__ import annotations

import math
from typing import NamedTuple

from .._backend import arrays
from .._problem.metric import measure
from .._result import Status
from . import changes
from .certificates import FIXED_POINT, NEWTON_STEP, rays
from .certificates.conflict import constraints_conflict
from .certificates.decrement import THOROUGH_ROUNDS, Finding, examine, quick_rounds
from .changes import Course
from .choice import Choice
from .stages import Ledger
from .standing import Standing
from .stopping import LENIENCE, RUNNING, default_tol

FIRST_SLOW = 32  # iterations of a stage before its rate is believed
MOST_PATIENCE = 4000  # iterations before Newton's, so that the default max_iter leaves them room
LAST_SEARCH = 1000  # iterations in search of a common point, for a run that can go no further


class Ending(NamedTuple):
    status: Status
    certificate: str | None = None
    is_lenient: bool = False  # whether the tolerance gave way
    ran_away: bool = False  # x grew without limit, but F did not fall so
    objective: float | None = None  # at the last point, if the evidence needed it


class Supervisor:
    def __init__(self, choice: Choice) -> None:
        self.choice, self.problem = choice, choice.problem
        self.tol = choice.tol or default_tol(self.problem)
        self.lenience = LENIENCE if choice.given_tol is None else 1.0
        self.may_separate = rays.may_separate(self.problem)
        # With tol = 0 the caller wants the iterations, and nothing else.
        self.adapts = choice.is_auto and choice.tol > 0
        reviews = self.adapts or self.may_separate or self.problem.h is not None
        self.reviews = reviews and choice.tol > 0

    def settled(self, course: Course) -> Course | Ending:
        """After a proposal to end, or when a review is due."""
        if course.watch.verdict == RUNNING:
            return self._reviewed(course)
        method, point = course.method, course.point
        certificate = method.certificate(point, 1.0)
        if certificate is not None and not course.ledger.stage.is_newton:
            return Ending(Status.CONVERGED, certificate)
        at = method.standing(point).valued()
        outcome = self._judged(course, at, certificate)
        if isinstance(outcome, Ending) and at.x is point.x and method.problem is at.problem:
            return outcome._replace(objective=at.objective)
        return outcome

    def _judged(self, course: Course, at: Standing, certificate: str | None) -> Course | Ending:
        verdict = course.watch.verdict
        if at.objective is not None and not at.objective < math.inf:
            return Ending(Status.NON_FINITE)
        if self.may_separate and rays.separates(at.problem, at.x):
            return Ending(Status.SEPARABLE)
        if self.adapts and self.start_below(course.ledger, at.objective) is not None:
            return self._restarted(course) or Ending(Status.STALLED)
        if certificate is not None:
            return self._vouched(course, at, certificate)
        if verdict == Status.UNBOUNDED:
            if rays.falls_without_end(at):
                return Ending(Status.UNBOUNDED)
            return self._restarted(course) or Ending(Status.STALLED, ran_away=True)
        return (
            self._confirmed(course, at) if verdict == Status.CONVERGED else self._stuck(course, at)
        )

    def _vouched(self, course: Course, at: Standing, certificate: str) -> Ending:
        """A Newton stage's own verdict. At a kink of a user's f its short differences feign a wall,
        which longer ones show up."""
        if self.tol < self.problem.eps:
            return Ending(Status.STALLED)
        if at.problem.f._hessian_at(at.problem.space.unpack(at.x)) is None:
            finding = examine(at, course.ledger.demand(self.tol), quick_rounds(0))
            if finding.seen_error > LENIENCE and not finding.is_blurred:
                return Ending(Status.STALLED)
        return Ending(Status.CONVERGED, certificate)

    def _restarted(self, course: Course) -> Course | None:
        return changes.restarted(self.choice, course) if self.adapts else None

    def start_below(self, ledger: Ledger, objective: float | None) -> float | None:
        """F(x⁰), if the run is `auto` and that is lower than `objective` by more than rounding."""
        slack = max(32 * self.problem.eps, self.tol) * abs(ledger.start_objective)
        if objective is None or not objective > ledger.start_objective + slack:
            return None
        first = self.problem.strict_objective(ledger.start)  # x⁰ or g may have changed since
        return first if objective > first + slack else None

    # Proposals.

    def _confirmed(self, course: Course, at: Standing) -> Course | Ending:
        ledger, watch = course.ledger, course.watch
        if at.problem.g is None and at.problem.h is None and not arrays.norm(at.grad):
            return Ending(Status.CONVERGED, FIXED_POINT)
        if self.tol < self.problem.eps and course.point.residual > 0:
            return Ending(Status.STALLED)
        rounds = quick_rounds(course.earlier + course.point.k)
        finding = examine(at, ledger.demand(self.tol), rounds)
        if finding.error <= 1:
            return Ending(Status.CONVERGED, NEWTON_STEP)
        watch = watch.refuted(finding.error)
        spent = watch.strictness * self.tol < 0.01 * at.problem.eps
        if self.choice.tol > 0 and (spent or finding.is_blurred or ledger.stage.is_newton):
            return self._stuck(course, at)
        if rays.falls_without_end(at, self._trusts_flatness(at, finding)):
            return Ending(Status.UNBOUNDED)
        rescaled = (
            changes.rescaled(self.choice, course, at, finding.metric) if self.adapts else None
        )
        point = course.method.going_on(watch, course.point)
        return rescaled or course._replace(point=point, watch=watch)

    def _stuck(self, course: Course, at: Standing) -> Course | Ending:
        """The method can go no further in this form."""
        if self.tol < self.problem.eps:
            return Ending(Status.STALLED)
        ledger, method = course.ledger, course.method
        wide = at.within(self.choice.widest)
        finding = examine(
            wide, ledger.demand(self.tol)._replace(held_to=self.problem.eps), THOROUGH_ROUNDS
        )
        has_gap = method.gap(course.point) is not None and not ledger.stage.number
        # A Newton stage knows better, and a gap may yet close in float64.
        if finding.error <= 1 and not (has_gap and wide is not at) and not ledger.stage.is_newton:
            return Ending(Status.CONVERGED, NEWTON_STEP)
        if rays.falls_without_end(wide, self._trusts_flatness(wide, finding)):
            return Ending(Status.UNBOUNDED)
        if wide.problem.h is not None and constraints_conflict(wide, LAST_SEARCH):
            return Ending(Status.INFEASIBLE)
        if (
            self.adapts
            and (following := changes.escalated(self.choice, course, at, finding.metric))
            is not None
        ):
            return following
        certificate = method.certificate(course.point, self.lenience)
        is_likely = finding.likely_error <= self.lenience
        if ledger.stage.is_newton:  # whose model may hide a slope that the finding sees
            certificate = certificate if is_likely else None
        elif certificate is None and is_likely:
            certificate = NEWTON_STEP
        if certificate is None:
            return Ending(Status.STALLED)
        return Ending(Status.CONVERGED, certificate, is_lenient=True)

    def _trusts_flatness(self, at: Standing, finding: Finding) -> bool:
        """In float32, a curvature that is lost in rounding may still be real."""
        return finding.is_flat and at.problem.f_eps < 1e-10

    # Reviews.

    def _reviewed(self, course: Course) -> Course | Ending:
        method, point, watch, ledger = course.method, course.point, course.watch, course.ledger
        k, best = point.k, min(watch.best, point.residual)
        renewed = ledger._replace(review_at=2 * k, residual=best)
        course = course._replace(ledger=renewed)
        if self.may_separate and rays.separates(self.problem, method.position(point)):
            return Ending(Status.SEPARABLE)
        if k < FIRST_SLOW:
            return course
        remaining = _remaining(k, ledger.residual, best, self._goal(course))
        price = changes.newton_price(self.choice, ledger.stage)
        is_late = k >= min(4 * price, MOST_PATIENCE)
        if remaining <= k and not (ledger.stage.is_newton or is_late):
            return course

        at = method.standing(point)
        if at.problem.h is not None:
            violation = arrays.read([at.problem.h.violation(at.x)])[0]
            course = course._replace(ledger=renewed._replace(violation=violation))
            is_stubborn = violation > 0.5 * ledger.violation
            if is_stubborn and constraints_conflict(at.within(self.choice.widest), k):
                return Ending(Status.INFEASIBLE)
        if not self.adapts:
            return course
        wants_newton = is_late or (4 * k >= price and remaining > price)
        return self._hastened(course, at.valued(), wants_newton)

    def _hastened(self, course: Course, at: Standing, wants_newton: bool) -> Course | Ending:
        """For a slow run of `auto`."""
        is_newton = course.ledger.stage.is_newton
        if (at.objective or 0) < 0:
            finding = examine(at, course.ledger.demand(self.tol), 0) if is_newton else None
            if rays.falls_without_end(at, bool(finding and self._trusts_flatness(at, finding))):
                return Ending(Status.UNBOUNDED)
        newton = changes.to_newton(self.choice, course, at) if wants_newton else None
        if newton or is_newton or course.scales_itself:
            return newton or course
        metric = measure(at.problem, at.x, at.curvature, at.site)
        return changes.rescaled(self.choice, course, at, metric) or course

    def _goal(self, course: Course) -> float:
        if self.problem.h is not None:  # there, `Watch.best` is a relative error
            return self.tol * course.watch.strictness
        return course.method.goal(course.point) * course.watch.strictness


def _remaining(k: int, before: float, now: float, goal: float) -> float:
    """The iterations to go, at the rate at which the residual fell over the last half of them."""
    if not 0 < goal < now < before < math.inf:
        return math.inf
    return 0.5 * k * math.log(now / goal) / math.log(before / now)
