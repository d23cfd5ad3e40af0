"""The stages of `auto` in a batch: which one each problem is due for, and how to enter it."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ..._backend import arrays, rows
from ..._backend.arrays import Array, Flag
from ..._backend.scalars import divide, negate, positive_or, where
from ..._methods.active_set import method as active_set
from ..._methods.certificates.decrement import metric_at
from ..._methods.certificates.ruling import ESCALATE, NOTHING, RESTART
from ..._methods.changes import MOST_STAGES, is_new_metric
from ..._methods.choice import Choice, Course
from ..._methods.judge import Judge
from ..._methods.pace import FIRST_SLOW, Pace, reviewed
from ..._methods.stages import Ledger, Review, Stage
from ..._methods.standing import Standing
from ..._methods.stopping import CONVERGED, NON_FINITE, RUNNING, STALLED
from ..._problem.batch import Batch
from ..start import with_start
from .cohort import Cohort
from .table import Entries

MOST_NEWTON_STAGES = 4  # for one problem, whether they follow each other or accelerated steps
# A problem that stays slow is solved alone, with every method of `auto`. One such solve costs about
# PRICE_ALONE iterations of a cohort, so a cohort first takes that many for each of its live rows.
# It waits no longer than MOST_PATIENCE iterations, nor than max_iter over PATIENCE_DIVISOR.
PRICE_ALONE, MOST_PATIENCE, PATIENCE_DIVISOR = 32, 1024, 4
# If the user's f can only be called for the whole batch, then a solve of one problem evaluates all
# of x. The number of those solves times the size of x is kept within this.
MOST_WASTE = 1 << 14
# The cost of a Newton stage, in iterations. It is low, since a batch's other steps are dear too.
PRICE_OF_NEWTON = FIRST_SLOW


class Plan(NamedTuple):
    """The kind of stage that a problem is due for."""

    is_first: bool
    is_active_set: bool
    is_wide: bool


class Findings(NamedTuple):
    """On the host, for each row of a cohort."""

    status: np.ndarray
    remedy: np.ndarray
    verdict: np.ndarray  # before it was judged
    is_rough: np.ndarray  # whether Newton's steps should start again, before any judgement
    is_slow: np.ndarray
    wants_newton: np.ndarray
    has_new_metric: np.ndarray
    k: np.ndarray  # in all stages


class Ladder:
    def __init__(self, choice: Choice, batch: Batch, max_iter: int) -> None:
        prospect, count = active_set.prospect_for(batch.whole, batch.x), batch.count
        self.patience = min(MOST_PATIENCE, max_iter // PATIENCE_DIVISOR)
        # How many more may be solved alone.
        self.room = MOST_WASTE // arrays.size(batch.x) if batch.is_called_whole else count
        self.is_alone = np.zeros(count, bool)
        self.adapts, self.prospect = bool(choice.adapts), prospect if choice.adapts else None
        self.can_widen = self.adapts and choice.can_widen
        is_first = self.prospect is not None and self.prospect.is_first
        self.stages = np.zeros(count, int)  # that each has left
        self.newtons = np.full(count, int(is_first))  # that it has begun, or is due for
        self.is_active_set = np.full(count, is_first)
        self.is_wide = np.full(count, is_first and self.can_widen)

    def place(self, cohort: Cohort) -> None:
        """Note the stage of a cohort that an earlier run began."""
        stage, index = cohort.course.ledger.stage, cohort.members[cohort.is_live]
        self.stages[index], self.newtons[index] = stage.number, stage.is_active_set
        self.is_active_set[index], self.is_wide[index] = stage.is_active_set, stage.is_wide

    def following(self, is_waiting: np.ndarray) -> tuple[Plan, np.ndarray]:
        """The plan of a problem that has had the fewest stages, and a mask of all that share it."""
        first = np.argmin(np.where(is_waiting, self.stages, math.inf))
        parts = (self.stages == 0, self.is_active_set, self.is_wide)
        plan = Plan(*(bool(part[first]) for part in parts))
        for part, wanted in zip(parts, plan, strict=True):
            is_waiting = is_waiting & (part == wanted)
        return plan, is_waiting

    def entered(self, choice: Choice, plan: Plan, entries: Entries, earlier: Array) -> Course:
        problem, x = choice.problem, entries.x
        at = Standing(problem, x)
        if plan.is_first:
            ledger, x = choice.opening(x, measures=not plan.is_active_set)
            stage, at = ledger.stage, Standing(problem, x)
        else:
            start_objective = math.inf if entries.start is None else entries.start_objective
            ledger, stage = (
                Ledger(Stage(), entries.start_norm, None, start_objective),
                Stage(number=1),
            )
            if not plan.is_active_set or (self.prospect and self.prospect.needs_metric):
                guess = positive_or(divide(1.0, positive_or(entries.step, 1.0)), 1.0)
                at = Standing(problem, x, entries.grad, entries.objective, guess)
                at = at.within(choice.widest if plan.is_wide else problem)
                stage = stage._replace(metric=at.run(metric_at))
        review = Review() if Judge(choice).reviews else Review(math.inf)
        if plan.is_active_set:
            assert self.prospect is not None
            review = Review(self.prospect.iterations)
        stage = stage._replace(is_wide=plan.is_wide, is_active_set=plan.is_active_set)
        form = choice.form(ledger := ledger._replace(stage=stage, review=review))
        state = form.start(at)
        state = state._replace(watch=state.watch.saying(NON_FINITE, negate(state.point.ok)))
        return Course(form, state, with_start(form, ledger, state), earlier)

    def judged(self, cohort: Cohort) -> tuple[Cohort, Findings]:
        """For a cohort whose live rows have each proposed an ending, or are due for a review."""
        course, is_live = cohort.course, rows.flags(cohort.is_live, cohort.x)
        form, state, ledger, _ = course
        verdict, pace = state.watch.verdict, Pace()
        is_asked, is_rough = is_live, False
        may_change = rows.flags(self.newtons[cohort.members] < MOST_NEWTON_STAGES, cohort.x)
        if form.stage.is_active_set:  # where these steps give up, others take over
            state = form.refreshed(state)
            assert isinstance(state, active_set.State) and state.point.objective is not None
            is_rough = may_change & (state.hidden > cohort.choice.tol * abs(state.point.objective))
            is_asked = is_live & (
                ((verdict == CONVERGED) & negate(is_rough)) | (verdict == NON_FINITE)
            )
        elif Judge(cohort.choice).reviews:
            later, pace = reviewed(course, PRICE_OF_NEWTON if self.prospect else math.inf)
            pace = pace._replace(wants_newton=pace.wants_newton & may_change)
            is_review = is_live & (verdict == RUNNING)
            review, pace = where(is_review, (later.ledger.review, pace), (ledger.review, Pace()))
            ledger = ledger._replace(review=review)
        state = state._replace(watch=state.watch.saying(RUNNING, negate(is_asked)))
        course = course._replace(state=state, ledger=ledger)
        with form.working.flow.only(is_live):
            ruling, watch, at = Judge(cohort.choice).judged(course, pace)
        is_new: Flag = False
        if (
            self.adapts
            and at is not None
            and ruling.metric is not None
            and not form.stage.is_active_set
        ):
            at, old = at.on(form.working), form.stage.metric
            is_new = ruling.has_metric & at.run(is_new_metric, old, True, ruling.metric)
        ending = ruling.ending
        wanted = (
            ending.status,
            ending.remedy,
            verdict,
            is_rough,
            pace.is_slow,
            pace.wants_newton,
            is_new,
            course.k,
        )
        findings = Findings(*(part.astype(int) for part in rows.on_host(wanted, cohort.x)))
        course = course._replace(state=state._replace(watch=watch))
        return cohort._replace(course=course), findings

    def promoted(self, cohort: Cohort, found: Findings, may_move: np.ndarray) -> np.ndarray:
        """Which rows change their stage. Each is then due for its next."""
        moves = self._promoted(cohort, found, may_move)
        patience = min(PRICE_ALONE * np.count_nonzero(cohort.is_live), self.patience)
        is_slow = (found.status == RUNNING) & (found.is_slow > 0) & (found.k >= patience)
        leaves = may_move & self.adapts & ~moves & (is_slow | (found.status == STALLED))
        leaves &= np.cumsum(leaves) <= self.room
        self.room -= int(np.count_nonzero(leaves))
        self.is_alone[cohort.members[leaves]] = True
        return moves | leaves

    def _promoted(self, cohort: Cohort, found: Findings, may_move: np.ndarray) -> np.ndarray:
        index, is_open = cohort.members, found.status == RUNNING
        may_move = may_move & self.adapts & (self.stages[index] < MOST_STAGES)
        has_newton = (self.prospect is not None) & (self.newtons[index] < MOST_NEWTON_STAGES)
        if cohort.course.form.stage.is_active_set:
            moves = may_move & (is_open | (found.remedy != NOTHING))
            is_again = (found.is_rough > 0) | (self.newtons[index] == 1)
            to_newton = is_open & (found.verdict == CONVERGED) & is_again
            widens = to_newton
        else:
            is_stuck = found.remedy == ESCALATE
            is_slow = is_open & (found.wants_newton > 0)
            to_newton = has_newton & (is_stuck | is_slow | (found.remedy == RESTART))
            is_rescaled = (is_stuck | is_open) & (found.has_new_metric > 0)
            widens = to_newton | (is_stuck & ~is_rescaled & ~self.is_wide[index] & self.can_widen)
            moves = may_move & (to_newton | is_rescaled | widens)
        moving = index[moves]
        self.stages[moving] += 1
        self.newtons[moving] += to_newton[moves]
        self.is_active_set[moving] = to_newton[moves]
        self.is_wide[moving] |= widens[moves] & self.can_widen
        return moves
