"""What the driver asks of a method."""

from __future__ import annotations

from typing import Any

from .._backend.arrays import Array, Scalar
from .._problem import Problem
from .._result import Status
from .point import Point
from .stopping import RESTING, RUNNING, Stopping, Watch


class Method:
    """A map from one immutable `Point` to the next, and the tests that end a run."""

    def __init__(self, problem: Problem, tol: float | None) -> None:
        self.problem, self.stopping = problem, Stopping(problem, tol)

    def start(self, x: Array) -> Point:
        raise NotImplementedError

    def advance(self, point: Point) -> Point:
        """The next iterate. If no step gives a finite one, its `ok` is false."""
        raise NotImplementedError

    def watch(self, start: Point) -> Watch:
        return self.stopping.start(start)

    def observe(self, watch: Watch, old: Point, point: Point) -> Watch:
        """The watch after one more iteration; its `verdict` ends the run."""
        if point.x is old.x:  # a trial that was turned down
            return watch
        watch = self.stopping.update(watch, old, point)
        if not self.problem.traced and watch.verdict == RESTING:
            fixed = self.stopping.is_fixed(point)
            return watch._replace(verdict=int(Status.CONVERGED) if fixed else RUNNING)
        return watch

    def goal(self, point: Point) -> float:
        """About the residual at which the run will end."""
        return self.stopping.tol * (point.grad_norm + point.curvature * point.x_norm)

    def good_enough(self, watch: Watch, point: Point, objective: Scalar | None) -> Any:
        return self.stopping.good_enough(watch, point, objective)

    # A method may work in variables of its own. These three give the caller's.

    def position(self, point: Point) -> Array:
        return point.x

    def expanded(self, point: Point) -> Point:
        """The point with x, its gradient and its residual. This may cost a gradient."""
        return point

    def gap(self, point: Point) -> float | None:
        return None
