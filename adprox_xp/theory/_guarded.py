"""The statements of `docs/guarantee.md`, and the sequences of `auto` that they speak of."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.linalg import norm

from .._backend.arrays import Array
from .._methods.accelerated import guard
from .._methods.accelerated.method import State
from .._methods.base import Method
from .._methods.point import Point
from ._statements import GUARDED, Sides, statement
from ._trace import Trace
from ._uncertain import Uncertain


class GuardedTrace(Trace):
    """As a `Trace`, it is the shadow's. The run's own sequences begin at k = 1."""

    def _points(self, method: Method[State], x0: Array, n_iter: int) -> Iterator[Point]:
        last = None
        for state in self._states(method, x0, n_iter):
            if state.guard is None:
                self._first_x = self._probe.at(state.point.x).x
                yield state.point
                continue
            shadow = state.guard.shadow
            if last is None or shadow.k > last.k:
                yield shadow
            self.retried |= last is not None and shadow.k == last.k and shadow.step != last.step
            last = shadow
            self._record_own(state.point, turns=shadow.k - 1)

    def _record_own(self, point: Point, turns: int) -> None:
        probe, star, residual = self._probe, self._star, point.norms.residual
        at = probe.at(point.x)
        size, distance = norm(at.x), float(norm(at.x - star.x))
        errors = probe.errors(at, distance)
        if point.k == 1:
            self.length = float(max(size, norm(at.x - self._first_x)))
        blur = probe.unit * (size + point.step * (norm(at.grad) + residual))
        pull = norm(at.grad) + residual  # as long as ∇̃g can be
        self._add("own F", at.f + at.g, errors.f + errors.g + 2 * pull * blur)
        self._add("own G", residual, errors.grad + blur / point.step)
        self._add("own distance", distance, blur + probe.unit * norm(star.x))
        self._add("own size", size, probe.unit * size)
        self._add("turns", turns, 0.0)

    def own(self, name: str) -> Uncertain:
        return self._sequences.get(name, Uncertain(np.zeros(0), np.zeros(0)))

    @property
    def own_k(self) -> np.ndarray:
        return np.arange(1, self.n_iter + 1)

    @property
    def turns(self) -> np.ndarray:
        return self.own("turns").value.astype(int)

    @property
    def star_norm(self) -> float:
        return float(norm(self._star.x))


def _best_error(t: Any) -> Uncertain:
    return (t.own("own F") - t.F_star).running_minimum()


@statement(GUARDED, "f", "g")
def residual_bounds_error(t: Any) -> Sides:
    yield t.own_k, t.own("own F") - t.F_star, t.own("own G") * t.own("own distance")


@statement(GUARDED)
def shadow_gets_its_share(t: Any) -> Sides:
    if not t.n_iter:
        return
    G, size = t.own("own G").value, t.own("own size").value
    earned = guard.ALLOWANCE * G[0] / (G * np.fmax(1.0, size / t.length))
    credit = np.fmax.accumulate(np.where(G > 0, earned, np.inf))
    unearned = np.maximum(t.own_k - credit, 0.0)
    yield t.own_k, Uncertain(unearned, t.unit * t.own_k), guard.SHARE * t.turns


@statement(GUARDED, "f", "g")
def no_worse_than_shadow(t: Any) -> Sides:
    yield t.own_k, _best_error(t), t.Delta[1:].running_minimum()[t.turns]


@statement(GUARDED, "f", "g")
def guarded_rate(t: Any) -> Sides:
    if not t.n_iter:
        return
    k, turns, Delta = t.own_k, t.turns, t.Delta
    by_credit = 2 * guard.ALLOWANCE * t.own("own G")[0] * (t.length + t.star_norm) / k
    shortest = np.minimum.accumulate(np.append(np.inf, t.alpha[1:]))[turns]
    by_shadow = guard.SHARE * t.R2 / (k * shortest)
    # If x* is not exact, the paper's bound is off by as much as an iterate is below it.
    deficit = 3 * max(np.max(Delta.error - Delta.value), 0.0)
    bound = np.maximum(by_credit.value, by_shadow.value)
    yield k, _best_error(t), Uncertain(bound, by_credit.error + by_shadow.error + deficit)
