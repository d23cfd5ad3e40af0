"""The time that a solver takes to reach an accuracy, and when to give up on it."""

from __future__ import annotations

import contextlib
import math
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from .common import best_time

ACCURACY = 1e-6
Error = Callable[[Any], float]
Solve = Callable[[float], Any]  # from a tolerance to x
Iterate = Callable[["Watch"], Any]  # runs until the watch stops it


@dataclass
class Timing:
    seconds: float  # a lower bound, unless `reached`
    reached: bool
    points: list[tuple[float, float]] = field(default_factory=list)  # (seconds, error)
    tol: float = 1.0


def relative_error(objective: Callable[[Any], float], best: float, x0: Any) -> Error:
    """(F − F*)/|F*|, or over F(x⁰) where F* is 0."""
    scale = abs(best) or objective(x0)

    def error(x: Any) -> float:
        value = (objective(x) - best) / scale
        if value < -ACCURACY / 10:
            raise SystemExit(f"A solver went below the reference value {best!r}, by {-value:.1e}.")
        return value

    return error


class Stop(Exception):
    """Ends a run from inside its callback."""


class Watch:
    """A callback that looks at some iterates, on a clock that stands still while it does."""

    def __init__(self, error: Error | None, limit: float = math.inf, due: int = 1) -> None:
        self.error, self.limit = error, limit
        self.k, self.due = 0, due
        self.points: list[tuple[float, float]] = []

    def __call__(self, x: Any, steps: int = 1) -> None:
        self.k += steps
        if self.k < self.due:
            return
        if self.error is None:
            raise Stop
        seconds = time.perf_counter() - self.started
        error = self.error(x)
        self.points.append((seconds, error))
        if not ACCURACY < error < math.inf or seconds > self.limit:
            raise Stop
        # Momentum makes the error swing, so near the end no dip may be missed.
        self.due = self.k + 1 + (0 if error < 10 * ACCURACY else self.k // 20)
        self.started = time.perf_counter() - seconds

    def run(self, iterate: Iterate) -> None:
        self.started = time.perf_counter()
        with contextlib.suppress(Stop):
            iterate(self)


@dataclass
class Stopwatch:
    repeats: int = 5
    pause: float = 0.1  # for the last solver's threads to stop spinning

    def _best(self, call: Callable[[], Any], first: float) -> float:
        if first > 2:
            return first
        time.sleep(self.pause)
        return min(first, best_time(call, self.repeats, budget=0.4))

    def by_tolerance(self, solve: Solve, error: Error, limit: float, tol: float = 1.0) -> Timing:
        """Tighten `tol` by decades until it suffices, then bisect while that is cheap."""
        points: list[tuple[float, float]] = []

        def attempt(tol: float) -> tuple[float, bool]:
            started = time.perf_counter()
            x = solve(tol)
            seconds = time.perf_counter() - started
            points.append((seconds, error(x)))
            return seconds, points[-1][1] <= ACCURACY

        time.sleep(self.pause)
        while True:
            seconds, reached = attempt(tol)
            if reached:
                break
            if seconds > limit or sum(t for t, _ in points) > max(1.0, 2.5 * limit):
                return Timing(seconds, False, points)
            if tol < 1e-15:  # no time would do
                return Timing(limit, False, points)
            tol /= 10
        for factor in (10**0.5, 10**0.25):
            if seconds < min(2 * limit, 0.5):
                looser, reached = attempt(tol * factor)
                if reached:
                    tol, seconds = tol * factor, looser
        seconds = self._best(lambda: solve(tol), seconds)
        return Timing(seconds, True, _ending_at(seconds, points), tol)

    def by_iterations(self, iterate: Iterate, error: Error, limit: float) -> Timing:
        """Find how many iterations suffice, then time that many with nobody looking."""
        time.sleep(self.pause)
        watch = Watch(error, limit)
        watch.run(iterate)
        seconds, last = watch.points[-1] if watch.points else (0.0, math.inf)
        if not last <= ACCURACY:  # out of time, or it diverged or gave up
            return Timing(max(seconds, limit), False, watch.points)
        best = self._best(lambda: Watch(None, due=watch.k).run(iterate), seconds)
        return Timing(best, True, [(t * best / seconds, e) for t, e in watch.points])


def _ending_at(seconds: float, points: list[tuple[float, float]]) -> list[tuple[float, float]]:
    """The runs that fell short in less time, and the one that counts."""
    short = sorted((t, e) for t, e in points if t < seconds and e > ACCURACY)
    return [*short, (seconds, max(e for _, e in points if e <= ACCURACY))]
