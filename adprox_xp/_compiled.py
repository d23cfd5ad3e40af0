"""A run under `jax.jit` or `jax.vmap`: the same steps and tests, with every outcome as data."""

from __future__ import annotations

import math
from typing import Any

from ._backend import pytrees
from ._backend.arrays import Array
from ._backend.scalars import loop, negate, where
from ._driver import Options
from ._methods.point import Point
from ._methods.proximal_gradient import LineSearch
from ._methods.stopping import RESTING, RUNNING, Watch
from ._result import Result, State, Status
from .losses._function import Function

MESSAGE = "Solved under a JAX transformation; Status(int(result.status)) tells how it ended."
Carry = tuple[Point, Watch]


def solve(method: Any, x: Array, options: Options) -> Result:
    _refuse_what_needs_the_host(method, options)
    problem, stopping = method.problem, method.stopping
    # No later look at f can send a compiled run back, so a function's domain is watched throughout.
    problem.wants_value = problem.f_has_value and isinstance(problem.f, Function)
    start = method.start(x)
    values_each, projections = problem.counts.nfev, problem.counts.nprox

    def taken(carry: Carry, new: Point) -> Carry:
        old, watch = carry
        failed = old._replace(trials=new.trials), watch._replace(verdict=int(Status.NON_FINITE))
        return pytrees.select(new.ok & old.ok, (new, stopping.update(watch, old, new)), failed)

    def running(carry: Carry) -> Any:
        return (carry[1].verdict == RUNNING) & (carry[0].k < options.max_iter)

    def until_rest(carry: Carry) -> Carry:
        point, watch = loop(running, lambda c: taken(c, method.step(c[0])), carry)
        rested = where(stopping.is_fixed(point), int(Status.CONVERGED), RUNNING)
        return point, watch._replace(verdict=where(watch.verdict == RESTING, rested, watch.verdict))

    carry = start, method.watch(start)
    if options.max_iter:
        carry = taken(carry, method.first(start))
        carry = loop(lambda c: running(c) | (c[1].verdict == RESTING), until_rest, carry)
    point, watch = carry

    objective, values = None, values_each * (point.trials + 1)
    if problem.has_objective:
        value = problem.evaluate(point.x, True, False)[0] if point.value is None else point.value
        objective, values = value + problem.penalty(point.x), values + (point.value is None)
    status = where(watch.verdict == RUNNING, int(Status.MAX_ITER), watch.verdict)
    settled = (status == Status.STALLED) & stopping.good_enough(watch, point, objective)
    status = where(settled, int(Status.CONVERGED), status)
    if objective is not None:
        status = where(negate(objective < math.inf), int(Status.NON_FINITE), status)

    xp, unpack = problem.xp, problem.space.unpack
    status, nit, nfev, njev = map(xp.asarray, (status, point.k, values, point.trials + 1))
    nprox = xp.asarray(projections + point.trials * (problem.g is not None))
    step, residual = xp.asarray(point.step), xp.asarray(point.residual)
    state = State(nit, unpack(point.x), unpack(point.grad), step, residual)
    outcome = (status == Status.CONVERGED, status, MESSAGE, nit, nfev, njev, nprox, residual)
    return Result(state.x, objective, *outcome, None, None, state)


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
