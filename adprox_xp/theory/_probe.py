"""f and g at one point, on the host in float64, with bounds on their rounding errors."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from numpy.linalg import norm

from .._backend import arrays
from .._backend.arrays import Array
from .._problem import Problem

SAFETY = 16.0  # from one rounding of each term to a bound for a whole evaluation


class Sample(NamedTuple):
    x: np.ndarray
    grad: np.ndarray
    f: float  # NaN if f has no value
    g: float


class Errors(NamedTuple):
    f: float
    g: float
    grad: float


class Probe:
    def __init__(self, problem: Problem, like: Array) -> None:
        self.problem, self.like = problem, like
        self.unit = SAFETY * problem.eps
        self._rng = np.random.default_rng(0)

    def place(self, x: np.ndarray) -> Array:
        return arrays.from_host(x, self.like)

    def at(self, x: Array, penalty: bool = True) -> Sample:
        problem = self.problem
        f, grad = problem.evaluate(x, problem.f_has_value)
        known = penalty and problem.g_has_value
        f, g = arrays.read(
            [math.nan if f is None else f, problem.penalty(x) if known else math.nan]
        )
        return Sample(on_host(x), on_host(grad), f, g)

    def errors(self, at: Sample, length: float) -> Errors:
        """One rounding of each term in sight, plus the noise from terms that cancel unseen.

        Second differences over a relative distance √ε hold little but that noise.
        """
        size, slope = float(norm(at.x)), float(norm(at.grad))
        reach = math.sqrt(self.problem.eps) * (max(size, length) or 1.0)
        shift = self._rng.standard_normal(at.x.shape)
        shift *= reach / norm(shift)
        right, left = (self.at(self.place(at.x + s), penalty=False) for s in (shift, -shift))
        stiffness, f_noise, grad_noise = np.nan_to_num(
            [
                norm(right.grad - left.grad) / (2 * reach),
                abs(right.f + left.f - 2 * at.f),
                norm(right.grad + left.grad - 2 * at.grad),
            ],
            posinf=0.0,  # a probe may leave f's domain
        )
        return Errors(
            f=self.unit * (abs(at.f) + slope * size) + SAFETY * f_noise,
            g=self.unit * abs(at.g),
            grad=self.unit * (slope + stiffness * size) + SAFETY * grad_noise,
        )


def on_host(x: Array) -> np.ndarray:
    return np.array(arrays.to_host(x), dtype=float)
