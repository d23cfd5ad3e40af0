"""The one loop: limits, stopping, observers, and the result."""

from __future__ import annotations

import math
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any

import numpy as np

from ._backend import arrays
from ._backend.arrays import Array
from ._checkpoint import Checkpoint
from ._methods.base import Method
from ._methods.point import Point
from ._methods.stopping import RUNNING, Watch
from ._progress import ConvergenceBar
from ._result import ConvergenceWarning, LazyState, Result, State, Status
from ._snapshot import Snapshot
from ._start import Start, begin, fresh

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
    Status.INTERRUPTED: "Interrupted before converging. Pass result.state as x0 to go on.",
}
UNMET = " If dual_residual stays large, the constraints in g and h may have no common point."
AT_PRECISION = "Converged as far as this precision allows."


_warns = ContextVar("warns", default=True)


@contextmanager
def unwarned() -> Iterator[None]:
    """For a layer that reports failure in its own way. Unlike a filter, this is thread-safe."""
    token = _warns.set(False)
    try:
        yield
    finally:
        _warns.reset(token)


@dataclass
class Options:
    tol: float | None
    max_iter: int
    max_time: float | None
    callback: Callable[[State], Any] | None
    history: bool
    progress: bool
    checkpoint: Checkpoint | None = None

    def on_host(self) -> list[str]:
        """The options in use that need the loop to run in Python."""
        names = ("max_time", "callback", "history", "progress", "checkpoint")
        given = {name: getattr(self, name) for name in names}
        return [name for name, value in given.items() if value is not None and value is not False]


def snapshot_of(method: Method, at: Start, whole: Point) -> Snapshot:
    """`whole` is the point in the caller's variables."""
    point = at.point if at.watch.verdict == RUNNING else method.lightened(at.point)
    own = (method.signature(), method.stopping.tol, method.problem.wants_value, point, at.watch)
    k = at.earlier + point.k
    return Snapshot(k, whole.x, whole.grad, whole.objective, whole.residual, *own)


def state_of(method: Method, at: Start, whole: Point | None = None) -> State:
    """What the caller sees. Where `whole` would take work, that waits until it is asked for."""
    unpack, point = method.problem.space.unpack, at.point
    k, step = at.earlier + point.k, point.step if point.k else 0.0
    if whole is not None or type(method).expanded is Method.expanded:
        whole = whole or point
        state = State(k, unpack(whole.x), unpack(whole.grad), step, whole.residual)
        vars(state)["_snapshot"] = snapshot_of(method, at, whole)
        return state

    def fill(name: str) -> dict[str, Any]:
        with arrays.on_device(point.x), arrays.quiet():
            if name == "x":
                return {"x": unpack(method.position(point))}
            return vars(state_of(method, at, method.expanded(point)))

    return LazyState(k, step, fill)


def states(method: Method, at: Start) -> Iterator[State]:
    """The iterates after `at`, until one cannot be made finite."""
    point, watch = at.point, at.watch._replace(verdict=RUNNING)
    while True:
        with arrays.on_device(point.x), arrays.quiet():
            point = method.advance(point)
        if not point.ok:
            warnings.warn(MESSAGES[Status.NON_FINITE], ConvergenceWarning, stacklevel=2)
            return
        yield state_of(method, Start(point, watch, at.earlier))


class Run:
    """One call of `minimize`."""

    def __init__(self, method: Method, options: Options, started: float) -> None:
        self.method, self.problem, self.options = method, method.problem, options
        self.started, self.warns = started, _warns.get()
        _warns.set(True)  # a solve inside the user's f keeps its voice
        # The point, the watch and the count, in one field that Ctrl-C cannot tear.
        self.now: tuple[Point, Watch, int] | None = None
        self.earlier = 0
        self.rows: list[tuple[float, ...]] = []
        self.bar: ConvergenceBar | None = None
        if options.history and self.problem.has_objective:
            self.problem.wants_value = self.problem.wants_objective = True

    @property
    def at(self) -> Start:
        assert self.now is not None
        return Start(*self.now[:2], self.earlier)

    def solve(self, x: Array, snapshot: Snapshot | None) -> Result:
        self.bar = ConvergenceBar() if self.options.progress else None
        result = None
        try:
            result = self._solve(x, snapshot)
            self._save(result.state._snapshot)
        except KeyboardInterrupt as interrupt:
            if result is None and self.now is not None:
                result = self._result(Status.INTERRUPTED, self.method.expanded(self.now[0]))
            interrupt.result = result  # type: ignore[attr-defined]
            if result is not None:
                self._save(result.state._snapshot)
            raise
        finally:
            if self.bar is not None:
                self.bar.close(result is not None and result.success)
        if self.warns:
            self._warn(result)
        return result

    def _solve(self, x: Array, snapshot: Snapshot | None) -> Result:
        status = self._loop(begin(self.method, x, snapshot), 0)
        watched, whole = self.at.point.value is not None, self._with_objective()
        outside = whole.objective is not None and not whole.objective < math.inf
        if outside and not watched and not self.method.rechecks and status is not Status.CALLBACK:
            # The run left f's domain unnoticed. Go again, this time watching f.
            self.problem.wants_value = True
            start = fresh(self.method, x, self.earlier + whole.k)
            status, whole = self._loop(start, self._nit()), self._with_objective()
        return self._result(status, whole)

    def _loop(self, start: Start, nit: int) -> Status:
        method, options, checkpoint = self.method, self.options, self.options.checkpoint
        point, watch, self.earlier = start
        self.now = (point, watch, nit)
        del start  # its arrays would stay for the whole run
        if watch.verdict != RUNNING:
            return Status(watch.verdict)
        while nit < options.max_iter:
            new = method.advance(point)
            if not new.ok:
                return Status.NON_FINITE
            self.now = point, watch, nit = new, method.observe(watch, point, new), nit + 1
            if options.history:
                self._record(point)
            if self.bar is not None:
                goal, k = method.goal(point), self.earlier + point.k
                self.bar.show(
                    k, point.residual, point.step, goal, (not goal) * nit / options.max_iter
                )
            stop = options.callback is not None and self._callback_stops(options.callback)
            if watch.verdict != RUNNING:
                return Status(watch.verdict)
            if stop:
                return Status.CALLBACK
            if options.max_time is not None and self._elapsed() >= options.max_time:
                return Status.MAX_TIME
            if checkpoint is not None and checkpoint.is_due():
                started = time.perf_counter()
                checkpoint.save(snapshot_of(method, self.at, method.expanded(point)), started)
        return Status.MAX_ITER

    def _nit(self) -> int:
        return 0 if self.now is None else self.now[2]

    def _save(self, snapshot: Snapshot) -> None:
        if self.options.checkpoint is not None:
            self.options.checkpoint.save(snapshot, time.perf_counter())

    def _elapsed(self) -> float:
        return time.perf_counter() - self.started

    def _callback_stops(self, callback: Callable[[State], Any]) -> bool:
        try:
            answer = callback(state_of(self.method, self.at))
        except StopIteration:
            return True
        # Only a boolean stops the run: a logging callback may return anything.
        if arrays.is_array(answer) and answer.ndim == 0:
            return arrays.namespace(answer).isdtype(answer.dtype, "bool") and bool(answer)
        return answer is True or answer is np.True_

    def _record(self, point: Point) -> None:
        counts = self.problem.counts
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

    def _with_objective(self) -> Point:
        """The last point, in the caller's variables, and with f and g if they have values."""
        problem, point = self.problem, self.method.expanded(self.at.point)
        if not problem.has_objective or point.objective is not None:
            return point
        value = problem.evaluate(point.x, True, False)[0] if point.value is None else point.value
        value, penalty = arrays.read([value, self.method.penalty(point)])
        return point._replace(value=value, penalty=penalty)

    def _warn(self, result: Result) -> None:
        asked_for = result.status is Status.MAX_ITER and self.options.tol == 0
        if result.status not in (Status.CONVERGED, Status.CALLBACK) and not asked_for:
            reached = f" (After {result.nit} iterations the residual is {result.residual:.3g}.)"
            warnings.warn(result.message + reached, ConvergenceWarning, stacklevel=4)

    def _result(self, status: Status, whole: Point) -> Result:
        method, at, counts, message = self.method, self.at, self.problem.counts, MESSAGES[status]
        if status is Status.STALLED and method.good_enough(at.watch, at.point, whole.objective):
            status, message = Status.CONVERGED, AT_PRECISION
        state, gap = state_of(method, at, whole), method.gap(at.point)
        dual, dual_residual = method.duals(at.point)
        if dual is not None and status in (Status.MAX_ITER, Status.STALLED, Status.NON_FINITE):
            message += UNMET
        return Result(
            x=state.x,
            fun=whole.objective,
            success=status is Status.CONVERGED,
            status=status,
            message=message,
            nit=self._nit(),
            nfev=counts.nfev,
            njev=counts.njev,
            nprox=counts.nprox,
            residual=state.residual,
            gap=gap,
            history=self._history(),
            state=state,
            dual=dual,
            dual_residual=dual_residual,
        )
