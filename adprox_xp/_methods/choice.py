"""From `method=` to a `Method`."""

from __future__ import annotations

from functools import cached_property
from typing import Any

from .. import rules
from .._backend import arrays
from .._backend.arrays import Array
from .._inputs import checks
from .._problem import Problem, widened
from .._problem.metric import measure, needs_scaling
from .accelerated.method import Accelerated
from .base import Method
from .framed import Framed
from .paper.method import LineSearch, ProximalGradient
from .proximal_newton import ProximalNewton
from .splitting.method import PrimalDual
from .stages import Ledger, Stage
from .stopping import default_tol
from .structured.method import WorkingSet
from .survey import surveyor_for

NAMED_RULES: dict[str, rules.Rule] = {
    "auto": rules.AdProxGD(),
    "adproxgd": rules.AdProxGD(),
    "adgd": rules.AdGD(),
    "adgd2020": rules.AdGD2020(),
    "armijo": rules.Armijo(),
}


class Choice:
    """The caller's method. A named one has only the `plain` form; `auto` has one for each stage."""

    def __init__(
        self, problem: Problem, method: Any, x: Array, step0: Any, tol: float | None
    ) -> None:
        self.problem, self.given_tol = problem, tol
        self.like = problem.xp.broadcast_to(problem.xp.zeros_like(x[:1]), x.shape)
        self.tol = default_tol(problem) if tol is None else tol
        if problem.h is not None:
            checks.choice("with h, method", method, ("auto", "adproxgd"))
        self.is_auto = isinstance(method, str) and method == "auto" and not problem.traced
        self.step0 = _checked_step(step0)
        if self.is_auto or problem.h is not None:
            self.plain = self._first_order(problem, Stage(), self.step0)
        else:
            self.plain = plain_method(problem, method, step0, self.tol)

    @cached_property
    def widest(self) -> Problem:
        """The problem in float64, if it can be had."""
        return widened(self.problem, self.like) or self.problem

    @property
    def can_widen(self) -> bool:
        return self.widest is not self.problem

    def first_stage(self, x: Array) -> Stage:
        """With a metric, if f or K declares an uneven one that no working set takes care of."""
        problem, plain = self.problem, self.plain
        if not self.is_auto or (isinstance(plain, WorkingSet) and plain.evens_scales):
            return Stage()
        metric = measure(problem, x, None)
        return (
            Stage(metric) if metric is not None and needs_scaling(problem, metric, x) else Stage()
        )

    def can_take(self, stage: Stage) -> bool:
        """Whether another run's stage is one that this run could be in."""
        if stage.metric is None and not stage.number:
            return True
        if (
            stage.metric is not None
            and stage.metric.means is not None
            and not self.problem.f.intercept
        ):
            return False
        return self.is_auto and (not stage.is_wide or self.can_widen)

    def method(self, ledger: Ledger) -> Method:
        stage = ledger.stage
        if stage.metric is None and not stage.number:
            return self.plain

        def inner(problem: Problem) -> Method:
            if stage.is_newton:
                return ProximalNewton(problem, ledger.demand(self.tol))
            return self._first_order(problem, stage, None)

        working = self.widest if stage.is_wide else self.problem
        like = arrays.widened(self.like[:1]) if stage.is_wide else self.like[:1]
        like = working.xp.broadcast_to(like, self.like.shape)
        return Framed(self.problem, working, stage.metric, like, inner)

    def _first_order(self, problem: Problem, stage: Stage, step0: float | None) -> Method:
        if problem.h is not None:
            return PrimalDual(problem, problem.h, self.like, step0, self.tol, self.is_auto)
        if stage.metric is None:
            like = arrays.widened(self.like) if stage.is_wide else self.like
            if (surveyor := surveyor_for(problem, like)) is not None:
                return WorkingSet(problem, surveyor, step0, self.tol)
        return Accelerated(problem, step0, self.tol)


def plain_method(problem: Problem, method: Any, step0: Any, tol: float) -> ProximalGradient:
    rule = NAMED_RULES.get(method) if isinstance(method, str) else method
    if isinstance(rule, type) or not isinstance(rule, rules.Rule):
        raise ValueError(
            f"method must be one of {', '.join(map(repr, NAMED_RULES))}, or a rule such as "
            f"rules.Fixed(0.1), with theta0 and next_step; got {checks.describe(method)}."
        )
    kind = LineSearch if isinstance(rule, rules.Armijo) else ProximalGradient
    return kind(problem, rule, _checked_step(step0), tol)


def _checked_step(step0: Any) -> float | None:
    return None if step0 is None else checks.number("step0", step0, strict=True)
