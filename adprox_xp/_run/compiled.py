"""The loop under `jax.jit` and `jax.vmap`: the same steps and certificates, with outcomes as data.

Shapes are fixed there, so the only change of stage is to a new metric.
"""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any, NamedTuple

from .._backend import arrays
from .._backend.arrays import Array, Flag, Scalar
from .._backend.libraries.pytrees import mapped
from .._backend.scalars import minimum, where
from .._inputs import trees
from .._methods.base import MethodState
from .._methods.certificates.ruling import ESCALATE, Ending
from .._methods.changes import MOST_STAGES, is_new_metric
from .._methods.choice import Choice, Course
from .._methods.form import Form
from .._methods.judge import Judge
from .._methods.pace import Pace, reviewed
from .._methods.stages import Ledger, Review, Stage
from .._methods.standing import Standing
from .._methods.stopping import NON_FINITE, RUNNING
from .._problem.batch import Batch
from .._result import Result, State, Status
from .driver import Options
from .report import last_point, result_of
from .start import with_start

LARGEST_COUNT = 1 << 30  # of iterations: a traced count has only 32 bits


class _Carry(NamedTuple):
    ledger: Ledger
    at: Standing  # where the stage begins
    state: MethodState | None
    is_new: Flag = True  # whether the stage has yet to begin
    earlier: Scalar = 0  # iterations of the stages before it
    ending: Ending = Ending()


def solve(choice: Choice, x: Array, options: Options, batch: Batch | None) -> Result:
    for name in options.on_host():
        raise ValueError(
            f"{name} cannot be used under jax.jit or jax.vmap, where the loop is compiled; leave "
            "it out, or call minimize outside the transformation."
        )
    problem, judge, most = choice.problem, Judge(choice), min(options.max_iter, LARGEST_COUNT)
    flow, xp, (ledger, x) = problem.flow, problem.xp, choice.opening(x)
    plain = None if choice.recipe.is_auto else choice.plain

    def form_of(ledger: Ledger) -> Form:
        stage = ledger.stage
        stage = Stage(stage.metric, is_scaled=stage.is_scaled, number=stage.number)
        return plain or choice.form(ledger._replace(stage=stage))

    def begun(form: Form, ledger: Ledger, at: Standing) -> tuple[MethodState, Ledger]:
        state = form.start(at.on(problem))
        ledger, ok = with_start(form, ledger, state), state.point.ok
        failed = state._replace(watch=state.watch.saying(NON_FINITE))
        if most and problem.h is None:  # the first step is of another kind
            state = form.advance(state, 1)
        return where(ok, state, failed), ledger

    def until_judged(carry: _Carry) -> _Carry:
        form, ledger, state = form_of(carry.ledger), carry.ledger, carry.state
        state, ledger = flow.when(
            carry.is_new, lambda: begun(form, ledger, carry.at), (state, ledger)
        )
        assert state is not None
        left = most - carry.earlier
        if most:
            state = form.advance(state, where(judge.reviews, minimum(ledger.review.k, left), left))
        course = Course(form, state, ledger, carry.earlier)
        is_review = judge.reviews & (state.watch.verdict == RUNNING)
        is_review &= state.point.k >= ledger.review.k
        later, pace = reviewed(course, math.inf)
        ledger, pace = where(is_review, (later.ledger, pace), (ledger, Pace()))
        ruling, watch, at = judge.judged(course, pace)
        is_over = (watch.verdict == RUNNING) & (course.k >= most)
        ending = ruling.ended(is_over, Ending(int(Status.MAX_ITER))).ending
        same = carry._replace(ledger=ledger, state=state._replace(watch=watch), is_new=False)
        if plain is not None or at is None or ruling.metric is None:
            return same._replace(ending=ending)
        stage = ledger.stage
        is_new = (ruling.is_open & (watch.verdict == RUNNING)) | (ending.remedy == ESCALATE)
        is_new &= (
            choice.adapts & ruling.has_metric & (stage.number < MOST_STAGES) & (course.k < most)
        )
        is_new &= is_new_metric(at.on(problem), stage.metric, stage.is_scaled, ruling.metric)
        stage = Stage(ruling.metric, number=stage.number + 1)
        new = same._replace(
            ledger=ledger._replace(stage=stage, review=Review()),
            at=carry.at._replace(x=at.x, duals=at.duals),
            is_new=True,
            earlier=course.k,
        )
        return where(is_new, new, same._replace(ending=ending))

    sizes = () if problem.h is None else problem.h.sizes
    at = Standing(problem, x, duals=tuple(xp.zeros(n, dtype=x.dtype) for n in sizes)).on(None)
    first = _Carry(ledger, at, flow.blank(lambda: begun(form_of(ledger), ledger, at)[0]))
    last = flow.loop(lambda carry: carry.ending.status == RUNNING, until_judged, first)
    assert last.state is not None
    course = Course(form_of(last.ledger), last.state, last.ledger, last.earlier)
    result = result_of(choice, course, last.ending, last_point(course), course.k)
    return mapped(arrays.stopped, result if batch is None else _of_batch(result, batch))


def _of_batch(result: Result, batch: Batch) -> Result:
    """With vectors for the columns, and x in the caller's layout."""
    xp, start = batch.whole.xp, batch.problems.start

    def outward(x: Any) -> Any:
        return trees.closed(batch.problems.outward(trees.opened_like(start, x)))

    def each(record: Any, *names: str) -> dict[str, Any]:
        columns = {name: getattr(record, name) for name in names}
        return {
            name: xp.broadcast_to(xp.asarray(column), (batch.count, 1))[:, 0]
            for name, column in columns.items()
            if column is not None
        }

    old = result.state
    state = State(
        xp.max(xp.asarray(old.k)),
        outward(old.x),
        outward(old.grad),
        **each(old, "step", "residual"),
    )
    columns = each(result, "fun", "success", "status", "nit", "residual", "gap")
    return replace(result, x=outward(result.x), state=state, **columns)
