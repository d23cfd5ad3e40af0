"""When plain steps serve better than accelerated ones: at first, and once progress has ended."""

from __future__ import annotations

import math
from typing import NamedTuple

from ..._backend.arrays import Flag, Scalar
from ..._backend.scalars import minimum, where
from ..point import Point

# While the residual falls by this factor a step, plain steps are the cheapest in time and memory.
FAST_RATE, FAST_RATE_IF_LARGE, LARGE = 0.5, 0.8, 200_000
GRACE = 3  # iterations before that rate is asked for
RECORD = 0.99  # of the last record, for a residual to be another
SUFFICIENT_FALL = 1e-4  # of α·residual², as in Armijo's test
# After so many iterations without progress, plus half of those before, rounding has most likely
# spoilt the secants. Plain steps then come to rest, where accelerated ones would wander.
PATIENCE = 30


class Progress(NamedTuple):
    least: Scalar  # the residual of the last record
    level: Scalar = math.inf  # the objective at the last progress
    k: Scalar = 0  # of that progress; 0 while plain steps are fast enough

    def at(self, point: Point) -> Progress:
        """Before a step from this point."""
        if (self.k > 0) is True:
            return self
        rate = FAST_RATE if point.x.shape[-1] < LARGE else FAST_RATE_IF_LARGE
        residual = point.norms.residual
        has_slowed = (self.k == 0) & (residual > self.least * rate ** (point.k - GRACE))
        return where(has_slowed, Progress(residual, k=point.k), self)

    def wants_plain_step(self, k: Scalar) -> Flag:
        return (self.k == 0) | (k > 1.5 * self.k + PATIENCE)

    def after(self, point: Point) -> Progress:
        """Progress is a record residual, or a sufficient fall of the objective since the last."""
        residual, objective = point.norms.residual, point.objective
        is_record = is_made = residual < RECORD * self.least
        level = self.level
        if objective is not None:
            fall = SUFFICIENT_FALL * point.step * residual * residual
            is_made, level = is_record | (objective < level - fall), minimum(level, objective)
        made = Progress(least=where(is_record, residual, self.least), level=level, k=point.k)
        return where(is_made & (self.k > 0), made, self)
