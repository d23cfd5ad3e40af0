"""A run of the solver, reduced to the sequences that the paper speaks of.

They are measured here from the iterates, never taken from the solver's own bookkeeping.
"""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.linalg import norm

from .._backend import arrays
from .._backend.arrays import Array
from .._methods.base import Method, S
from .._methods.point import Point
from .._methods.standing import Standing
from .._methods.stopping import NON_FINITE
from .._problem import Problem
from .._run.start import checked
from ._probe import Errors, Probe, Sample, on_host
from ._uncertain import Uncertain

LARGEST = 1e100  # beyond this norm, the products in a statement could overflow


class Trace:
    """Each sequence is indexed by the paper's k. `k` holds the indices at which a rule acted."""

    L: np.ndarray  # the Lipschitz constant, once `set_lipschitz` has been called
    lipschitz = math.inf
    gamma: float  # for Algorithm 1

    def __init__(
        self, problem: Problem, method: Method[Any], x0: Array, x_star: Array, n_iter: int
    ) -> None:
        self._probe = probe = Probe(problem, x0)
        self._rows: dict[str, list[tuple[float, float]]] = defaultdict(list)
        self._steps: list[float] = []
        self.retried = self.broke_down = False
        self.n_iter = 0
        self._star = probe.at(x_star)
        self._record(self._points(method, x0, n_iter))
        self._sequences = rows = {
            name: Uncertain(*np.transpose(pairs)) for name, pairs in self._rows.items()
        }

        self.k = np.arange(1, len(self._steps))
        self.alpha = np.array(self._steps)
        self.theta = np.append(math.nan, self.alpha[1:] / self.alpha[:-1])
        self.distance, self.move, self.G = rows["distance"], rows["move"], rows["G"]
        self.F, self.F_star = rows["F"], rows["F*"][0]
        self.F_after_star = rows["F*"][1:]
        self.Delta = self.F - self.F_star
        self.change, self.alignment = rows["change"], rows["alignment"]
        self.f_excess, self.g_excess = rows["f excess"], rows["g excess"]
        # The rule sees these very differences, so only their norms' rounding separates the two.
        self.Lk = np.nan_to_num(self.change.value / self.move.value, posinf=0.0)
        self.unit = probe.unit
        alpha = self.alpha[0] if self._steps else 0.0
        self.R2 = self.distance[0] ** 2 + 2 * alpha**2 * self.G[0] ** 2 + alpha * self.Delta[0]
        self.R2 += Uncertain(0.0, 2 * alpha * self._defect)

    def set_lipschitz(self, constant: float) -> None:
        """Rounding can lift L_k above L. A statement of its own checks by how much."""
        self.lipschitz = constant
        ahead = np.minimum(np.arange(len(self.Lk)) + 2, len(self.Lk) - 1)
        self.L = np.maximum(constant, np.maximum.accumulate(self.Lk)[ahead])

    def _states(self, method: Method[S], x0: Array, n_iter: int) -> Iterator[S]:
        problem = self._probe.problem
        state = checked(method.start(Standing(problem, problem.into_domain(arrays.copy(x0)))))
        yield state
        while state.point.k < n_iter and (state.point.k == 0 or state.point.norms.move > 0):
            gradients, state = problem.counts.njev, method.advance(state)
            if state.watch.verdict == NON_FINITE:
                self.broke_down = True
                return
            if max(state.point.norms.x, state.point.norms.grad) > LARGEST:
                return
            self.n_iter = state.point.k
            self.retried |= self.n_iter > 1 and problem.counts.njev > gradients + 1
            yield state

    def _points(self, method: Method[Any], x0: Array, n_iter: int) -> Iterator[Point]:
        """Those of the paper's run."""
        return (state.point for state in self._states(method, x0, n_iter))

    def _add(self, name: str, value: Any, error: Any) -> None:
        self._rows[name].append((float(value), float(error)))

    def _record(self, points: Iterator[Point]) -> None:
        probe, star = self._probe, self._star
        start = old = probe.at(next(points).x)
        length = float(norm(old.x - star.x))
        # One draw of the noise can be 0 by chance. Several at x* give a floor for the whole run.
        star_errors = Errors(*np.max([probe.errors(star, length) for _ in range(6)], axis=0))
        start_errors = Errors(*np.fmax(probe.errors(old, length), star_errors))
        self._add("F*", star.f + star.g, _value_error(probe, star, star_errors, -star.grad))
        self._add("F", old.f + old.g, start_errors.f + start_errors.g)
        self._add("distance", length, probe.unit * (length + norm(star.x)))
        for name in ("move", "change", "alignment", "G", "f excess", "g excess"):
            self._add(name, 0.0, 0.0)
        self._defect = 0.0
        old_errors = start_errors
        for point in points:
            new, step = probe.at(point.x), point.step
            errors = Errors(*np.fmax(probe.errors(new, length), star_errors))
            self._steps.append(step)
            self._record_step(old, old_errors, new, errors, step)
            old, old_errors = new, errors
        if self._steps:
            self._record_start(start, start_errors, self._steps[0])
            for step in np.geomspace(1e-3 * min(self._steps), max(self._steps), 4).tolist():
                after = probe.at(probe.problem.prox(probe.place(star.x - step * star.grad), step))
                blur = probe.unit * (norm(star.x) + step * norm(star.grad)) * norm(star.grad)
                self._add("F*", after.f + after.g, sum(probe.errors(after, length)[:2]) + blur)

    def _record_step(
        self, old: Sample, old_errors: Errors, new: Sample, errors: Errors, step: float
    ) -> None:
        probe, star = self._probe, self._star
        s, y = new.x - old.x, new.grad - old.grad
        # How far rounding may have put x from the exact step.
        blur = probe.unit * (norm(old.x) + norm(new.x) + step * norm(old.grad))
        drift = blur + step * old_errors.grad
        y_error = errors.grad + old_errors.grad
        has_g = probe.problem.g is not None
        subgradient = -s / step - old.grad if has_g else np.zeros_like(s)
        pull = norm(subgradient)

        self._add("F", new.f + new.g, _value_error(probe, new, errors, subgradient) + pull * blur)
        self._add("distance", norm(new.x - star.x), drift)
        self._add("move", norm(s), drift)
        self._add("change", norm(y), y_error)
        self._add("G", norm(new.grad + subgradient), y_error + blur / step)
        self._add("alignment", s @ y, norm(s) * y_error)

        # Convexity's inequalities are nearly equalities over a short stretch.
        short = probe.problem.eps**0.25 * s
        inside, beyond = (probe.at(probe.place(new.x + d)) for d in (-short, short))
        f_error = 2 * errors.f + old_errors.f
        pairs = [(new, old), (old, new), (new, inside), (inside, new), (new, star), (star, new)]
        self._add_worst(
            "f excess",
            [
                (a.f + a.grad @ (b.x - a.x) - b.f, f_error + y_error * norm(b.x - a.x))
                for a, b in pairs
            ],
        )
        g_error = errors.g + probe.unit * pull * norm(new.x) + 2 * pull * blur
        # A set may accept points just outside itself, so `beyond` proves nothing about one.
        others = [old, inside, star, *([beyond] if new.g != 0 else [])]
        self._add_worst(
            "g excess",
            [
                (
                    new.g + subgradient @ (b.x - new.x) - b.g,
                    g_error + probe.unit * abs(b.g) + blur / step * norm(b.x - new.x),
                )
                for b in others
            ],
        )

    def _add_worst(self, name: str, excesses: list[tuple[float, float]]) -> None:
        finite = [pair for pair in excesses if math.isfinite(pair[1]) and pair[0] > -math.inf]
        self._add(name, *max(finite, key=lambda pair: pair[0] - pair[1], default=(0.0, 0.0)))

    def _record_start(self, start: Sample, errors: Errors, first_step: float) -> None:
        """G₀ needs a subgradient of g at x⁰. A very short step finds one, up to `_defect`."""
        probe = self._probe
        if probe.problem.g is None:
            self._rows["G"][0] = (float(norm(start.grad)), errors.grad)
            return
        step = first_step * probe.problem.eps ** (1 / 3)
        v = probe.place(start.x - step * start.grad)
        target = on_host(v)
        near = probe.at(probe.problem.prox(v, step))
        subgradient = (target - near.x) / step
        blur = probe.unit * (norm(start.x) + norm(near.x) + step * norm(start.grad))
        self._rows["G"][0] = (float(norm(start.grad + subgradient)), errors.grad + blur / step)
        self._defect = abs(start.g - near.g - subgradient @ (start.x - near.x))


def _value_error(probe: Probe, at: Sample, errors: Errors, subgradient: np.ndarray) -> float:
    return float(errors.f + errors.g + probe.unit * norm(subgradient) * norm(at.x))
