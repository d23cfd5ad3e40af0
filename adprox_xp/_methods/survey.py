"""A look at the whole problem from one point: its gradient, its violators and its duality gap."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

from .._backend import arrays
from .._backend.arrays import Array
from .._backend.primitives import indexing
from .._inputs.space import ArraySpace
from .._problem import Problem
from ..losses._structure import LossStructure, loss_structure
from ..prox._structure import PenaltyStructure, penalty_structure
from .point import Point


class Survey(NamedTuple):
    x: Array  # in its own shape
    grad: Array
    predictions: Array
    value: float
    objective: float
    scores: Array  # of each row: ∞ if it is nonzero, else positive if it should not be
    support: int
    violators: int  # outside the working set
    ok: bool
    gap: Any = None


class Surveyor:
    def __init__(self, problem: Problem, f: LossStructure, g: PenaltyStructure) -> None:
        self.problem, self.f, self.g = problem, f, g
        self.intercept = f.loss.intercept
        self.rows = problem.space.shape[0] - self.intercept  # type: ignore[union-attr]
        # A small Gram matrix serves every set at once. And a few sparse columns hold most of the
        # entries, so a copy of them would cost much memory and save little time.
        few = 200 if f.is_quadratic or f.is_sparse else 40
        self.selects = f.restricts and g.selects and self.rows > few
        self.has_gap = f.has_gap(g)

    def _coefficients(self, x: Array) -> Array:
        return x[:-1, ...] if self.intercept else x

    def survey(self, x: Array, index: Any, step: float | None, z: Array = None) -> Survey:
        """One gradient and one host read."""
        xp, counts = self.problem.xp, self.problem.counts
        value, grad, z = self.f.evaluate(x, z)
        counts.nfev += 1
        counts.njev += 1
        w, scores = self._coefficients(x), None
        scalars = [value, self.g.value(w), xp.max(xp.abs(grad))]
        if self.selects:
            scores = self.g.scores(w, self._coefficients(grad), step or 1.0, counts)
            inside = scores[:0] if index is None else indexing.take_rows(scores, index)
            scalars += [
                xp.astype(xp.count_nonzero(flags), x.dtype)
                for flags in (scores == math.inf, scores > 0, inside > 0)
            ]
        value, penalty, steepest, *tallies = arrays.read(scalars)
        support, wanted, present = map(int, tallies or (0, 0, 0))
        violators = wanted - (support if index is None else present)
        ok = math.isfinite(value + steepest)
        return Survey(x, grad, z, value, value + penalty, scores, support, violators, ok)

    def with_gap(self, survey: Survey) -> Survey:
        if survey.gap is not None:
            return survey
        gap = self.f.gap(survey.x, survey.grad, survey.predictions, self.g, self.problem.counts)
        gap = arrays.read([gap])[0]
        # The terms of the gap are rounded as those of the objective are.
        gap = max(gap, 0.0) + 4 * self.problem.eps * abs(survey.objective)
        lost = float(self.problem.space.precision.smallest_normal) / self.problem.eps
        if gap < lost and not arrays.holds(survey.grad == 0):  # its terms may have underflowed
            gap = lost
        return survey._replace(gap=math.inf if math.isnan(gap) else gap)

    def closes(self, survey: Survey, tol: float) -> bool:
        """Whether the gap is within tol of F, or so small that F* is 0 up to rounding."""
        if survey.gap <= max(tol, 8 * self.problem.eps) * abs(survey.objective):
            return True
        vanishing = survey.gap >= 0.5 * abs(survey.objective)
        return vanishing and survey.gap <= (16 * self.problem.eps) ** 2 * self.f.size()

    def as_point(self, survey: Survey, like: Point) -> Point:
        problem, xp = self.problem, self.problem.xp
        pack, coefficients = problem.space.pack, self._coefficients
        x, grad, value = pack(survey.x), pack(survey.grad), survey.value
        residual = like.residual
        if self.g.has_residual:
            q = self.g.residual(coefficients(survey.x), coefficients(survey.grad), problem.counts)
            q = xp.concat([q, survey.grad[-1:, ...]]) if self.intercept else q
            residual = arrays.read([arrays.safe_norm(q)])[0]
        if self.f.ridge is not None:
            grad = problem.evaluate(x, False)[1]
        return like._replace(
            x=x, grad=grad, residual=residual, value=value, penalty=survey.objective - value
        )


def surveyor_for(problem: Problem, x: Array) -> Surveyor | None:
    """None unless f and g declare a structure that is of use."""
    space = problem.space
    if not (isinstance(space, ArraySpace) and space.shape and problem.has_objective):
        return None
    if problem.h is not None or space.is_complex or (f := loss_structure(problem.f)) is None:
        return None
    g = penalty_structure(problem.g, space.unpack(x), f.loss.intercept, f.ridge)
    return Surveyor(problem, f, g) if g is not None and f.helps_with(g) else None
