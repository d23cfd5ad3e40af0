"""`auto` for completion: a working set of singular vectors.

An iteration is one accelerated step on the factors. A review drops the directions that F wants at
0 and adds those in which it falls. It alone can propose to end the run, on the duality gap.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ..._backend import arrays
from ..._backend.arrays import Array
from ..._backend.primitives import subspaces
from ..._backend.primitives.subspaces import SPARE, Triplets
from ..accelerated import method as accelerated
from ..base import Derived
from ..point import Point, Values, origin
from ..standing import Standing
from ..stopping import CONVERGED, NON_FINITE, RUNNING, STALLED, Watch
from ..survey import Gap
from ..view import View
from .completion import Completion, Look
from .factors import Factored, stacked

REDUCTION = 0.1  # of the factors' gradient, between reviews
REVIEW_INTERVAL = 40  # iterations at most
DRIFT = 2.0  # of a singular value, after which the factors are scaled anew
MOST_STRIKES = 3  # reviews in a row at which the factors could go no further


class Basis(NamedTuple):
    """What holds for as long as the rank does."""

    factors: Array  # when it was chosen
    loss: Derived[Factored]
    method: Derived[accelerated.Accelerated]


class State(NamedTuple):
    point: Point  # the inner method's, but counted over the whole run
    watch: Watch
    inner: accelerated.State
    basis: Basis
    block: Array  # where the search for new directions stopped
    due: tuple[int, float]  # the iteration and the residual at which a review is
    strikes: int
    look: Derived[Look]
    gap: Derived[Gap]


class FactorView(View[State]):
    def __init__(self, completion: Completion) -> None:
        self.problem, self.completion = completion.problem, completion

    def loss(self, basis: Basis) -> Factored:
        return basis.loss.get(lambda: Factored(self.completion, basis.factors))

    def look(self, state: State) -> Look:
        loss = self.loss(state.basis)
        return state.look.get(lambda: self.completion.look(loss.triplets(state.point.x)))

    def evidence(self, state: State) -> Gap:
        return state.gap.get(lambda: self.completion.gap(self.look(state))[0])

    def position(self, state: State) -> Array:
        return self.problem.space.pack(self.look(state).x.dense())

    def standing(self, state: State) -> Standing:
        look, pack = self.look(state), self.problem.space.pack
        grad = pack(self.completion.data.dense(look.slopes))
        curvature = arrays.read([self.problem.xp.max(self.completion.f.mask)])[0] or 1.0
        return Standing(self.problem, self.position(state), grad, look.objective, curvature)

    def whole(self, state: State) -> Point:
        at, look = self.standing(state), self.look(state)
        norms = state.point.norms._replace(residual=self.completion.residual(look))
        return state.point._replace(
            x=at.x, grad=at.grad, norms=norms, value=look.value, objective=look.objective
        )


class LowRank:
    def __init__(self, view: FactorView, tol: float) -> None:
        self.view, self.completion, self.tol = view, view.completion, tol
        self.xp = view.problem.xp

    def start(self, at: Standing) -> State:
        x = self.view.problem.space.unpack(at.x)
        found = subspaces.of_low_rank(x, None) or subspaces.decomposed(x)
        values = arrays.to_host(found.values)
        rank = int(np.count_nonzero(values > self.view.problem.eps * values[0]))
        return self._begun(found.first(max(1, rank)), self.completion.first_block(x), None)

    def _begun(self, x: Triplets, block: Array, old: State | None) -> State:
        basis = Basis(stacked(x), Derived(), Derived())
        loss = self.view.loss(basis)
        point = origin(self._method(basis).problem, loss.start, Values.OBJECTIVE)
        point = point._replace(norms=point.norms._replace(residual=point.norms.grad))
        inner, k = accelerated.State(point, Watch(point.norms.x)), old.point.k if old else 0
        return State(
            point=point._replace(k=k),
            watch=inner.watch,
            inner=inner,
            basis=basis,
            block=block,
            due=(k + REVIEW_INTERVAL, REDUCTION * point.norms.grad) if old else (0, 0.0),
            strikes=old.strikes if old else 0,
            look=Derived(),
            gap=Derived(),
        )

    def _method(self, basis: Basis) -> accelerated.Accelerated:
        loss, tol = self.view.loss(basis), self.view.problem.eps  # to notice only a stall
        return basis.method.get(
            lambda: accelerated.Accelerated(loss.problem(), loss.start, 1.0, tol)
        )

    def advance(self, old: State) -> State:
        inner = old.inner._replace(watch=old.inner.watch.saying(RUNNING))
        inner = self._method(old.basis).advance(inner)
        if inner.watch.verdict == NON_FINITE:
            return old._replace(watch=old.watch.saying(NON_FINITE))
        point = inner.point._replace(k=old.point.k + 1)
        state = old._replace(
            point=point,
            watch=inner.watch.saying(RUNNING),
            inner=inner,
            look=Derived(),
            gap=Derived(),
        )
        is_due = point.k >= old.due[0] or point.norms.residual <= old.due[1]
        return self._reviewed(state) if is_due or inner.watch.verdict != RUNNING else state

    def _reviewed(self, state: State) -> State:
        completion, look, point = self.completion, self.view.look(state), state.point
        values = arrays.to_host(look.x.values)
        is_kept = (values > 0) & (look.wanted > 0)
        kept = self._some(look.x, np.flatnonzero(is_kept))
        rank, side = int(is_kept.sum()), min(look.slopes.shape)
        room = min(max(SPARE, rank // 2), side - rank)
        new, block = None, state.block
        if room:
            new, block = completion.additions(look, kept, subspaces.resized(block, room))
            new = new if new.values.shape[0] else None
        if new is None and rank == np.count_nonzero(values):
            gap, missed = completion.gap(look, self.tol) if self.tol > 0 else (None, None)
            if gap is not None and gap.error(self.tol) <= 1:
                return state._replace(watch=state.watch.saying(CONVERGED), gap=Derived(gap))
            if missed is not None:
                missed = missed[:, None] / arrays.norm(missed)
                block = self.xp.concat([missed, block], axis=1)
            if state.inner.watch.verdict != RUNNING:
                state = state._replace(strikes=state.strikes + 1)
                if state.strikes >= MOST_STRIKES and self.tol > 0:
                    return state._replace(watch=state.watch.saying(STALLED))
            elif not self._has_drifted(state, values):
                due = point.k + REVIEW_INTERVAL, REDUCTION * point.norms.residual
                return state._replace(block=block, due=due)
        parts = [x for x in (kept, new) if x is not None]
        if not parts:
            parts = [look.x._replace(values=0 * look.x.values).first(1)]
        joined = Triplets(*(self.xp.concat(each, axis=-1) for each in zip(*parts, strict=True)))
        state.basis.method.release()
        following = self._begun(joined, block, state)
        return following if following.inner.point.ok else state

    def _some(self, x: Triplets, places: np.ndarray) -> Triplets | None:
        if not len(places):
            return None
        index = arrays.uploaded(places, x.values)
        return Triplets(*(self.xp.take(part, index, axis=part.ndim - 1) for part in x))

    def _has_drifted(self, state: State, values: np.ndarray) -> bool:
        factors = state.basis.factors
        before = np.sort(arrays.to_host(self.xp.sum(factors * factors, axis=0)))[::-1] / 2
        return bool(np.any(abs(np.log(values / before)) > math.log(DRIFT)))
