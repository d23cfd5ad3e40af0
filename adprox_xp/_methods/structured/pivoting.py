"""The minimizers of one quadratic plus a falling multiple of an entrywise g, by guessing signs.

With the signs right, a minimizer solves a linear system, and one factorization serves every
strength at which they stay right. Wrong signs are changed all at once while that makes them fewer,
and then one at a time.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from ..._backend import arrays
from ..._backend.arrays import Array
from ..._backend.fusion import fused
from ..._backend.primitives import factors, lines

MOST_ROUNDS = 30  # for one strength
PATIENCE = 3  # rounds without fewer wrong signs, before they are changed one at a time
DAMPING = 16.0  # times eps, beside a diagonal near 1: for columns that repeat


class Weights(NamedTuple):
    """g = s·(l1·|y| + ½·l2·y²) + ½·ridge·y², where y may have only some signs. All are columns."""

    l1: Array
    l2: Array | None
    ridge: Array | None
    may_rise: Array
    may_fall: Array
    is_kinked: Array  # at 0

    def curvature(self, strengths: Any) -> Any:
        if self.l2 is None:
            return 0.0 if self.ridge is None else self.ridge
        return self.l2 * strengths if self.ridge is None else self.l2 * strengths + self.ridge


class Quadratic(NamedTuple):
    hessian: Array
    anchor: Array  # a column, as is the next
    slope: Array  # there
    rank: float  # at most


class Found(NamedTuple):
    y: Array  # a column for each strength
    rounds: int


class Pivoting:
    def __init__(self, quadratic: Quadratic, weights: Weights, slack: float, most: int) -> None:
        """A pull may pass its bound by the share `slack`. `most` limits the rounds."""
        self.quadratic, self.weights, self.slack = quadratic, weights, slack
        self.most, y = min(most, MOST_ROUNDS), quadratic.anchor
        self.xp = xp = arrays.namespace(y)
        self.damping = DAMPING * float(xp.finfo(y.dtype).eps)
        self.signs = fused(_signs, y)(y)
        self.rank = quadratic.rank if weights.l2 is None and weights.ridge is None else math.inf

    def expect(self, strength: float) -> None:
        """Begin with the signs that the slope at the anchor asks for."""
        y, slope = self.quadratic[1:3]
        faults, flipped, counts = fused(self._faults, y)(
            self.weights, self.signs, y, slope, strength
        )
        wrong, (free,) = arrays.read_both(*counts)
        self._change(faults, flipped, int(wrong[0]), free, is_wary=False)

    def leading(self, strengths: np.ndarray) -> Found | None:
        """The minimizers for the first strength, and for those after it that have its signs."""
        placed = arrays.from_host(strengths, self.signs)
        fewest, idle = math.inf, 0
        for rounds in range(1, self.most + 1):
            y, slope = self._solved(placed)
            faults, flipped, counts = fused(self._faults, y)(
                self.weights, self.signs, y, slope, placed
            )
            wrong, (free,) = arrays.read_both(*counts)
            first = int(np.argmax(wrong > 0)) if wrong.any() else len(wrong)
            if first < len(wrong):
                count = int(wrong[first])
                fewest, idle = (count, 0) if count < fewest else (fewest, idle + 1)
                column = slice(first, first + 1)
                self._change(faults[:, column], flipped[:, column], count, free, idle >= PATIENCE)
            if first:
                return Found(y[:, :first], rounds)
        return None

    def _solved(self, strengths: Array) -> tuple[Array, Array]:
        """With the present signs: y for each strength, and the quadratic's slope there."""
        (hessian, anchor, slope, _), weights = self.quadratic, self.weights
        free, base, shift = fused(_held, anchor)(weights, self.signs, anchor)
        slope = slope + hessian @ shift
        pull, diagonal = fused(self._system, base)(weights, self.signs, base, slope, strengths)
        move = factors.solve_each_on(hessian, diagonal, free[:, 0], pull)
        return base - move, slope - hessian @ move

    def _system(
        self, weights: Weights, signs: Array, base: Array, slope: Array, strengths: Array
    ) -> tuple[Array, Any]:
        curvature, pull = weights.curvature(strengths), slope + signs * weights.l1 * strengths
        if type(curvature) is not float:  # a float is the 0 of no ridge
            pull = pull + curvature * base
        return pull, curvature + self.damping

    def _faults(
        self, weights: Weights, signs: Array, y: Array, slope: Array, strengths: Any
    ) -> tuple[Array, Array, tuple[Array, list[Any]]]:
        """How wrong each sign is, and what it should be; how many are wrong, and how many not 0."""
        xp, is_held = self.xp, weights.is_kinked & (signs == 0)
        may_go = xp.where(slope < 0, weights.may_rise, weights.may_fall)
        excess = abs(slope) - weights.l1 * (strengths * (1 + self.slack))
        faults = xp.where(
            is_held, xp.where(may_go, excess, 0.0), xp.where(weights.is_kinked, -signs * y, 0.0)
        )
        flipped = xp.where(is_held, _signs(-slope), 0.0)
        wrong = xp.sum(xp.astype(~(faults <= 0), y.dtype), axis=0)
        return faults, flipped, (wrong, [xp.sum(xp.astype(~is_held, y.dtype))])

    def _change(
        self, faults: Array, flipped: Array, count: int, free: float, is_wary: bool
    ) -> None:
        # More free entries than the rank would make the system singular.
        room = 1 if is_wary else max(1, (self.rank - free) // 2)
        floor = None if count <= room else lines.kth_largest(faults[:, 0], int(room))
        self.signs = fused(_changed, faults)(self.signs, faults, flipped, floor, is_wary)


def _signs(y: Array) -> Array:
    xp = arrays.namespace(y)
    return xp.astype(y > 0, y.dtype) - xp.astype(y < 0, y.dtype)


def _held(weights: Weights, signs: Array, anchor: Array) -> tuple[Array, Array, Array]:
    """Which entries are free; the anchor with the others at 0; and the move to that."""
    free = ~weights.is_kinked | (signs != 0)
    base = arrays.namespace(anchor).where(free, anchor, 0.0)
    return free, base, base - anchor


def _changed(signs: Array, faults: Array, flipped: Array, floor: Any, is_wary: bool) -> Array:
    is_changed = faults > 0
    if floor is not None:
        is_changed &= faults >= floor if is_wary else (faults >= floor) | (flipped == 0)
    return arrays.namespace(signs).where(is_changed, flipped, signs)
