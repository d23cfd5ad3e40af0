"""A batch's snapshot, and going on from one.

The last cohort goes on exactly. A problem that had converged is judged again where it stands, and
any other starts afresh from its x.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from ..._backend import arrays, rows
from ..._backend.scalars import columns_like, where
from ..._methods.choice import Choice, Course
from ..._methods.stopping import CONVERGED, RUNNING
from ..._result import Status
from ..snapshot import Snapshot, Standings, restored
from ..start import NOISE
from .cohort import Cohort
from .table import Entries, Table

LIMITS = (RUNNING, Status.MAX_ITER, Status.MAX_TIME, Status.CALLBACK, Status.INTERRUPTED)


def snapshot_of(k: int, table: Table, cohort: Cohort | None, tol: float) -> Snapshot:
    x, grad, objective, residual, step = table.entries[:5]
    standings = Standings(arrays.placed(table.status[:, None] == CONVERGED, x), step)
    snapshot = Snapshot(k, x, x * math.nan if grad is None else grad, objective, residual, tol=tol)
    if cohort is None:
        return snapshot._replace(ledger=standings)
    form, state, ledger, _ = cohort.course
    is_live = cohort.is_live & np.isin(table.status[cohort.members], LIMITS)
    index, is_live = (arrays.placed(part, x) for part in (cohort.members, is_live))
    standings = standings._replace(index=index, is_live=is_live, ledger=ledger)
    return snapshot._replace(signature=form.signature, state=state, ledger=standings)


def continued(
    snapshot: Snapshot, table: Table, choose: Callable[[np.ndarray], Choice]
) -> Cohort | None:
    """The last cohort, but for any problems whose f is no longer what it was at their x."""
    standings, state = snapshot.ledger, snapshot.state
    if not isinstance(standings, Standings) or state is None or arrays.holds(state.point.k == 0):
        return None
    index, is_live = arrays.to_host(standings.index), arrays.to_host(standings.is_live)
    choice, ledger = choose(index), standings.ledger
    if not choice.can_take(ledger.stage):
        return None
    form = choice.form(ledger)
    if form.signature != snapshot.signature:
        return None
    with columns_like(state.point.x):
        state = form.refreshed(restored(state))
        now, eps = form.whole(state), choice.problem.eps
        x, grad = (arrays.take(v, index, 0) for v in (table.entries.x, snapshot.grad))
        noise = NOISE * eps * now.norms.x / now.step
        is_same = rows.norm(now.x - x) <= math.sqrt(eps) * now.norms.x
        is_same &= rows.norm(now.grad - grad) <= math.sqrt(eps) * now.norms.grad + noise
        is_live = is_live & (rows.on_host([is_same], x)[0] > 0)
        if not is_live.any():
            return None
        cohort = Cohort(index, is_live, choice, Course(form, state, ledger, -state.point.k))
        first = Entries(start_norm=ledger.start_norm)
        if choice.recipe.is_auto and now.objective is not None:  # x⁰ is now where it resumes
            first = first._replace(start=now.x, start_objective=now.objective)
        table.put(index, is_live, first)
        ledger = ledger._replace(start_objective=math.inf)
        return cohort._replace(course=cohort.course._replace(ledger=ledger))


def proposing(snapshot: Snapshot, cohort: Cohort) -> Cohort:
    """A cohort that has just begun, with a proposal to end for each problem that had converged."""
    standings, state = snapshot.ledger, cohort.course.state
    if not isinstance(standings, Standings) or standings.step is None:
        return cohort
    saved = rows.taken((standings.is_solved, standings.step, snapshot.residual), cohort.members)
    is_solved, step, residual = saved[0], *(rows.column(s, cohort.x) for s in saved[1:])
    point, is_solved = state.point, is_solved & (state.watch.verdict == RUNNING) & (step > 0)
    norms = point.norms._replace(residual=where(is_solved, residual, point.norms.residual))
    point = point._replace(norms=norms, step=where(is_solved, step, point.step))
    return cohort.with_state(
        state._replace(point=point, watch=state.watch.saying(CONVERGED, is_solved))
    )
