"""A first primal step where f has no curvature to give one, in the units of the problem."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from .._backend import arrays
from .._backend.arrays import Array
from .._coupling import Coupling
from .._problem import Problem
from .point import Point

BISECTIONS = 12


def first_balance(problem: Problem, h: Coupling, start: Point) -> float:
    """The shortest step at which f, g or h would move a typical x by about its own size."""
    longest = problem.huge**0.4

    def moved_by_h(x: Array, step: float) -> float:
        sigma = 1 / (step * h.norm**2)
        return _norm(h.dual_prox(sigma * h.apply(x), sigma)) / sigma / h.norm

    size = start.x_norm + moved_by_h(start.x, longest / h.norm**2)
    size = size if 0 < size < math.inf else 1.0
    typical = arrays.random_like(start.x, np.random.default_rng(0))
    typical *= size / _norm(typical)
    steps = [
        size / start.grad_norm if start.grad_norm else math.inf,
        _half_way(lambda step: _norm(problem.prox(typical, step) - typical), longest),
        _half_way(lambda step: moved_by_h(typical, step / h.norm**2), longest) / h.norm**2,
    ]
    return min(steps) if min(steps) < math.inf else 1 / h.norm**2


def _norm(v: Array) -> float:
    return arrays.read([arrays.safe_norm(v)])[0]


def _half_way(moved: Callable[[float], float], longest: float) -> float:
    """The step at which a prox has made half of its move; ∞ for a set, which ignores the step."""
    short, long = 1 / longest, longest
    least, most = moved(short), moved(long)
    if not most > 1.01 * least:
        return math.inf
    for _ in range(BISECTIONS):
        middle = math.sqrt(short) * math.sqrt(long)
        short, long = (middle, long) if moved(middle) < (least + most) / 2 else (short, middle)
    return long
