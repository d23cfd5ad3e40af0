"""What the driver asks of a method."""

from __future__ import annotations

from typing import Any

from .._backend import arrays
from .._backend.arrays import Array
from .._problem import Problem
from .point import Point
from .standing import Standing, standing_at
from .stopping import Stopping, Watch


class Method:
    """A map from one immutable `Point` to the next, and the tests that end a run."""

    rechecks = False  # whether a finished run that is taken up must pass its tests again

    def __init__(self, problem: Problem, tol: float) -> None:
        self.problem, self.stopping = problem, Stopping(problem, tol)

    def start(self, x: Array) -> Point:
        """From a point of g's domain."""
        raise NotImplementedError

    def taking_over(self, at: Standing) -> Point:
        """From where another method stands."""
        return self.start(at.x)

    def advance(self, point: Point) -> Point:
        """The next iterate. If no step gives a finite one, its `ok` is false."""
        raise NotImplementedError

    def watch(self, start: Point) -> Watch:
        return self.stopping.start(start)

    def observe(self, watch: Watch, old: Point, point: Point) -> Watch:
        """The watch after one more iteration; its `verdict` proposes an ending."""
        if point.x is old.x:  # a trial that was turned down
            return watch
        return self.stopping.update(watch, old, point)

    def going_on(self, watch: Watch, point: Point) -> Point:
        """The point from which to go on under this watch, after its proposal was refuted."""
        return point

    def goal(self, point: Point) -> float:
        """About the residual at which the run will end."""
        return self.stopping.tol * (point.grad_norm + point.curvature * point.x_norm)

    def certificate(self, point: Point, lenience: float) -> str | None:
        """The name of the method's own evidence, if that bounds the error by lenience·tol."""
        return None

    def standing(self, point: Point) -> Standing:
        return standing_at(self.problem, point)

    # Taking up another run's point.

    def signature(self) -> str:
        """Methods that can continue each other's points have the same one."""
        raise NotImplementedError

    def revisited(self, point: Point, objective: bool) -> tuple[Point, Point]:
        """The point, made this run's own; and `expanded`, from a new look at f and g."""
        problem, x = self.problem, arrays.copy(point.x)
        objective = objective and problem.has_objective
        value, grad = problem.evaluate(x, objective)
        value, penalty = arrays.read([value, self.penalty(point)]) if objective else (None, None)
        point = point._replace(x=x, grad=grad)
        return point, point._replace(value=value, penalty=penalty)

    def residual_holds(self, whole: Point, residual: float, finished: bool) -> bool:
        """Whether g may be the one that gave this residual, which bounds the next move."""
        problem, step = self.problem, whole.step
        moved = problem.forward_backward(whole.x, whole.grad, step)[0] - whole.x
        allowed = step * residual * (1.01 if finished else 3.0)
        rounding = 16 * problem.eps * (whole.x_norm + step * whole.grad_norm)
        return arrays.read([arrays.safe_norm(moved)])[0] <= allowed + rounding

    def lightened(self, point: Point) -> Point:
        """The last point of a finished run, without what only a further step would use."""
        return point

    # A method may work in variables of its own. These three give the caller's.

    def position(self, point: Point) -> Array:
        return point.x

    def expanded(self, point: Point) -> Point:
        """The point with x, its gradient and its residual. This may cost a gradient."""
        return point

    def penalty(self, point: Point) -> Any:
        """F − f at an expanded point."""
        problem = self.problem
        return problem.penalty(point.x) + (0.0 if problem.h is None else problem.h.value(point.x))

    def duals(self, point: Point) -> tuple[Any, float | None]:
        """The dual variable and the dual residual, if there is a third term."""
        return None, None

    def gap(self, point: Point) -> float | None:
        return None
