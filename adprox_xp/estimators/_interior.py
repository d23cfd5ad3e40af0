"""Mehrotra's interior-point method for quantile regression, on columns few enough to factor.

An L1 penalty is one more row for each coefficient, whose target is 0. The problem is then
Σ max(low·r, high·r) over the residuals r = t − Ax. Its dual looks for slopes u between low and
high with Aᵀu = 0, and any such u bounds the objective's excess by Σ max(low·r, high·r) − u·r.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

from .._backend import arrays
from .._backend.arrays import Array, clamp
from .._backend.matrices import Matrix
from .._backend.primitives import factors

TO_THE_WALL = 0.9995  # the share of the way to a bound that a step may go
ROUNDING = 16  # of a sum of products, in units of eps times the sum of their sizes
DAMPING = 8  # in units of eps, on a diagonal of ones: enough for columns that repeat one another
IMBALANCE = 0.01  # of Aᵀu, in units of tol. It hides an error as large, times A's condition number
# The slopes tell which columns are missing once the relative gap is ROUGHLY, and what is left of
# the imbalance that the last new columns brought is SETTLED.
ROUGHLY, SETTLED = 0.2, 0.5
INSIDE = 0.5  # the share of the way to its bound at which a new column's slope starts, at most
FRESH = 0.05  # the share of a cold start in a resumed one, which keeps it off the bounds
EXTRA_STEPS = 6  # past the tolerance, for zeros to emerge and Aᵀu to settle


class Pinball(NamedTuple):
    """Σ weights·max(quantile·r, (quantile − 1)·r) + Σ strengths·|w|, with r = y − Xw − b."""

    X: Matrix
    y: Array
    weights: Array  # positive, with a mean of 1
    quantile: float
    strengths: Array  # positive; or None
    intercept: bool
    blur: float = 0.0  # the relative error in X, if the penalty is there only to outweigh it


class Solution(NamedTuple):
    w: Array
    b: Array
    slopes: Array  # the dual point, for the rows of X
    gap: float
    is_certified: bool
    point: _Point  # to go on from, with other columns
    steps: int = 0


class _Point(NamedTuple):
    """Or a change of one."""

    w: Array
    b: Array
    parts: Array  # two positive rows, whose difference is the residual
    slacks: Array  # high − u and u − low
    imbalance: float = 0.0  # Aᵀu, as a share of what new columns made it


def solve(
    problem: Pinball,
    tol: float,
    yardstick: float,
    max_steps: int,
    is_outgrown: Callable[[Array], bool],
    before: tuple[Solution, Array] | None = None,
) -> Solution:
    """To a gap of tol times the lesser of the objective and `yardstick`, if rounding allows.

    It gives up once the slopes are roughly known, if they show that it `is_outgrown`. To go on with
    other columns, `before` holds that solution, and the place in it of each column or else −1.
    """
    program = _Program(problem, tol, yardstick)
    point = program.start() if before is None else program.resumed(before[0].point, before[1])
    found, spare = None, EXTRA_STEPS
    for steps in range(max_steps + 1):
        residual = program.residual(point.w, point.b)
        left, value = program.complementarity(point), min(program.value(residual), yardstick)
        is_telling = left <= ROUGHLY * value and point.imbalance <= SETTLED
        if is_telling and is_outgrown(program.slopes(point)[: program.rows]):
            return program.judged(point)._replace(is_certified=False, steps=steps)
        if left <= program.goal(point.w, value):
            if program.is_penalized and (thin := program.judged(point, thin=True)).is_certified:
                return thin._replace(steps=steps)
            if (last := program.judged(point)).is_certified:
                found = last
            spare -= 1
        is_done = spare < 0 or (found is not None and not program.is_penalized)
        if is_done or steps == max_steps or (moved := program.advanced(point, residual)) is None:
            break
        point = moved
    return (found or program.judged(point))._replace(steps=steps)


class _Program:
    """The rows of the data, and below them those of the penalty."""

    def __init__(self, problem: Pinball, tol: float, yardstick: float) -> None:
        self.tol, self.yardstick = tol, yardstick
        self.problem, (X, y, weights, quantile, strengths, intercept, blur) = problem, problem
        self.is_penalized = strengths is not None
        xp = self.xp = arrays.namespace(y)
        self.rows, self.eps = X.shape[0], float(xp.finfo(y.dtype).eps)
        spreads, means = X.spreads(weights, intercept)
        self.zeros = xp.zeros_like(spreads)
        strengths = strengths if self.is_penalized else self.zeros
        self.means = self.zeros if means is None else means
        # The most that Aᵀu can be for each column, and the size of what is summed to get it.
        self.reach = xp.sqrt(spreads * self.rows) + strengths
        self.sizes = self.reach + abs(self.means) * self.rows
        # What the errors in X may add to Aᵀu. Neither that nor the gap need settle any finer, and
        # they could not where the fit is exact, so that only the faint penalty is left.
        self.noise = blur * self.sizes / math.sqrt(self.rows)
        self.size_of_y = xp.sum(weights * abs(y))
        self.high = self._joined(quantile * weights, strengths)
        self.low = self._joined((quantile - 1) * weights, -strengths)
        # With the weights in the barrier too, a row of weight 2 acts as two rows do, even in a tie.
        self.shares = self._joined(weights, self.zeros + 1)
        self.signs = arrays.from_host([[1.0], [-1.0]], y)
        self.identity = arrays.identity(spreads)

    def _joined(self, of_data: Array, of_penalty: Array) -> Array:
        return self.xp.concat([of_data, of_penalty]) if self.is_penalized else of_data

    def residual(self, w: Array, b: Array) -> Array:
        return self._joined(self.problem.y - b - self.problem.X.apply(w), -w)

    def _times(self, w: Array, b: Array) -> Array:
        return self._joined(self.problem.X.apply(w) + b, w)

    def _adjoint(self, u: Array, means: Array) -> tuple[Array, Array]:
        """Aᵀu for the columns less their `means`, and for the intercept's."""
        of_data = u[: self.rows]
        total = self.xp.sum(of_data) * float(self.problem.intercept)
        pull = self.problem.X.adjoint(of_data) - means * total
        return pull + u[self.rows :] if self.is_penalized else pull, total

    def value(self, residual: Array) -> float:
        return float(self.xp.sum(self.xp.maximum(self.high * residual, self.low * residual)))

    def complementarity(self, point: _Point) -> float:
        return float(arrays.inner(point.parts, point.slacks))

    def goal(self, w: Array, value: float) -> float:
        """For the gap."""
        rounding = ROUNDING * self.eps * float(self.size_of_y + self.sizes @ abs(w))
        if self.problem.blur:
            rounding += float(self.noise @ abs(w))
        return self.tol * min(value, self.yardstick) + rounding

    def start(self) -> _Point:
        xp, b = self.xp, self.xp.zeros_like(self.size_of_y)
        residual = self.residual(self.zeros, b)
        margin = self.size_of_y / self.rows * self.shares / (self.high - self.low)
        parts = clamp(self.signs * residual, 0.0, None) + margin
        return _Point(self.zeros, b, parts, xp.stack([self.high, -self.low]))

    def resumed(self, old: _Point, places: Array) -> _Point:
        """A new column starts at 0, and as far from its bounds as the others are on average."""
        xp, rows, most = self.xp, self.rows, INSIDE * self.problem.strengths
        is_new, places = places < 0, xp.maximum(places, xp.zeros_like(places))
        of_data = self.high[:rows] - old.slacks[0, :rows]
        pull = self._adjoint(self._joined(of_data, self.zeros), self.means)[0]
        slacks = self.problem.strengths + self.signs * clamp(pull, -most, most)
        parts = self.complementarity(old) / arrays.size(old.parts) / slacks

        def joined(kept: Array, new: Array) -> Array:
            of_penalty = xp.where(is_new, new, xp.take(kept[:, rows:], places, axis=1))
            return xp.concat([kept[:, :rows], of_penalty], axis=1)

        w = xp.where(is_new, self.zeros, xp.take(old.w, places))
        kept = _Point(w, old.b, joined(old.parts, parts), joined(old.slacks, slacks))
        mixed = (a + FRESH * (b - a) for a, b in zip(kept, self.start(), strict=True))
        return _Point(*mixed)._replace(imbalance=1.0)

    def slopes(self, point: _Point) -> Array:
        return self.high - point.slacks[0, :]

    def _factored(self, stiffness: Array) -> Callable[[Array], tuple[Array, Array]]:
        """From u to the w and b with AᵀDA·(w, b) = Aᵀu. Centring takes b out of the system."""
        xp, X, of_data = self.xp, self.problem.X, stiffness[: self.rows]
        total, has_intercept = xp.sum(of_data), self.problem.intercept
        means = X.adjoint(of_data) / total if has_intercept else self.zeros
        gram = X.gram(of_data, means if has_intercept else None, has_intercept)[0]
        diagonal = xp.linalg.diagonal(gram)
        # A column that is constant up to rounding keeps its coefficient of 0.
        varies = diagonal > total * (ROUNDING * self.eps * means) ** 2
        extra = stiffness[self.rows :] if self.is_penalized else self.zeros
        scales = xp.where(varies, (diagonal + extra) ** -0.5, self.zeros)
        even = gram * scales
        even *= scales[:, None]
        even += self.identity * (extra * scales * scales + DAMPING * self.eps)
        inverse_times = factors.solver(even)

        def solved(u: Array) -> tuple[Array, Array]:
            pull, level = self._adjoint(u, means)
            w = scales * inverse_times(scales * pull)
            return w, level / total - means @ w

        return solved

    def advanced(self, point: _Point, residual: Array) -> _Point | None:
        """After a predictor and a corrector; None if rounding has spoiled them."""
        xp, (_, _, parts, slacks, _), slopes = self.xp, point, self.slopes(point)
        ratios = parts / slacks
        stiffness = 1 / (ratios[0, :] + ratios[1, :])
        solved = self._factored(stiffness)

        def change(aims: Array | None) -> _Point:
            """Newton's, towards parts·slacks = aims·slacks."""
            wanted = residual if aims is None else residual - aims[0, :] + aims[1, :]
            w, b = solved(stiffness * wanted + slopes)
            rises = stiffness * (wanted - self._times(w, b))
            if aims is not None:  # the step that is taken must restore Aᵀu = 0 to all its digits
                more_w, more_b = solved(slopes + rises)
                w, b = w + more_w, b + more_b
                rises = rises - stiffness * self._times(more_w, more_b)
            of_slacks = -self.signs * rises
            of_parts = -parts - ratios * of_slacks
            of_parts = of_parts if aims is None else of_parts + aims
            return _Point(w, b, of_parts, of_slacks, -point.imbalance)

        def stepped(change: _Point) -> _Point | None:
            falls = arrays.read([xp.min(change.parts / parts), xp.min(change.slacks / slacks)])
            if not all(abs(fall) < math.inf for fall in falls):
                return None
            primal, dual = (TO_THE_WALL / max(-fall, TO_THE_WALL) for fall in falls)
            lengths = (primal, primal, primal, dual, dual)
            return _Point(*(a + t * d for a, t, d in zip(point, lengths, change, strict=True)))

        trial = stepped(first := change(None))
        if trial is None or not (now := self.complementarity(point)) > 0:
            return None
        level = min(self.complementarity(trial) / now, 1.0) ** 3 * now / (2 * slopes.shape[0])
        return stepped(change((level * self.shares - first.parts * first.slacks) / slacks))

    def _thinned(self, point: _Point) -> Array:
        """w, with 0 wherever it is nearer to 0 than its slope is to a bound."""
        room = self.xp.min(point.slacks[:, self.rows :], axis=0) / self.problem.strengths
        is_idle = abs(point.w) * self.reach < room * self.value(self.residual(point.w, point.b))
        return self.xp.where(is_idle, self.zeros, point.w)

    def judged(self, point: _Point, thin: bool = False) -> Solution:
        w, tol = self._thinned(point) if thin else point.w, self.tol
        slopes, b = self.slopes(point), point.b + self.means @ (point.w - w)
        residual = self.residual(w, b)
        pull, total = self._adjoint(slopes, self.means)
        allowed = IMBALANCE * tol * self.reach + ROUNDING * self.eps * self.sizes + self.noise
        is_balanced = arrays.holds(abs(pull) <= allowed)
        is_balanced &= abs(float(total)) <= (IMBALANCE * tol + ROUNDING * self.eps) * self.rows
        excess = arrays.inner(clamp(self.signs * residual, 0.0, None), point.slacks)
        gap = float(excess + abs(pull) @ abs(w) + abs(total * (b + self.means @ w)))
        is_certified = is_balanced and gap <= self.goal(w, self.value(residual))
        return Solution(w, b, slopes[: self.rows], gap, is_certified, point)
