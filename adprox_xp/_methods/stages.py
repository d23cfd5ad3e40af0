"""The form that a run is in, and what it remembers, as data that a checkpoint can hold."""

from __future__ import annotations

import math
from typing import NamedTuple

from .._backend.arrays import Array
from .._problem.metric import Metric
from .certificates.demand import Demand

FIRST_REVIEW = 8  # the iteration; each later one comes at twice the last


class Stage(NamedTuple):
    """By default, first-order steps on the problem as it was given."""

    metric: Metric | None = None  # in whose variables those steps are taken
    is_wide: bool = False  # whether a float32 problem is solved in float64
    is_newton: bool = False
    number: int = 0  # how many stages came before


class Ledger(NamedTuple):
    """What a run remembers across its stages."""

    stage: Stage
    start_norm: float
    start: Array = None  # x⁰, which `auto` may fall back on
    start_objective: float = math.inf
    review_at: float = FIRST_REVIEW  # in iterations of this stage
    residual: float = math.inf  # the least by the last review
    violation: float = math.inf  # of h's domain, then

    def demand(self, tol: float) -> Demand:
        return Demand(tol, self.start_norm, self.start_objective)
