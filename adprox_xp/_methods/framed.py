"""How a state reads if its method works in other variables: scaled ones, wider ones, or both."""

from __future__ import annotations

from typing import Any

from .._backend import arrays
from .._backend.arrays import Array
from .._backend.rows import safe_norm
from .._backend.scalars import where
from .._problem import Problem
from .._problem.metric import Frame, measure
from .point import Point, summed
from .stages import Stage
from .standing import Standing
from .survey import Gap
from .view import Claim, View


class FramedView(View[Any]):
    """`inner` is of `frame.problem`, which is `working` in y. That is `problem`, or it widened."""

    def __init__(
        self, problem: Problem, working: Problem, stage: Stage, frame: Frame, inner: View[Any]
    ) -> None:
        self.problem, self.working = problem, working
        self.stage, self.frame, self.inner = stage, frame, inner

    def evidence(self, state: Any) -> Gap | Claim | None:
        return self.inner.evidence(state)

    def standing(self, state: Any) -> Standing:
        at, frame, metric = self.inner.standing(state), self.frame, self.stage.metric
        if metric is None:
            return at
        return at._replace(
            problem=self.working,
            x=frame.original(at.x),
            grad=frame.original_gradient(at.grad),
            curvature=where(self.stage.is_scaled, metric.curvatures, at.curvature),
        )

    def exact_position(self, state: Any) -> Array:
        return self.frame.original(self.inner.position(state))

    def position(self, state: Any) -> Array:
        x = self.exact_position(state)
        return self._narrowed(x) if self.stage.is_wide else x

    def _narrowed(self, x: Array) -> Array:
        """x rounded, with an intercept that makes up for the rounding of the coefficients."""
        xp = self.problem.xp
        space: Any = self.working.space  # of one array, if there is an intercept
        rounded = xp.astype(x, xp.float32)
        if not self.problem.f.intercept:
            return rounded
        metric = measure(self.working, x, None)
        if metric is None or metric.means is None:
            return rounded
        exact, kept = space.unpack(x), space.unpack(arrays.widened(rounded))[:-1, ...]
        intercept = exact[-1:, ...] + space.combined_rows(metric.means, exact[:-1, ...] - kept)
        return xp.astype(space.pack(xp.concat([kept, intercept])), xp.float32)

    def whole(self, state: Any) -> Point:
        problem, x, point = self.problem, self.position(state), state.point
        value, grad = problem.evaluate(x, problem.has_objective)
        residual = self.standing(state).least_residual()
        wanted = [value, problem.checked_nonsmooth_value(x)] if problem.has_objective else []
        x_norm, grad_norm, *read = arrays.read([safe_norm(x), safe_norm(grad), *wanted])
        norms = point.norms._replace(x=x_norm, grad=grad_norm, residual=residual)
        value, objective = summed(read)
        return point._replace(x=x, grad=grad, norms=norms, value=value, objective=objective)
