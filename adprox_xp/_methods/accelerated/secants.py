"""The limited-memory BFGS estimate H of an inverse Jacobian, in its compact form.

The pairs (s, y) are rows of one array on the device. The small matrices are on the host, and
are updated from a single product of that array with the residual q.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..._backend import arrays
from ..._backend.arrays import Array
from ..._backend.primitives import indexing

MOST_PAIRS = 10
MOST_PAIRS_IF_SMALL = 20
SMALL_BYTES = 1 << 14
BUDGET_BYTES = 1 << 29


def capacity(x: Array, bits: int) -> int:
    """How many pairs to keep for vectors like x."""
    size = x.shape[0] * bits // 8
    most = MOST_PAIRS_IF_SMALL if size <= SMALL_BYTES else MOST_PAIRS
    return max(1, min(most, BUDGET_BYTES // (2 * size) - 1))


class Secants(NamedTuple):
    """One slot is always spare, so that a trial pair overwrites nothing that is in use."""

    rows: Array  # every s, then every y
    stamp: np.ndarray  # `kept` at the last write to `rows`, which earlier states share
    kept: int  # pairs so far
    spare: int
    pairs: int
    gamma: float  # H₀ = γI
    inverse: np.ndarray  # of the triangle sᵢ·yⱼ, for i no later than j; 0 in unused slots
    yy: np.ndarray
    sy: np.ndarray
    products: np.ndarray  # rows·q

    @classmethod
    def empty(cls, x: Array, pairs: int) -> Secants:
        slots = pairs + 1
        rows = arrays.namespace(x).zeros(
            (2 * slots, x.shape[0]), dtype=x.dtype, device=arrays.device(x)
        )
        small = np.zeros((slots, slots)), np.zeros((slots, slots)), np.zeros(slots)
        return cls(rows, np.zeros(1, int), 0, 0, 0, 0.0, *small, np.zeros(2 * slots))

    def detached(self) -> Secants | None:
        """With rows of its own; None if the run that it came from has since overwritten them."""
        if self.stamp[0] > self.kept:
            return None
        return self._replace(rows=arrays.copy(self.rows), stamp=self.stamp.copy())

    def cleared(self) -> Secants:
        return self._replace(pairs=0, inverse=np.zeros_like(self.inverse))

    def correction(self) -> Array:
        """H·q − γ·q."""
        slots, gamma = len(self.sy), self.gamma
        t = self.inverse @ self.products[:slots]
        p = (self.sy * t + gamma * (self.yy @ t - self.products[slots:])) @ self.inverse
        return arrays.from_host(np.concatenate([p, -gamma * t]), self.rows) @ self.rows

    def with_trial(self, s: Array, y: Array) -> Array:
        """`rows`, with this pair in the spare slot."""
        self.stamp[0] = self.kept
        return indexing.put_rows(self.rows, {self.spare: s, len(self.sy) + self.spare: y})

    def keep(self, rows: Array, products: np.ndarray, sy: float, yy: float) -> Secants:
        """Take in the trial pair, given rows·q at its end."""
        slots, new = len(self.sy), self.spare
        spare = (new + 1) % slots
        with_y = products - self.products
        inverse, gram, diagonal = self.inverse.copy(), self.yy.copy(), self.sy.copy()
        inverse[spare] = inverse[:, spare] = 0
        inverse[:, new] = inverse @ with_y[:slots] / -sy
        gram[new] = gram[:, new] = with_y[slots:]
        inverse[new, new], gram[new, new], diagonal[new] = 1 / sy, yy, sy
        pairs = min(self.pairs + 1, slots - 1)
        small = (inverse, gram, diagonal, products)
        return Secants(rows, self.stamp, self.kept + 1, spare, pairs, sy / yy, *small)
