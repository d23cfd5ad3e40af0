"""The forms that a run of `auto` can take, as data that a checkpoint can hold."""

from __future__ import annotations

from typing import NamedTuple

from .._problem.metric import Metric


class Stage(NamedTuple):
    """By default, first-order steps on the problem as it was given."""

    metric: Metric | None = None  # in whose variables those steps are taken
    is_wide: bool = False  # whether a float32 problem is solved in float64
    is_newton: bool = False
    ceiling: float | None = None  # of F, which no first-order step may pass
    number: int = 0  # how many stages came before
