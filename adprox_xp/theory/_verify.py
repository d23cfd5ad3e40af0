"""`verify`: run the solver, and weigh each statement that covers its rule."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from .. import rules
from .._backend import arrays
from .._inputs import checks
from .._methods.accelerated.method import Accelerated
from .._methods.choice import recipe_for
from .._methods.form import paper_method
from .._problem import Problem, define
from .._run import api, driver
from ._guarded import GuardedTrace
from ._report import Check, Report
from ._statements import ADGD, ADPROXGD, ANY, GUARDED, STATEMENTS, Statement
from ._trace import Trace
from ._uncertain import uncertain


def verify(
    f: Any,
    x0: Any,
    g: Any = None,
    *,
    jac: Callable[[Any], Any] | bool | None = None,
    x_star: Any = None,
    lipschitz: float | Callable[[float], float] | None = None,
    method: str | rules.Rule = "adproxgd",
    n_iter: int = 200,
    step0: float | None = None,
) -> Report:
    """Check the paper's statements at every iteration of a run. f and g must be convex.

    Args:
        f, x0, g, jac, step0: As in `minimize`. A `State` as x0 gives only its x.
        x_star: A minimizer. By default one is computed, and its error is allowed for.
        lipschitz: The Lipschitz constant of ∇f on the ball B(x*, R), or a function that gives
            it from R. Without it, the statements that mention L are reported as not checked.
        method: One of the paper's rules. A rule of your own is held to AdProxGD's statements.
            With "auto", its guarded steps are held to theirs, and its shadow to AdProxGD's.
        n_iter: The iterations to take. Fewer are, if x stops moving or a norm passes 1e100.

    >>> from adprox_xp import losses, prox
    >>> report = verify(losses.LeastSquares([[1, 0], [0, 3]], [2, 1]), [5, 5], prox.L1(1))
    >>> report.ok, report["energy"].verdict, report["step_sum"].verdict
    (True, 'holds', 'not checked: needs lipschitz')
    """
    n_iter = checks.count("n_iter", n_iter, 1)
    if lipschitz is not None and not callable(lipschitz):
        lipschitz = checks.number("lipschitz", lipschitz)
    x0 = api.start_of(x0)
    problem, x = define(f, x0, g, jac)
    recipe = recipe_for(problem, method, step0, 0.0)
    notes = []
    computed = x_star is None
    if computed:
        with driver.unwarned():
            reference = api.minimize(f, x0, g, jac=jac, tol=problem.eps**0.75)
        x_star = reference.x
        notes.append(f"x* was computed, to a residual of {reference.residual:.1e}.")
    with arrays.on_device(x), arrays.quiet():
        x_star = problem.space.pack(problem.space.accept("x_star", [x_star]))
        checks.finite("x_star", x_star)
        if recipe.is_auto:
            solver = Accelerated(problem, x, recipe.step0, 0.0)
            trace: Trace = GuardedTrace(problem, solver, x, x_star, n_iter)
        else:
            trace = Trace(problem, paper_method(problem, recipe), x, x_star, n_iter)
        families = (ANY, _adopt_rule(trace, recipe.rule), GUARDED if recipe.is_auto else ANY)
        if lipschitz is not None:
            radius = math.sqrt(abs(trace.R2.value) + trace.R2.error)
            trace.set_lipschitz(lipschitz(radius) if callable(lipschitz) else lipschitz)
        unmet = _unmet_needs(problem, trace, computed)
        weighed = [_weigh(s, trace, unmet) for s in STATEMENTS if s.covers in families]
    if trace.broke_down:
        last = trace.n_iter + 1
        weighed.append(Check("finite_iterates", last, -1.0, last))
    return Report(tuple(weighed), trace.n_iter, tuple(notes))


def _adopt_rule(trace: Trace, rule: rules.Rule) -> str:
    """The statements that the rule answers to. Fills in their θ₀ and γ."""
    if type(rule) in (rules.Armijo, rules.Fixed):
        return ANY
    if isinstance(rule, (rules.AdGD, rules.AdGD2020)):
        # The 2020 rule meets both of Algorithm 1's bounds with γ = 1/2.
        trace.gamma, trace.theta[0] = getattr(rule, "gamma", 0.5), rule.theta0
        return ADGD
    trace.theta[0] = rules.AdProxGD.theta0
    return ADPROXGD


def _unmet_needs(problem: Problem, trace: Trace, computed: bool) -> dict[str, str]:
    reach = trace.alpha[0] * trace.Lk[1] if len(trace.alpha) else 0.0
    needs = {
        "f": (problem.f_has_value, "needs the value of f"),
        "g": (problem.g_has_value, "needs the value of g"),
        "smooth": (problem.g is None, "stated for g = 0 only"),
        "x_star": (not computed, "x* was computed"),
        "L": (trace.lipschitz < math.inf, "needs lipschitz"),
        "first step": (1 / math.sqrt(2) <= reach <= 2, "α₀L₁ is outside [1/√2, 2]"),
        "no retry": (not trace.retried, "a step was shortened to stay finite"),
    }
    return {name: reason for name, (met, reason) in needs.items() if not met}


def _weigh(statement: Statement, trace: Trace, unmet: dict[str, str]) -> Check:
    name = statement.sides.__name__
    for need in statement.needs:
        if need in unmet:
            return Check(name, skipped=unmet[need])
    indices, margins = [np.zeros(0, int)], [np.zeros(0)]
    for k, *sides in statement.sides(trace):
        left, right = map(uncertain, sides)
        slack = left.error + right.error
        size = np.maximum(abs(left.value), abs(right.value)) + slack
        margin = (right.value - left.value + slack) / np.where(size > 0, size, 1.0)
        margin = np.where(np.isfinite(left.value) & (right.value == math.inf), 1.0, margin)
        # NaN proves nothing, and must not pass for proof.
        margins.append(np.broadcast_to(np.where(np.isnan(margin), -1.0, margin), k.shape))
        indices.append(k)
    k, margin = np.concatenate(indices), np.concatenate(margins)
    if not len(k):
        return Check(name)
    failed = k[margin < 0]
    first = int(failed.min()) if len(failed) else None
    return Check(name, len(set(k.tolist())), float(margin.min()), first)
