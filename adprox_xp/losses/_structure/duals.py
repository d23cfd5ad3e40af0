"""Dual points of a model: its slopes, changed until no unpenalized column correlates with them.

Each way makes its `point` from `sums` over rows. Blocks of rows can add those up, except for
`ByColumns`. A point is NaN where the slopes are too far off.
"""

from __future__ import annotations

import math
from typing import Any

from ..._backend import arrays
from ..._backend.arrays import Array, clamp
from ..._backend.fusion import fused
from ..._backend.matrices import Matrix
from ..._backend.primitives import factors

MOST_COLUMNS = 64  # that are unpenalized, and get a dense copy
LOST_DIGITS = 1 / 3  # the share of them that a near repeat among those may cost
ROUNDING = 16  # units in the last place for each class, by which the flows may fail to balance


class BySigns:
    """For an intercept. Shrinking the slopes of the heavier sign keeps them in ℓ*'s domain."""

    def sums(self, loss: Any, x: Array, z: Array) -> tuple[Array, ...]:
        def masses(x: Array, z: Array) -> tuple[Array, Array]:
            weighted = xp.reshape(loss._weighted(loss._slopes(z)), (-1, *x.shape[1:]))
            up = xp.sum(clamp(weighted, 0.0, None), axis=0)
            return up, -xp.sum(clamp(weighted, None, 0.0), axis=0)

        xp = loss.xp
        return fused(masses, z)(x, z)

    def prepared(self, sums: tuple[Array, ...]) -> tuple[Array, ...]:
        """What `point` needs."""
        return sums

    def point(self, loss: Any, z: Array, masses: tuple[Array, ...]) -> Array:
        xp, slopes = loss.xp, loss._slopes(z)
        share = xp.minimum(*masses) / xp.where(slopes > 0, *masses)
        return slopes * xp.where(share > 0, share, 0.0)


class ByClasses(BySigns):
    """For the intercepts of a softmax, whose slopes must still sum to 0 in each row.

    A row's slopes move mass from its class to the others. The rows of each class are shrunk by one
    factor, so that these flows balance: the factors are the stationary state of a Markov chain.
    """

    def sums(self, loss: Any, x: Array, z: Array) -> tuple[Array, ...]:
        return (loss._weighted(loss._slopes(z)).T @ loss.target,)

    def prepared(self, sums: tuple[Array, ...]) -> tuple[Array, ...]:
        xp, (flows,) = arrays.namespace(sums[0]), sums
        flows = flows / xp.max(abs(flows))
        shares = factors.solve(1 - flows, xp.ones_like(flows[:, 0]))
        shares = clamp(shares / xp.max(shares), 0.0, None)
        rounding = ROUNDING * flows.shape[0] * float(xp.finfo(flows.dtype).eps)
        return (xp.where(xp.max(abs(flows @ shares)) <= rounding, shares, math.nan),)

    def point(self, loss: Any, z: Array, masses: tuple[Array, ...]) -> Array:
        return loss._slopes(z) * (loss.target @ masses[0])[:, None]


class ByColumns(BySigns):
    """For a few columns with the orthonormal `basis` Q: u = ℓ′ − |ℓ′|·Qδ, shrunk to within ℓ′."""

    def __init__(self, basis: Array) -> None:
        self.basis = basis

    def sums(self, loss: Any, x: Array, z: Array) -> tuple[Array, ...]:
        xp, Q = loss.xp, self.basis
        slopes = xp.reshape(loss._weighted(loss._slopes(z)), (z.shape[0], -1))
        shifts = []
        for j in range(slopes.shape[1]):
            sizes, pull = abs(slopes[:, j]), slopes[:, j] @ Q
            shifts.append(Q @ factors.solve((Q.T * sizes) @ Q, pull))
        shift = xp.reshape(xp.stack(shifts, axis=1), z.shape)
        reach = xp.max(abs(shift), axis=0)
        return shift, xp.where(reach < 1, 1 / (1 + reach), math.nan)

    def point(self, loss: Any, z: Array, masses: tuple[Array, ...]) -> Array:
        slopes, (shift, share) = loss._slopes(z), masses
        return (slopes - abs(slopes) * shift) * share


def by_columns(matrix: Matrix, index: Array, intercept: bool) -> ByColumns | None:
    """None if they are many, or so nearly dependent that rounding could hide a slope."""
    count, (rows, _) = index.shape[0], matrix.shape
    if count > min(MOST_COLUMNS, rows - 2):
        return None
    xp, part = arrays.namespace(index), matrix.columns(index)
    block = part.apply(xp.eye(count, dtype=part.dtype, device=arrays.device(index)))
    if intercept:
        block = xp.concat([xp.ones_like(block[:, :1]), block], axis=1)
    basis, triangle = xp.linalg.qr(block)
    own = abs(xp.linalg.diagonal(triangle)) / xp.linalg.vector_norm(triangle, axis=0)
    least = float(xp.finfo(block.dtype).eps) ** LOST_DIGITS
    return ByColumns(basis) if arrays.is_proved(own > least) else None
