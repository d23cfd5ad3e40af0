"""Problems that are in one stage together, and take their iterations side by side."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from ... import rules
from ..._backend import arrays, rows
from ..._backend.arrays import Array, Flag, Scalar
from ..._backend.flow import BatchFlow
from ..._backend.primitives import indexing
from ..._backend.scalars import minimum, where
from ..._methods.base import MethodState
from ..._methods.choice import Choice, Course
from ..._methods.stopping import RUNNING

# Problems that have stopped are carried along until they are this share of a cohort, and hold this
# many entries of x. With fewer, taking them out of the arrays would cost more than it saves.
IDLE_SHARE, LEAST_IDLE_ENTRIES = 0.25, 1 << 14
# Where each new shape is compiled, a smaller one must save this share of the rows, and this many
# entries of x.
SHARE_TO_COMPILE, ENTRIES_TO_COMPILE = 0.75, 1 << 19


class Cohort(NamedTuple):
    members: np.ndarray  # the number of each row's problem, increasing
    is_live: np.ndarray  # the other rows are padding, which keeps the arrays' shape
    choice: Choice
    course: Course  # whose `earlier` are each problem's iterations in other stages

    @property
    def x(self) -> Array:
        return self.course.state.point.x

    def with_state(self, state: MethodState) -> Cohort:
        return self._replace(course=self.course._replace(state=state))

    def only(self, mask: np.ndarray, choose: Callable[[np.ndarray], Choice]) -> Cohort:
        """The cohort of the rows in `mask`. `choose` makes the `Choice` for a set of problems."""
        positions = kept(mask, self.x)
        if len(positions) == len(mask):
            return self._replace(is_live=mask)
        index, (_, *records) = self.members[positions], self.course
        choice, (state, ledger, earlier) = choose(index), rows.taken(tuple(records), positions)
        return Cohort(
            index, mask[positions], choice, Course(choice.form(ledger), state, ledger, earlier)
        )

    def updated(self, part: Cohort) -> Cohort:
        """With the watches and reviews of a part that was judged."""
        course, at = self.course, np.searchsorted(self.members, part.members)
        judged = part.course.state.watch, part.course.ledger.review
        is_judged, places = indexing.places_of(at, len(self.members))
        is_judged[at] = part.is_live
        judged = judged if len(at) == len(self.members) else rows.taken(judged, places)
        old = course.state.watch, course.ledger.review
        watch, review = where(rows.flags(is_judged, self.x), judged, old)
        state, ledger = course.state._replace(watch=watch), course.ledger._replace(review=review)
        return self._replace(course=course._replace(state=state, ledger=ledger))

    def iterations(self, most: int, stride: int) -> Iterator[Cohort]:
        """Until no problem can go on without a judge, or enough have stopped to leave them."""
        form, state, ledger, earlier = self.course
        until = minimum(ledger.review.k, most - earlier)
        until = where(rows.flags(self.is_live, self.x), until, 0)
        count, going = self._going(state, until)
        least_idle = max(IDLE_SHARE * len(self.members), LEAST_IDLE_ENTRIES / self.x.shape[1])
        while count:
            if form.working.has_fixed_shapes:
                state = form.advance(state, minimum(until, state.point.k + stride))
                count, going = self._going(state, until)
            else:
                state, count, going = self._advanced(state, going, until)
            yield self.with_state(state)
            if not form.working.has_fixed_shapes and len(self.members) - count >= least_idle:
                return

    def _advanced(
        self, old: MethodState, going: Flag, until: Scalar
    ) -> tuple[MethodState, int, Flag]:
        """With one transfer, unless some problem's step has to be tried again."""
        form = self.course.form
        flow, advance = form.working.flow, form.parts.method.advance
        assert isinstance(flow, BatchFlow)
        searches = (old.point.k == 0) is True or isinstance(form.recipe.rule, rules.Armijo)
        with flow.only(going):
            if not searches:
                new, is_unfinished = flow.hastily(lambda: advance(old))
                new = where(going, new, old)
                count, following = self._going(new, until, is_unfinished)
                if count >= 0:
                    return new, count, following
            new = where(going, advance(old), old)
        return new, *self._going(new, until)

    def _going(self, state: MethodState, until: Scalar, spoilt: Flag = False) -> tuple[int, Flag]:
        """How many rows can take another iteration, and which; or −1 if any is `spoilt`."""
        going, size = (state.watch.verdict == RUNNING) & (state.point.k < until), len(self.members)
        if type(going) is bool and spoilt is False:
            return size * going, going
        xp = arrays.namespace(self.x)
        going_count, spoilt_count = (
            xp.sum(rows.column(flag, self.x)) if flag is not False else 0
            for flag in (going, spoilt)
        )
        count, spoilt_count = map(int, arrays.read([going_count, spoilt_count]))
        return -1 if spoilt_count else count, count == size or going


def kept(mask: np.ndarray, like: Array, most: float = math.inf) -> np.ndarray:
    """The positions of the true flags; with others too, where a new shape would be compiled."""
    count = int(np.count_nonzero(mask))
    size = min(indexing.steady_size(count, like), len(mask))
    if indexing.compiles_shapes(like):
        saved = len(mask) - size
        pays = saved >= SHARE_TO_COMPILE * len(mask) and saved * like.shape[1] >= ENTRIES_TO_COMPILE
        size = max(count, int(min(size if pays else len(mask), most)))
    if size == count:
        return np.flatnonzero(mask)
    return np.sort(np.argsort(~mask, kind="stable")[:size])
