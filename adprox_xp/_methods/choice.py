"""From `method=` to a `Method`."""

from __future__ import annotations

from typing import Any

from .. import _checks, rules
from .._problem import Problem
from .._space import ArraySpace
from ..losses._structure import loss_structure
from ..prox._structure import penalty_structure
from .accelerated import Accelerated
from .base import Method
from .primal_dual import PrimalDual
from .proximal_gradient import LineSearch, ProximalGradient
from .working_set import WorkingSet

NAMED_RULES: dict[str, rules.Rule] = {
    "auto": rules.AdProxGD(),
    "adproxgd": rules.AdProxGD(),
    "adgd": rules.AdGD(),
    "adgd2020": rules.AdGD2020(),
    "armijo": rules.Armijo(),
}


def choose(problem: Problem, method: Any, x: Any, step0: Any, tol: float | None) -> Method:
    if problem.h is not None:
        mixes = _checks.choice("with h, method", method, ("auto", "adproxgd")) == "auto"
        return PrimalDual(problem, problem.h, x, _checked_step(step0), tol, mixes)
    if isinstance(method, str) and method == "auto" and not problem.traced:
        step0 = _checked_step(step0)
        return _structured(problem, x, step0, tol) or Accelerated(problem, step0, tol)
    return plain_method(problem, method, step0, tol)


def plain_method(problem: Problem, method: Any, step0: Any, tol: float | None) -> ProximalGradient:
    rule = NAMED_RULES.get(method) if isinstance(method, str) else method
    if isinstance(rule, type) or not isinstance(rule, rules.Rule):
        raise ValueError(
            f"method must be one of {', '.join(map(repr, NAMED_RULES))}, or a rule such as "
            f"rules.Fixed(0.1), with theta0 and next_step; got {_checks.describe(method)}."
        )
    kind = LineSearch if isinstance(rule, rules.Armijo) else ProximalGradient
    return kind(problem, rule, _checked_step(step0), tol)


def _checked_step(step0: Any) -> float | None:
    return None if step0 is None else _checks.number("step0", step0, strict=True)


def _structured(problem: Problem, x: Any, step0: float | None, tol: float | None) -> Method | None:
    space = problem.space
    if not (isinstance(space, ArraySpace) and space.shape and problem.has_objective):
        return None
    if space.is_complex or (f := loss_structure(problem.f)) is None:
        return None
    g = penalty_structure(problem.g, space.unpack(x), f.loss.intercept, f.ridge)
    if g is None or not f.helps_with(g):
        return None
    return WorkingSet(problem, f, g, step0, tol)
