"""How a method's state reads in the variables of the problem that the method was given."""

from __future__ import annotations

from typing import Generic, NamedTuple

from .._backend.arrays import Array, Scalar
from .._problem import Problem
from .base import S
from .point import Point
from .standing import Standing, standing_at
from .survey import Gap


class Claim(NamedTuple):
    """What a method's own model says of its point."""

    error: Scalar  # in units of what tol allows
    is_proved: bool  # whether that was found at this very point, with nothing hidden


class View(Generic[S]):
    """By default, the state's point is one of the problem itself."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem

    def position(self, state: S) -> Array:
        return state.point.x

    def whole(self, state: S) -> Point:
        """The point with the problem's x, gradient and residual. This may cost a gradient."""
        return state.point

    def standing(self, state: S) -> Standing:
        return standing_at(self.problem, state.point)

    def evidence(self, state: S) -> Gap | Claim | None:
        """What the method knows of its own error."""
        return None
