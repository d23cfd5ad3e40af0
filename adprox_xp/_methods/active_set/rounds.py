"""The minimizer of a quadratic model plus a piecewise linear g, for each row of a batch.

A round takes Newton's step on the entries that are free. If that crosses a kink or a bound, it goes
to the better of two points: the step's projection, or the first crossing. So the model never rises.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

from ..._backend import arrays, rows
from ..._backend.arrays import Array, Flag, Scalar, clamp
from ..._backend.fusion import fused
from ..._backend.primitives import faces
from ..._backend.primitives.vectors import Shrink
from ..._backend.scalars import where
from ..._inputs.space import ArraySpace
from ..._problem import Problem

# Of the worst violation, for an entry to be freed with it. Freeing all takes more rounds where
# columns are alike, and far larger systems.
ENTERING = 0.5
LONG, CROWD = 256, 64.0  # in so long a vector, more than so many get a higher bar
ROUNDING = 8.0  # units in the last place of a slope, for each entry that adds to it


class Model(NamedTuple):
    """The Hessian of f and of g's ridge. Each part has a row for every problem, or one for all."""

    matrices: Array
    diagonal: Any  # to be added
    scales: Array  # the square root of the whole diagonal, which is never 0


class Guess(NamedTuple):
    x: Array
    slope: Array  # of the model
    q: Array  # its least subgradient, with g
    free: Array
    worst: Scalar  # the largest |q|/scales
    floor: Scalar  # what the rounding of the first slope, and of each move, may add to that
    fall: Scalar = 0.0  # of the model, so far
    is_definite: Flag = True  # whether the last system was


class Rounds:
    """For a g that is a `Shrink`, or keeps x within bounds and fixes its sum."""

    def __init__(self, problem: Problem, g: Shrink, is_budget: bool) -> None:
        self.problem, self.xp, self.is_budget = problem, problem.xp, is_budget
        self.ridge, self.g = g.l2, g._replace(l2=0.0)
        if arrays.is_array(g.l2) or g.l2 == math.inf:  # an infinite one holds x at 0, as L1's does
            is_rigid = g.l2 == math.inf
            self.ridge = _unless(is_rigid, 0.0, g.l2)
            self.g = self.g._replace(l1=_unless(is_rigid, math.inf, g.l1))
        if arrays.is_array(ridge := self.ridge) and arrays.is_proved(ridge == ridge[:1, :]):
            self.ridge = ridge[:1, :]
        self.is_smooth = not g.is_bounded and arrays.is_proved(self.g.l1 == 0)
        self.rounding = ROUNDING * problem.f_eps * problem.space.size**0.5

    @classmethod
    def of(cls, problem: Problem) -> Rounds | None:
        space, g = problem.space, problem.g
        if space.is_complex or not problem.has_objective:
            return None
        if (shrink := Shrink() if g is None else problem.as_shrink()) is not None:
            return cls(problem, shrink, False)
        if g is None or not isinstance(space, ArraySpace) or len(space.shape) != 2:
            return None
        bounds = g._as_budget()
        return None if bounds is None else cls(problem, problem.packed(bounds), True)

    def begun(self, model: Model, x: Array, grad: Array) -> Guess:
        return fused(self._begun, x)(self.g, model, *map(arrays.by_rows, (x, grad)))

    def _begun(self, g: Shrink, model: Model, x: Array, grad: Array) -> Guess:
        floor = self.rounding * rows.largest(abs(grad) / model.scales)
        slope = grad + self.ridge * x if arrays.is_array(self.ridge) or self.ridge else grad
        return self._guess(g, model, x, slope, floor, True, False)

    def noise(self, model: Model, guess: Guess) -> Scalar:
        """Below this, `worst` may be due to the rounding of x."""
        return guess.floor + self.rounding * rows.largest(abs(guess.x) * model.scales)

    def _guess(
        self, g: Shrink, model: Model, x: Array, slope: Array, floor: Scalar, frees: Flag, kept: Any
    ) -> Guess:
        """If it `frees` no more entries, those that are `kept` stay free."""
        xp = self.xp
        if self.is_smooth:
            worst, free = rows.largest(abs(slope) / model.scales), xp.ones_like(x, dtype=xp.bool)
            return Guess(x, slope, slope, free, worst, floor)
        inside = (x != 0) | (g.l1 == 0)
        if g.is_bounded:
            inside = inside & (x > g.lower) & (x < g.upper)
        if self.is_budget:
            slope = slope - self._level(g, x, slope, inside)
        q, violations, worst, strongest = faces.pulls(g, x, slope, model.scales, inside)
        bar = ENTERING * worst
        if x.shape[1] > LONG:
            count = clamp(rows.total(xp.astype(violations > bar, x.dtype)), CROWD, None)
            bar = worst - (worst - bar) * CROWD / count
        bar = clamp(bar, floor, None)
        entering = where(frees, violations > bar, kept & (q != 0))
        return Guess(x, slope, q, inside | entering, strongest, floor)

    def _level(self, g: Shrink, x: Array, slope: Array, inside: Array) -> Array:
        """The multiplier of the sum: at a solution, the slope of every entry within its bounds."""
        xp = self.xp
        count = rows.total(xp.astype(inside, x.dtype))
        rising = rows.least(xp.where(x < g.upper, slope, math.inf))
        falling = rows.largest(xp.where(x > g.lower, slope, -math.inf))
        # At a vertex, any level between these will do if the first is the higher.
        least, most = rows.least(slope), rows.largest(slope)
        between = 0.5 * (clamp(rising, least, most) + clamp(falling, least, most))
        return xp.where(count > 0, rows.total(xp.where(inside, slope, 0.0)) / count, between)

    def has_one_system(self, model: Model) -> bool:
        return self.is_smooth and model.scales.shape[0] == 1

    def following(self, model: Model, guess: Guess, jitter: Scalar) -> Guess:
        """`jitter` is added to the system's diagonal, as a share of it, for columns that repeat."""
        diagonals = model.diagonal + jitter * model.scales * model.scales
        sides = [guess.q, self.xp.ones_like(guess.q)] if self.is_budget else [guess.q]
        if self.has_one_system(model) and diagonals.shape[0] == 1:
            solved = [faces.solve_shared(model.matrices[0, ...], diagonals[0, :], guess.q)]
        else:
            solved = faces.solve(model.matrices, diagonals, guess.free, sides)
        return fused(self._following, guess.x)(self.g, model, guess, solved)

    def _following(self, g: Shrink, model: Model, old: Guess, solved: list[Array]) -> Guess:
        xp, x, back = self.xp, old.x, solved[0]
        if self.is_budget:
            shares = rows.total(solved[1])
            back = back - solved[1] * (rows.total(back) / xp.where(shares == 0, 1.0, shares))
        decrement = rows.inner(old.q, back)
        is_definite = abs(decrement) < math.inf
        back, decrement = xp.where(is_definite, back, 0.0), xp.where(is_definite, decrement, 0.0)
        if self.is_smooth:
            new, frees, kept = x - back, True, False
        else:
            new, frees, kept = self._within(g, model, old, back, decrement)
        move = new - x
        change = _product(model, move)
        fall = old.fall - self._rise(old, move, change)
        floor = old.floor + self.rounding * rows.largest(abs(move) * model.scales)
        guess = self._guess(g, model, new, old.slope + change, floor, frees, kept)
        return guess._replace(fall=fall, is_definite=is_definite)

    def _rise(self, old: Guess, move: Array, change: Array) -> Scalar:
        """Of the model and g. A projection onto a budget may move entries that were not free."""
        slope = old.slope if self.is_budget else old.q
        return rows.inner(slope, move) + 0.5 * rows.inner(move, change)

    def _within(
        self, g: Shrink, model: Model, old: Guess, back: Array, decrement: Scalar
    ) -> tuple[Array, Flag, Array]:
        """The next x, whether to free more entries there, and which to keep free if not."""
        xp, x = self.xp, old.x
        reached, first, share, is_hit = faces.crossing(g, x, old.q, back)
        if self.is_budget:
            reached = self.problem.projected(x - back)
        move = reached - x
        fall = -self._rise(old, move, _product(model, move))
        # A step that crosses nothing is kept: a projection's rounding could stir its zeros.
        projects = (share < 1) & (fall > decrement * share * (1 - 0.5 * share)) & (fall > 0)
        return xp.where(projects, reached, first), projects | (share == 1), old.free & ~is_hit


def _product(model: Model, v: Array) -> Array:
    if model.matrices.shape[0] == 1:
        image = v @ model.matrices[0, ...]
    else:
        image = rows.applied(model.matrices, v)
    return (
        image + model.diagonal * v if arrays.is_array(model.diagonal) or model.diagonal else image
    )


def _unless(condition: Any, then: float, otherwise: Any) -> Any:
    if not arrays.is_array(condition):
        return then if condition else otherwise
    if arrays.is_proved(~condition):
        return otherwise
    return arrays.namespace(condition).where(condition, then, otherwise)
