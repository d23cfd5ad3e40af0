"""A run under `jax.jit` or `jax.vmap`: the same steps and tests, with every outcome as data."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

from ._backend import pytrees
from ._backend.arrays import Array
from ._backend.pytrees import while_loop
from ._backend.scalars import loop, negate, where
from ._driver import Options
from ._methods.certificates.decrement import THOROUGH_ROUNDS, examine, quick_rounds
from ._methods.certificates.demand import zero_for
from ._methods.certificates.rays import falls_without_end
from ._methods.choice import Choice
from ._methods.point import Point
from ._methods.proximal_gradient import LineSearch
from ._methods.standing import standing_at
from ._methods.stopping import LENIENCE, RUNNING, Watch, default_tol
from ._result import Result, State, Status
from .losses._function import Function

MESSAGE = "Solved under a JAX transformation; Status(int(result.status)) tells how it ended."


class _Carry(NamedTuple):
    point: Point
    watch: Watch
    gradients: Any = 0  # that certificates took
    ended: Any = False


def solve(choice: Choice, x: Array, options: Options) -> Result:
    method: Any = choice.plain
    _refuse_what_needs_the_host(method, options)
    problem, stopping = method.problem, method.stopping
    # No later look at f can send a compiled run back, so a function's domain is watched throughout.
    problem.wants_value = problem.f_has_value and isinstance(problem.f, Function)
    start = method.start(problem.into_domain(x))
    values_each, projections = problem.counts.nfev, problem.counts.nprox

    def taken(old: Point, watch: Watch, new: Point) -> tuple[Point, Watch]:
        failed = old._replace(trials=new.trials), watch._replace(verdict=int(Status.NON_FINITE))
        return pytrees.select(new.ok & old.ok, (new, stopping.update(watch, old, new)), failed)

    def running(point: Point, watch: Watch) -> Any:
        return (watch.verdict == RUNNING) & (point.k < options.max_iter)

    def until_settled(carry: _Carry) -> _Carry:
        point, watch = loop(
            lambda pair: running(*pair),
            lambda pair: taken(*pair, method.step(pair[0])),
            (carry.point, carry.watch),
        )
        watch, gradients = _settled(choice, point, watch)
        return _Carry(point, watch, carry.gradients + gradients, negate(running(point, watch)))

    carry = _Carry(start, method.watch(start))
    if options.max_iter:
        carry = _Carry(*taken(start, carry.watch, method.first(start)))
        carry = while_loop(lambda carry: negate(carry.ended), until_settled, carry)
    point, watch = carry.point, carry.watch

    objective, values = None, values_each * (point.trials + 1)
    if problem.has_objective:
        value = problem.evaluate(point.x, True, False)[0] if point.value is None else point.value
        objective, values = value + problem.penalty(point.x), values + (point.value is None)
    status = where(watch.verdict == RUNNING, int(Status.MAX_ITER), watch.verdict)
    if objective is not None:
        status = where(negate(objective < math.inf), int(Status.NON_FINITE), status)

    xp, unpack = problem.xp, problem.space.unpack
    status, nit, nfev, njev = map(
        xp.asarray, (status, point.k, values, point.trials + 1 + carry.gradients)
    )
    nprox = xp.asarray(projections + point.trials * (problem.g is not None))
    step, residual = xp.asarray(point.step), xp.asarray(point.residual)
    state = State(nit, unpack(point.x), unpack(point.grad), step, residual)
    outcome = (status == Status.CONVERGED, status, MESSAGE, nit, nfev, njev, nprox, residual)
    return Result(state.x, objective, *outcome, None, None, state)


def _settled(choice: Choice, point: Point, watch: Watch) -> tuple[Watch, Any]:
    """`Supervisor.settled` for a run that has one stage; and the gradients that it took."""
    problem, proposed = choice.problem, watch.verdict
    at, tol = standing_at(problem, point).valued(), choice.tol or default_tol(problem)
    spent = (watch.strictness * tol < 0.03 * problem.eps) & (choice.tol > 0)
    stuck = (proposed == Status.STALLED) | ((proposed == Status.CONVERGED) & spent)
    rounds = where(
        stuck, THOROUGH_ROUNDS, where(proposed == Status.CONVERGED, quick_rounds(point.k), 0)
    )
    finding = examine(at, tol, zero_for(watch.start_norm, where(stuck, problem.eps, 0.0)), rounds)
    lenience = LENIENCE if choice.given_tol is None else 1.0
    passes = (finding.error <= 1) | (stuck & (finding.likely_error <= lenience))
    passes &= (tol >= problem.eps) | (point.residual == 0)

    verdict = where(stuck | (proposed == Status.UNBOUNDED), int(Status.STALLED), RUNNING)
    verdict = where(falls_without_end(at), int(Status.UNBOUNDED), verdict)
    verdict = where(passes & (proposed != Status.UNBOUNDED), int(Status.CONVERGED), verdict)
    verdict = where((proposed == RUNNING) | (proposed == Status.NON_FINITE), proposed, verdict)
    return watch.refuted(finding.error)._replace(verdict=verdict), finding.gradients


def _refuse_what_needs_the_host(method: Any, options: Options) -> None:
    for name in options.on_host():
        raise ValueError(
            f"{name} cannot be used under jax.jit or jax.vmap, where the loop is compiled; leave "
            "it out, or call minimize outside the transformation."
        )
    if isinstance(method, LineSearch):
        raise ValueError(
            "method 'armijo' cannot be compiled; under jax.jit or jax.vmap use an adaptive rule "
            "such as 'adproxgd'."
        )
