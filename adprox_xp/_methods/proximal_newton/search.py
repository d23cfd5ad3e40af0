"""A line search on the slope alone, with no transfer to the host."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

from ..._backend import arrays
from ..._backend.arrays import Array
from ..._backend.flow import repeat

ROUNDS = 40  # enough to find, by bisection, a kink that is 1e-9 of the step wide
LEVEL = 0.1  # of the first slope, at which the search is content
BLIND = 0.01  # of a length at which the slope is not finite


class _Bracket(NamedTuple):
    low: Array
    low_slope: Array
    high: Array
    high_slope: Array
    next: Array
    found: Array


def level_length(slope_at: Callable[[Array], Array], first: Array) -> Array:
    """A length in [0, 1] where a slope that rises from `first` is about 0, or else 1.

    That is past any kink in the way, so the next Hessian knows of it.
    """
    xp = arrays.namespace(first)

    def narrowed(old: _Bracket) -> _Bracket:
        t = old.next
        slope = slope_at(t)
        below = slope < 0
        found = old.found | (abs(slope) <= -LEVEL * first) | (below & (t == 1))
        low, low_slope = xp.where(below, t, old.low), xp.where(below, slope, old.low_slope)
        high, high_slope = xp.where(below, old.high, t), xp.where(below, old.high_slope, slope)
        # Past a wall the slope is a steep line, which two points on it pin down.
        secant = t - slope * (old.high - t) / (old.high_slope - slope)
        chord = low - low_slope * (high - low) / (high_slope - low_slope)
        chord = xp.where(chord > BLIND**4 * high, chord, BLIND * high)
        following = xp.where(low > 0, xp.sqrt(low * high), chord)
        # On an exponential, the secant only creeps.
        quick = (
            ~below & (low < secant) & (secant < high) & ((secant < 0.7 * high) | (low > 0.5 * high))
        )
        following = xp.where(quick, secant, following)
        return _Bracket(low, low_slope, high, high_slope, xp.where(found, t, following), found)

    zero, descends = xp.zeros_like(first), first < 0
    start = _Bracket(
        zero, first, zero + 1, zero + math.inf, xp.where(descends, zero + 1, zero), ~descends
    )
    return repeat(narrowed, start, lambda bracket: bracket.found, ROUNDS).next
