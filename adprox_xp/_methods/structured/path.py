"""A path of a model of A·x with an entrywise g, as one run.

A stretch of strengths is solved on one working set, each point from the one before. One survey of
the whole then gives all their duality gaps, and the next set. A point counts only if its gap is
closed; where the run can close none, it ends and leaves that point to `minimize`.
"""

from __future__ import annotations

import copy
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from ..._backend import arrays
from ..._backend.arrays import Array
from ..._backend.costs import machine_for
from ..._backend.primitives import indexing
from ..._backend.primitives.vectors import Shrink
from ..._backend.reductions import EACH, WHOLE, Whole
from ..._problem import Problem
from ...losses._structure import Model, loss_structure
from ...prox._moduli import is_zero
from ...prox._structure import Entrywise, penalty_structure
from ..survey import Survey, Surveyor
from .stretch import POINTS_SERVED, Stretch
from .subproblem import Subproblem

FIRST_SPAN = 4  # strengths in a stretch. It doubles after a good one, and halves after a bad one
BATCH_ENTRIES, BATCH_SHARE = 1 << 18, 1 / 64  # of a survey's arrays: always allowed; of the matrix
ROOM, LEAST_ROOM = 0.5, 40  # in a set beside the support: a share of it, and at least so many
HESSIAN_FACTOR = 8  # a path repays a Hessian that is so much larger than a single solve's
DEAREST_POINT = 40.0  # iterations, about those of a solve from the point before
MOST_RETRIES, MOST_REFINEMENTS = 10, 2  # of one point: in all, and with no violator to blame


class Points(NamedTuple):
    """Neighbours on a path."""

    x: Array  # a column for each
    objectives: np.ndarray
    gaps: np.ndarray
    iterations: list[int]


class Tracker:
    """Minimizes f + s·g, where `unit` is g on the coefficients."""

    def __init__(self, problem: Problem, f: Model, unit: Entrywise, tol: float, most: int) -> None:
        self.problem, self.f, self.unit, self.tol, self.most = problem, f, unit, tol, most
        self.surveyor = Surveyor(problem, f, self._g(1.0, unit.like, WHOLE))
        unit.unpenalized = self.surveyor.g.unpenalized
        self.surveyor.f, self.machine = f.batched(), machine_for(unit.like)
        costs = f.costs()
        assert costs is not None
        self.entries, room = costs.entries, max(BATCH_ENTRIES, BATCH_SHARE * costs.entries)
        self.longest = max(1, int(room) // sum(f.matrix.shape))
        self._whole: Subproblem | None = None

    def _g(self, strengths: Any, like: Array, over: Whole) -> Entrywise:
        """At one strength; or at several, one for each column of `like`."""

        def fitted(parameter: Any) -> Any:
            return (
                parameter[:, None] if getattr(parameter, "ndim", 0) and like.ndim > 1 else parameter
            )

        l1, l2, lower, upper, ridge = map(fitted, (*self.unit.shrink, self.f.ridge))
        l1, l2 = (weight if is_zero(weight) else weight * strengths for weight in (l1, l2))
        g = Entrywise(
            Shrink(l1, l2 if ridge is None else l2 + ridge, lower, upper), like, over, True
        )
        g.selects, g.unpenalized = self.unit.selects, self.unit.unpenalized
        return g

    def has_gap(self, strength: float) -> bool:
        return bool(self.f.has_gap(self._g(strength, self.unit.like, WHOLE)))

    def follow(self, x: Array, strengths: np.ndarray) -> Iterator[Points]:
        """From x, for as many of these falling strengths as it can."""
        x = x[:, None]
        z = self.surveyor.f.loss._predict(self.problem.xp.astype(x, self.f.loss._dtype, copy=False))
        survey, last = self._surveyed(x, z, strengths[:1], None)[0], 0
        span = FIRST_SPAN if self.surveyor.selects else self.longest
        retries = refinements = 0
        while len(strengths) and retries <= MOST_RETRIES and refinements <= MOST_REFINEMENTS:
            ahead = strengths[: min(span, self.longest)]
            if (stretch := self._stretch(survey, last, ahead)) is None:
                return
            y, iterations = stretch.solved(ahead, self.tol, self.most)
            if not iterations:
                return
            sub, ahead = stretch.sub, ahead[: len(iterations)]
            survey, surveyor = self._surveyed(*sub.expanded_each(y), ahead, sub.index)
            del stretch, sub  # before the next columns are copied
            gap = surveyor.gap(survey)
            figures = [gap.error(self.tol), survey.objective, gap.size]
            errors, objectives, gaps = arrays.to_host(self.problem.xp.concat(figures, axis=1)).T
            closed = len(ahead) if (errors <= 1).all() else int(np.argmin(errors <= 1))
            if closed:
                yield Points(
                    survey.x[:, :closed], objectives[:closed], gaps[:closed], iterations[:closed]
                )
                retries = refinements = 0
            else:
                retries, refinements = retries + 1, refinements + (not survey.violators)
            span = 2 * len(ahead) if closed == len(ahead) else max(closed, span // 2, 1)
            strengths, last = strengths[closed:], min(closed, len(ahead) - 1)

    def _surveyed(
        self, x: Array, z: Array, strengths: np.ndarray, index: Any
    ) -> tuple[Survey, Surveyor]:
        surveyor, w = copy.copy(self.surveyor), x[:-1, :] if self.surveyor.intercept else x
        surveyor.g = self._g(arrays.from_host(strengths, x), w, EACH)
        surveyor.has_gap = True
        return surveyor.survey(x, index, None, arrays.by_columns(z)), surveyor

    def _stretch(self, survey: Survey, last: int, strengths: np.ndarray) -> Stretch | None:
        """From this column of the survey; None if a solve for each point would cost less."""
        rows, machine, index = self.surveyor.rows, self.machine, None
        free = size = rows
        if self.surveyor.selects:
            free = survey.support
            size = free + max(LEAST_ROOM, int(ROOM * free), min(2 * survey.violators, free))
            if size < machine.set_share * rows and self._whole is None:
                index = indexing.largest(survey.scores, size)
        allowed = max(HESSIAN_FACTOR * machine.small_hessian, machine.hessian_share * self.entries)
        if (rows if index is None else size) ** 2 > allowed:
            return None
        x, sub = arrays.copy(survey.x[:, last]), self._whole
        if sub is None:
            g = self._g(float(strengths[0]), self.unit.like, WHOLE)
            sub = Subproblem(self.problem, self.f, g, index, x)
            self._whole = sub if index is None else None
        costs = sub.f.costs()
        assert costs is not None
        hessian = costs.hessian / (len(strengths) if self.f.is_quadratic else POINTS_SERVED)
        point = hessian + machine.solves * machine.solve(free)
        if sub.scale is None or not point <= DEAREST_POINT * (machine.iteration + costs.gradient):
            return None
        start = *sub.reduced(x, survey.grad[:, last]), float(survey.objective[last, 0])
        price = costs.hessian / (machine.iteration + costs.gradient + machine.solve(free))
        return Stretch(sub, self.unit, self.f.ridge, start, price)


def tracker_for(problem: Problem, x: Array, tol: float, most: int) -> Tracker | None:
    """For the problem at strength 1; None unless it has the structure."""
    if not problem.space.is_flat or problem.g is None or problem.has_fixed_shapes:
        return None
    f = loss_structure(problem.f)
    if type(f) is not Model or (costs := f.costs()) is None or costs.hessian == math.inf:
        return None
    unit = penalty_structure(problem.g, x, f.loss.intercept, None, WHOLE)
    if type(unit) is not Entrywise or not unit.is_cone or f.loss.target.ndim != 1:
        return None
    return Tracker(problem, f, unit, tol, most)
