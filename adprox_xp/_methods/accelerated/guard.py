"""What gives `auto` its guarantee: the paper's own run, kept waiting. See `docs/guarantee.md`.

The accelerated steps earn iterations by making the residual small. When those are spent, the
paper's run gets a share of the rest, and whichever point is better goes on.
"""

from __future__ import annotations

from typing import NamedTuple

from ..._backend.arrays import Flag, Scalar
from ..._backend.scalars import divide, maximum, where
from ..point import Point

# Any numbers from 1 up would do for the proof. With these, few runs ever give up an iteration.
ALLOWANCE = 100.0  # the iterations that are earned at the first point
SHARE = 10  # the paper's run gets one in so many of those that are not earned


class Guard(NamedTuple):
    shadow: Point  # the last iterate of the paper's run
    length: Scalar  # the scale of x at the first point, which the proof calls d
    first_residual: Scalar  # the residual there, G₁
    credit: Scalar  # the most iterations that any iterate has earned

    @classmethod
    def begun(cls, first: Point) -> Guard:
        norms = first.norms
        return cls(
            first,
            length=maximum(norms.x, norms.move),
            first_residual=norms.residual,
            credit=ALLOWANCE,
        )

    def is_due(self, k: Scalar) -> Flag:
        """Whether the step from xᵏ is the shadow's."""
        return SHARE * (self.shadow.k - 1) < k + 1 - self.credit

    def earnings(self, point: Point) -> Scalar:
        """In inverse proportion to a bound on F − F*, which holds however far x has strayed."""
        norms = point.norms
        bound = norms.residual * maximum(1.0, divide(norms.x, self.length))
        return ALLOWANCE * divide(self.first_residual, bound)

    def prefers(self, trial: Point, point: Point) -> Flag:
        """Whether the shadow's trial is better than the run's own point."""
        if trial.objective is None or point.objective is None:
            return self.earnings(trial) > self.credit
        return trial.objective < point.objective

    def after(self, point: Point, is_taken: Flag, shadow: Point) -> Guard:
        credit = where(is_taken, maximum(self.credit, self.earnings(point)), self.credit)
        return Guard(shadow, self.length, self.first_residual, credit)
