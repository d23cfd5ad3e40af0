"""Anderson's extrapolation of a fixed-point iteration, for small states, with no host read."""

from __future__ import annotations

import math
from typing import NamedTuple

from ..._backend import arrays
from ..._backend.arrays import Array, Flag, Scalar
from ..._backend.primitives import factors
from ..._backend.scalars import either

DEPTH, SMALL = 20, 1 << 13  # the iterates that are mixed, if x and y have at most so many entries
# These keep the least-squares problem solvable when differences repeat, or vanish.
RELATIVE_RIDGE, RIDGE = 1e-10, 1e-6


def depth(size: int) -> int:
    """For a large state, the passes over the history would cost more than they save."""
    return DEPTH if size <= SMALL else 0


class History(NamedTuple):
    successor: Array  # what the plain iteration gave last
    residual: Array
    successors: Array  # differences, a row for each
    residuals: Array
    to_beat: Scalar = math.inf  # the norm of the residual, if the state was extrapolated
    is_begun: Flag = True  # where shapes are fixed, zeros stand for no history

    @classmethod
    def begun(cls, successor: Array, residual: Array, rows: int) -> History:
        xp = arrays.namespace(residual)
        blanks = (
            xp.broadcast_to(xp.zeros_like(v), (rows, v.shape[0])) for v in (successor, residual)
        )
        return cls(successor, residual, *blanks)

    def extended(self, successor: Array, residual: Array, size: Scalar) -> History:
        xp = arrays.namespace(residual)
        successors = xp.concat([self.successors[1:, :], (successor - self.successor)[None, :]])
        residuals = xp.concat([self.residuals[1:, :], (residual - self.residual)[None, :]])
        return History(successor, residual, successors, residuals, to_beat=size)

    def extrapolated(self, size: Scalar, eps: float) -> Array:
        """The mix of successors whose residuals mix to the least; `size` is the last one's norm."""
        xp, rows = arrays.namespace(self.residual), self.residuals / size
        gram = rows @ rows.T
        lengths = xp.linalg.diagonal(gram)
        ridge = max(RELATIVE_RIDGE, 8 * eps) * lengths + RIDGE
        weights = factors.solve_on(gram, ridge, lengths > 0, rows @ self.residual / size)
        return self.successor - weights @ self.successors


def mixed(
    history: History | None, successor: Array, residual: Array, size: Scalar, rows: int, eps: float
) -> tuple[Array, History | None]:
    """The next state: Anderson's, while that shrinks the residual, whose norm is `size`."""

    def begun() -> tuple[Array, History | None]:
        return successor, History.begun(successor, residual, rows)

    if history is None:
        return begun()

    def extended() -> tuple[Array, History | None]:
        longer = history.extended(successor, residual, size)
        return longer.extrapolated(size, eps), longer

    def going_on() -> tuple[Array, History | None]:
        return either(size > history.to_beat, lambda: (history.successor, None), extended)

    return either(history.is_begun, going_on, begun)
