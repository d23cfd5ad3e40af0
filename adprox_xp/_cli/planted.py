"""A Lasso problem whose solution is known without solving it."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np


class Lasso(NamedTuple):
    A: np.ndarray
    b: np.ndarray
    strength: float
    solution: np.ndarray

    def violation(self, x: np.ndarray) -> float:
        """How far x is from the optimality conditions, relative to the strength."""
        pull = self.A.T @ (self.b - self.A @ x) / self.strength
        return float(np.max(np.where(x != 0, np.abs(pull - np.sign(x)), np.abs(pull) - 1)))


def lasso(rows: int, columns: int, support: int) -> Lasso:
    rng, strength = np.random.default_rng(0), 0.1
    A = rng.standard_normal((rows, columns)) / rows**0.5
    x = np.zeros(columns)
    x[:support] = rng.choice([-1, 1], support) * rng.uniform(1, 2, support)
    # Bend the columns so that Aᵀ(b − Ax) is a subgradient of the penalty at x.
    residual = rng.standard_normal(rows) * strength
    subgradient = np.where(x != 0, np.sign(x), rng.uniform(-0.8, 0.8, columns))
    A += np.outer(residual, strength * subgradient - A.T @ residual) / (residual @ residual)
    return Lasso(A, A @ x + residual, strength, x)


def relative_error(actual: np.ndarray, expected: np.ndarray) -> float:
    """In the largest entry. A NaN in `actual` gives NaN, which passes no comparison."""
    if actual.shape != expected.shape:
        return float("inf")
    return float(np.max(np.abs(actual - expected)) / np.max(np.abs(expected)))
