"""The one loop: limits, stopping, observers, and the result."""

from __future__ import annotations

import math
import time
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from ._backend import arrays
from ._backend.arrays import Array
from ._methods.base import Method
from ._methods.point import Point
from ._methods.stopping import RUNNING
from ._progress import ConvergenceBar
from ._result import ConvergenceWarning, LazyState, Result, State, Status

MESSAGES = {
    Status.CONVERGED: "Converged.",
    Status.MAX_ITER: (
        "Reached max_iter before converging. Raise max_iter, loosen tol, or scale the variables "
        "more evenly."
    ),
    Status.MAX_TIME: "Reached max_time before converging. Raise max_time or loosen tol.",
    Status.CALLBACK: "Stopped by the callback before converging. Return None from it to go on.",
    Status.STALLED: (
        "No further progress is possible in this precision. Loosen tol or use float64; if the "
        "residual is large, check that f is smooth, that jac is its gradient and that a fixed "
        "step is not too small."
    ),
    Status.NON_FINITE: (
        "f, its gradient or the prox gave a non-finite value, and shorter steps did not help; x "
        "is the last good point. Check them near x, or keep x in f's domain with a constraint g."
    ),
    Status.UNBOUNDED: (
        "The problem looks unbounded: x grows without limit. Add a constraint or a penalty, "
        "check the gradient's sign, or shorten a fixed step."
    ),
}
AT_PRECISION = "Converged as far as this precision allows."


@dataclass
class Options:
    tol: float | None
    max_iter: int
    max_time: float | None
    callback: Callable[[State], Any] | None
    history: bool
    progress: bool

    def on_host(self) -> list[str]:
        """The options in use that need the loop to run in Python."""
        given = {
            name: getattr(self, name) for name in ("max_time", "callback", "history", "progress")
        }
        return [name for name, value in given.items() if value is not None and value is not False]


def public_state(method: Method, point: Point) -> State:
    """What a callback sees. Where that takes work, the work waits until it is asked for."""
    unpack = method.problem.space.unpack
    step = point.step if point.k else 0.0
    if type(method).expanded is Method.expanded:
        return State(point.k, unpack(point.x), unpack(point.grad), step, point.residual)

    def fill(name: str) -> dict[str, Any]:
        with arrays.on_device(point.x), arrays.quiet():
            if name == "x":
                return {"x": unpack(method.position(point))}
            whole = method.expanded(point)
            return {"grad": unpack(whole.grad), "residual": whole.residual}

    return LazyState(point.k, step, fill)


def begin(method: Method, x: Array) -> Point:
    point = method.start(arrays.copy(x))
    if point.ok is False:
        raise ValueError(
            "f or its gradient is not finite at x0; start inside f's domain, and check f's data "
            "for NaN and infinity."
        )
    return point


def states(method: Method, point: Point) -> Iterator[State]:
    """The iterates after `point`, until one cannot be made finite."""
    while True:
        with arrays.on_device(point.x), arrays.quiet():
            point = method.advance(point)
        if not point.ok:
            warnings.warn(MESSAGES[Status.NON_FINITE], ConvergenceWarning, stacklevel=2)
            return
        yield public_state(method, point)


class Run:
    """One call of `minimize`."""

    def __init__(self, method: Method, options: Options, started: float) -> None:
        self.method, self.problem, self.options = method, method.problem, options
        self.started = started
        self.nit = 0
        self.rows: list[tuple[float, ...]] = []
        if options.history and self.problem.has_objective:
            self.problem.wants_value = self.problem.wants_objective = True

    def start(self, x: Array) -> None:
        self.point = begin(self.method, x)
        self.watch = self.method.watch(self.point)

    def solve(self, x: Array) -> Result:
        self.bar = ConvergenceBar() if self.options.progress else None
        result = None
        try:
            result = self._result(*self._solve(x))
        finally:
            if self.bar is not None:
                self.bar.close(result is not None and result.success)
        self._warn(result)
        return result

    def _solve(self, x: Array) -> tuple[Status, float | None]:
        self.start(x)
        status = self._loop()
        objective = self._objective()
        outside = objective is not None and not objective < math.inf
        if outside and self.whole.value is None and status is not Status.CALLBACK:
            # The run left f's domain unnoticed. Go again, this time watching f.
            self.problem.wants_value = True
            self.start(x)
            status = self._loop()
            objective = self._objective()
        return status, objective

    def _loop(self) -> Status:
        method, options = self.method, self.options
        if self.watch.verdict != RUNNING:
            return Status(self.watch.verdict)
        while self.nit < options.max_iter:
            point = method.advance(self.point)
            if not point.ok:
                return Status.NON_FINITE
            self.point, self.watch = point, method.observe(self.watch, self.point, point)
            self.nit += 1
            verdict = self.watch.verdict
            if options.history:
                self._record()
            if self.bar is not None:
                goal, share = method.goal(point), self.nit / options.max_iter
                self.bar.show(point.k, point.residual, point.step, goal, share * (goal == 0))
            stop = options.callback is not None and self._callback_stops(options.callback)
            if verdict != RUNNING:
                return Status(verdict)
            if stop:
                return Status.CALLBACK
            if options.max_time is not None and self._elapsed() >= options.max_time:
                return Status.MAX_TIME
        return Status.MAX_ITER

    def _elapsed(self) -> float:
        return time.perf_counter() - self.started

    def _callback_stops(self, callback: Callable[[State], Any]) -> bool:
        try:
            answer = callback(public_state(self.method, self.point))
        except StopIteration:
            return True
        # Only a boolean stops the run: a logging callback may return anything.
        if arrays.is_array(answer) and answer.ndim == 0:
            return arrays.namespace(answer).isdtype(answer.dtype, "bool") and bool(answer)
        return answer is True or answer is np.True_

    def _record(self) -> None:
        point, counts = self.point, self.problem.counts
        objective = math.nan if point.objective is None else point.objective
        tally = (counts.nfev, counts.njev, counts.nprox)
        self.rows.append((objective, point.residual, point.step, self._elapsed(), *tally))

    def _history(self) -> dict[str, np.ndarray] | None:
        if not self.options.history:
            return None
        names = ("fun", "residual", "step", "time", "nfev", "njev", "nprox")
        return {
            name: np.array([row[i] for row in self.rows], int if name.startswith("n") else float)
            for i, name in enumerate(names)
        }

    def _objective(self) -> float | None:
        self.whole = point = self.method.expanded(self.point)
        problem = self.problem
        if not problem.has_objective or point.objective is not None:
            return point.objective
        value = problem.evaluate(point.x, True, False)[0] if point.value is None else point.value
        return sum(arrays.read([value, problem.penalty(point.x)]))

    def _warn(self, result: Result) -> None:
        asked_for = result.status is Status.MAX_ITER and self.options.tol == 0
        if result.status not in (Status.CONVERGED, Status.CALLBACK) and not asked_for:
            reached = f" (After {result.nit} iterations the residual is {result.residual:.3g}.)"
            warnings.warn(result.message + reached, ConvergenceWarning, stacklevel=4)

    def _result(self, status: Status, objective: float | None) -> Result:
        message = MESSAGES[status]
        if status is Status.STALLED and self.method.good_enough(self.watch, self.point, objective):
            status, message = Status.CONVERGED, AT_PRECISION
        whole, unpack, counts = self.whole, self.problem.space.unpack, self.problem.counts
        step, gap = whole.step if whole.k else 0.0, self.method.gap(self.point)
        state = State(whole.k, unpack(whole.x), unpack(whole.grad), step, whole.residual)
        return Result(
            x=state.x,
            fun=objective,
            success=status is Status.CONVERGED,
            status=status,
            message=message,
            nit=self.nit,
            nfev=counts.nfev,
            njev=counts.njev,
            nprox=counts.nprox,
            residual=state.residual,
            gap=gap,
            history=self._history(),
            state=state,
        )
