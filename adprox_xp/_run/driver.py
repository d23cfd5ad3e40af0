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

from .._backend import arrays
from .._backend.arrays import Array
from .._methods.base import Method
from .._methods.changes import Course
from .._methods.choice import Choice
from .._methods.point import Point
from .._methods.stages import Ledger
from .._methods.stopping import RUNNING, Watch
from .._methods.supervisor import Ending, Supervisor
from .._result import ConvergenceWarning, LazyState, Result, State, Status
from .checkpoint import Checkpoint
from .messages import MESSAGES, message_of
from .progress import ConvergenceBar
from .snapshot import Snapshot
from .start import begin, fresh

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


def snapshot_of(at: Course, whole: Point) -> Snapshot:
    """`whole` is the point in the caller's variables."""
    method = at.method
    return Snapshot(
        k=at.earlier + at.point.k,
        x=whole.x,
        grad=whole.grad,
        objective=whole.objective,
        residual=whole.residual,
        signature=method.signature(),
        tol=method.stopping.tol,
        wants_value=method.problem.wants_value,
        point=at.point if at.watch.verdict == RUNNING else method.lightened(at.point),
        watch=at.watch,
        ledger=at.ledger,
    )


def state_of(at: Course, whole: Point | None = None) -> State:
    """What the caller sees. Where `whole` would take work, that waits until it is asked for."""
    method, point = at.method, at.point
    unpack, k, step = (
        method.problem.space.unpack,
        at.earlier + point.k,
        point.step if point.k else 0.0,
    )
    if whole is not None or type(method).expanded is Method.expanded:
        whole = whole or point
        state = State(k, unpack(whole.x), unpack(whole.grad), step, whole.residual)
        vars(state)["_snapshot"] = snapshot_of(at, whole)
        return state

    def fill(name: str) -> dict[str, Any]:
        with arrays.on_device(point.x), arrays.quiet():
            if name == "x":
                return {"x": unpack(method.position(point))}
            return vars(state_of(at, method.expanded(point)))

    return LazyState(k, step, fill)


def states(at: Course) -> Iterator[State]:
    """The iterates after `at`, until one cannot be made finite."""
    at = at._replace(watch=at.watch._replace(verdict=RUNNING))
    while True:
        with arrays.on_device(at.point.x), arrays.quiet():
            at = at._replace(point=at.method.advance(at.point))
        if not at.point.ok:
            warnings.warn(MESSAGES[Status.NON_FINITE], ConvergenceWarning, stacklevel=2)
            return
        yield state_of(at)


class Run:
    """One call of `minimize`."""

    def __init__(self, choice: Choice, options: Options, started: float) -> None:
        self.choice, self.problem, self.options = choice, choice.problem, options
        self.supervisor = Supervisor(choice)
        self.started, self.warns = started, _warns.get()
        _warns.set(True)  # a solve inside the user's f keeps its voice
        # The fields of a `Course` and the count, in one attribute that Ctrl-C cannot tear.
        self.now: tuple[Method, Point, Watch, Ledger, int, int] | None = None
        self.rows: list[tuple[float, ...]] = []
        self.bar: ConvergenceBar | None = None
        if options.history and self.problem.has_objective:
            self.problem.wants_value = self.problem.wants_objective = True

    @property
    def at(self) -> Course:
        assert self.now is not None
        return Course(*self.now[:-1])

    def solve(self, x: Array, snapshot: Snapshot | None) -> Result:
        self.bar = ConvergenceBar() if self.options.progress else None
        result = None
        try:
            result = self._solve(x, snapshot)
            self._save(result.state._snapshot)
        except KeyboardInterrupt as interrupt:
            if result is None and self.now is not None:
                result = self._result(
                    Ending(Status.INTERRUPTED), self.at.method.expanded(self.at.point)
                )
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
        self.now = (*begin(self.choice, x, snapshot), 0)
        ending = self._loop()
        watched, whole = self.at.point.value is not None, self._with_objective(ending)
        outside = whole.objective is not None and not whole.objective < math.inf
        if (
            outside
            and not watched
            and self.problem.h is None
            and ending.status is not Status.CALLBACK
        ):
            # The run left f's domain unnoticed. Go again, this time watching f.
            self.problem.wants_value = True
            self.now = (*fresh(self.choice, x, self.at.earlier + whole.k), self._nit())
            ending = self._loop()
            whole = self._with_objective(ending)
        if ending.status is Status.CONVERGED and not (whole.objective or 0.0) < math.inf:
            ending = Ending(Status.STALLED)  # rounding x to the caller's precision left f's domain
        return self._result(ending, whole)

    def _loop(self) -> Ending:
        options, checkpoint, supervisor = self.options, self.options.checkpoint, self.supervisor
        assert self.now is not None
        method, point, watch, ledger, earlier, nit = self.now
        limit = None
        while True:
            if watch.verdict != RUNNING or (point.k >= ledger.review_at and supervisor.reviews):
                outcome = supervisor.settled(self.at)
                if self.rows:  # the evidence is part of this iteration's cost
                    self.rows[-1] = (*self.rows[-1][:3], *self._costs())
                if isinstance(outcome, Ending):
                    return outcome
                method, point, watch, ledger, earlier = outcome
                self.now = (*outcome, nit)
                del outcome  # its arrays would stay until the next review
            if limit is not None or nit >= options.max_iter:
                return Ending(Status.MAX_ITER if limit is None else limit)
            if checkpoint is not None and nit and checkpoint.is_due():
                started = time.perf_counter()
                checkpoint.save(snapshot_of(self.at, method.expanded(point)), started)

            new = method.advance(point)
            if not new.ok:
                return Ending(Status.NON_FINITE)
            point, watch, nit = new, method.observe(watch, point, new), nit + 1
            self.now = (method, point, watch, ledger, earlier, nit)
            if options.history:
                self._record(point)
            if self.bar is not None:
                goal, k = method.goal(point), earlier + point.k
                self.bar.show(
                    k, point.residual, point.step, goal, (not goal) * nit / options.max_iter
                )
            if options.callback is not None and self._callback_stops(options.callback):
                limit = Status.CALLBACK
            elif options.max_time is not None and self._elapsed() >= options.max_time:
                limit = Status.MAX_TIME

    def _nit(self) -> int:
        return 0 if self.now is None else self.now[-1]

    def _save(self, snapshot: Snapshot) -> None:
        if self.options.checkpoint is not None:
            self.options.checkpoint.save(snapshot, time.perf_counter())

    def _elapsed(self) -> float:
        return time.perf_counter() - self.started

    def _callback_stops(self, callback: Callable[[State], Any]) -> bool:
        try:
            answer = callback(state_of(self.at))
        except StopIteration:
            return True
        # Only a boolean stops the run: a logging callback may return anything.
        if arrays.is_array(answer) and answer.ndim == 0:
            return arrays.namespace(answer).isdtype(answer.dtype, "bool") and bool(answer)
        return answer is True or answer is np.True_

    def _costs(self) -> tuple[float, ...]:
        counts = self.problem.counts
        return self._elapsed(), counts.nfev, counts.njev, counts.nprox

    def _record(self, point: Point) -> None:
        objective = math.nan if point.objective is None else point.objective
        self.rows.append((objective, point.residual, point.step, *self._costs()))

    def _history(self) -> dict[str, np.ndarray] | None:
        if not self.options.history:
            return None
        names = ("fun", "residual", "step", "time", "nfev", "njev", "nprox")
        return {
            name: np.array([row[i] for row in self.rows], int if name.startswith("n") else float)
            for i, name in enumerate(names)
        }

    def _with_objective(self, ending: Ending) -> Point:
        """The last point, in the caller's variables, and with f and g if they have values."""
        problem, method = self.problem, self.at.method
        point = method.expanded(self.at.point)
        if not problem.has_objective or point.objective is not None:
            return point
        if ending.objective is not None:
            return point._replace(value=ending.objective, penalty=0.0)
        value = problem.evaluate(point.x, True, False)[0] if point.value is None else point.value
        value, penalty = arrays.read([value, method.penalty(point)])
        return point._replace(value=value, penalty=penalty)

    def _warn(self, result: Result) -> None:
        asked_for = result.status is Status.MAX_ITER and self.options.tol == 0
        if result.status not in (Status.CONVERGED, Status.CALLBACK) and not asked_for:
            reached = f" (After {result.nit} iterations the residual is {result.residual:.3g}.)"
            warnings.warn(result.message + reached, ConvergenceWarning, stacklevel=4)

    def _result(self, ending: Ending, whole: Point) -> Result:
        at, counts, status = self.at, self.problem.counts, ending.status
        state, gap = state_of(at, whole), at.method.gap(at.point)
        dual, dual_residual = at.method.duals(at.point)
        x, objective = state.x, whole.objective
        if status not in (Status.CONVERGED, Status.INTERRUPTED):
            first = self.supervisor.start_below(at.ledger, objective)
            if first is not None:
                x, objective = self.problem.space.unpack(arrays.copy(at.ledger.start)), first
        return Result(
            x=x,
            fun=objective,
            success=status is Status.CONVERGED,
            status=status,
            message=message_of(ending, dual is not None),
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
            certificate=ending.certificate,
        )
