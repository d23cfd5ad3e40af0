"""The form that a run is in, and what it remembers, as data that a checkpoint can hold."""

from __future__ import annotations

import math
from typing import NamedTuple

from .._backend.arrays import Array, Flag, Scalar
from .._problem.metric import Metric

FIRST_REVIEW = 8  # the iteration; each later one comes at twice the last


class Stage(NamedTuple):
    """By default, first-order steps on the problem as it was given."""

    metric: Metric | None = None  # in whose variables those steps are taken
    is_scaled: Flag = True  # false where fixed shapes need a metric that is not in use
    number: Scalar = 0  # how many stages came before
    is_wide: bool = False  # whether a float32 problem is solved in float64
    is_newton: bool = False
    is_last: bool = False  # whether no other stage may follow, but one with a larger barrier
    is_active_set: bool = False  # Newton's steps for a batch
    barrier: float = 0.0  # the total weight of the logarithms at the walls of f's domain


class Review(NamedTuple):
    """The next one, and what the last one saw."""

    k: Scalar = FIRST_REVIEW  # in iterations of this stage
    residual: Scalar = math.inf  # the least so far
    violation: Scalar = math.inf  # of h's domain


class Ledger(NamedTuple):
    """What a run remembers across its stages."""

    stage: Stage
    start_norm: Scalar
    start: Array = None  # x⁰, which `auto` may fall back on
    start_objective: Scalar = math.inf
    review: Review = Review()
