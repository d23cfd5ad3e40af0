"""Anderson's extrapolation of a fixed-point iteration, for small states, with no host read."""

from __future__ import annotations

from typing import NamedTuple

from ..._backend import arrays
from ..._backend.arrays import Array
from ..._backend.primitives import factors


def depth(size: int) -> int:
    """For a large state, the passes over the history would cost more than they save."""
    return 20 if size <= 1 << 13 else 0


class History(NamedTuple):
    successor: Array  # what the plain iteration gave last
    residual: Array
    successors: Array  # differences, a row for each
    residuals: Array

    @classmethod
    def begun(cls, successor: Array, residual: Array, rows: int) -> History:
        xp = arrays.namespace(residual)
        blanks = (
            xp.broadcast_to(xp.zeros_like(v), (rows, v.shape[0])) for v in (successor, residual)
        )
        return cls(successor, residual, *blanks)

    def extended(self, successor: Array, residual: Array) -> History:
        xp = arrays.namespace(residual)
        successors = xp.concat([self.successors[1:, :], (successor - self.successor)[None, :]])
        residuals = xp.concat([self.residuals[1:, :], (residual - self.residual)[None, :]])
        return History(successor, residual, successors, residuals)

    def extrapolated(self, size: float, eps: float) -> Array:
        """The mix of successors whose residuals mix to the least; `size` is the last one's norm."""
        xp, rows = arrays.namespace(self.residual), self.residuals / size
        gram = rows @ rows.T
        lengths = xp.linalg.diagonal(gram)
        ridge = max(1e-10, 8 * eps) * lengths + 1e-6
        weights = factors.solve_on(gram, ridge, lengths > 0, rows @ self.residual / size)
        return self.successor - weights @ self.successors
