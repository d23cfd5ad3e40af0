"""A run under `jax.jit` or `jax.vmap`: the same steps and tests, with every outcome as data."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

from .._backend.arrays import Array
from .._backend.libraries import pytrees
from .._backend.libraries.pytrees import while_loop
from .._backend.scalars import loop, negate, where
from .._methods.certificates.decrement import THOROUGH_ROUNDS, examine, quick_rounds
from .._methods.certificates.demand import Demand
from .._methods.certificates.rays import falls_without_end
from .._methods.choice import Choice
from .._methods.paper.method import LineSearch
from .._methods.point import Point
from .._methods.standing import Standing, standing_at
from .._methods.stopping import LENIENCE, RUNNING, Watch, default_tol
from .._problem.terms import Tally
from .._result import Result, State, Status
from ..losses._function import Function
from .driver import Options

MESSAGE = "Solved under a JAX transformation; Status(int(result.status)) tells how it ended."


class _Carry(NamedTuple):
    point: Point
    watch: Watch
    objective: Any  # at the last proposal
    tally: Tally = (0, 0, 0)  # of the certificates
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
        problem.counts.set(carry.tally)
        at = standing_at(problem, point).valued()
        watch = _settled(choice, at, point, watch)
        return _Carry(
            point, watch, at.objective, problem.counts.tally(), negate(running(point, watch))
        )

    point, watch = start, method.watch(start)
    if options.max_iter:
        point, watch = taken(start, watch, method.first(start))
    carry = _Carry(point, watch, 0.0 if problem.has_objective else None)
    point, watch, objective, tally, _ = while_loop(lambda c: negate(c.ended), until_settled, carry)

    status = where(watch.verdict == RUNNING, int(Status.MAX_ITER), watch.verdict)
    if objective is not None:
        status = where(negate(objective < math.inf), int(Status.NON_FINITE), status)

    xp, unpack = problem.xp, problem.space.unpack
    status, nit = xp.asarray(status), xp.asarray(point.k)
    nfev = xp.asarray(tally[0] + values_each * (point.trials + 1))
    njev = xp.asarray(tally[1] + point.trials + 1)
    nprox = xp.asarray(tally[2] + projections + point.trials * (problem.g is not None))
    step, residual = xp.asarray(point.step), xp.asarray(point.residual)
    state = State(nit, unpack(point.x), unpack(point.grad), step, residual)
    outcome = (status == Status.CONVERGED, status, MESSAGE, nit, nfev, njev, nprox, residual)
    return Result(state.x, objective, *outcome, None, None, state)


def _settled(choice: Choice, at: Standing, point: Point, watch: Watch) -> Watch:
    """`Supervisor.settled`, for a run that has one stage."""
    problem, proposed = choice.problem, watch.verdict
    tol = where(choice.tol > 0, choice.tol, default_tol(problem))
    spent = (watch.strictness * tol < 0.03 * problem.eps) & (choice.tol > 0)
    stuck = (proposed == Status.STALLED) | ((proposed == Status.CONVERGED) & spent)
    rounds = where(
        stuck, THOROUGH_ROUNDS, where(proposed == Status.CONVERGED, quick_rounds(point.k), 0)
    )
    finding = examine(
        at, Demand(tol, watch.start_norm, held_to=where(stuck, problem.eps, 0.0)), rounds
    )
    lenience = LENIENCE if choice.given_tol is None else 1.0
    passes = (finding.error <= 1) | (stuck & (finding.likely_error <= lenience))
    passes &= (tol >= problem.eps) | (point.residual == 0)

    verdict = where(stuck | (proposed == Status.UNBOUNDED), int(Status.STALLED), RUNNING)
    passes &= proposed != Status.UNBOUNDED
    is_endless = falls_without_end(at, is_asked=negate(passes) & (proposed != RUNNING))
    verdict = where(is_endless, int(Status.UNBOUNDED), verdict)
    verdict = where(passes, int(Status.CONVERGED), verdict)
    verdict = where((proposed == RUNNING) | (proposed == Status.NON_FINITE), proposed, verdict)
    return watch.refuted(finding.error)._replace(verdict=verdict)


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
