"""Cox's model, which ignores the means of its columns and couples its rows."""

from __future__ import annotations

import math
from typing import Any

from ..._backend import arrays
from ..._backend.arrays import Array
from ..._backend.costs import machine_for
from ..._backend.matrices import Costs
from ..._backend.primitives.factors import symmetric_part
from .model import FLOOR, Model

BLOCK_ENTRIES = 1 << 17  # of the columns that go through the risk sets at a time, to stay in cache
ROW_COST, ENTRY_COST = 4.0, 0.5  # of a gradient, and of a column of the Hessian, in costly rows


class Hazards(Model):
    def _spreads(self, x: Array) -> tuple[Array, Array, Any]:
        weights: Array = self._row_weights(x, FLOOR)
        weights = self.xp.where(self.xp.any(weights > 0), weights, 1.0)
        return self.matrix.spreads(weights, True)[0], None, None

    def costs(self) -> Costs | None:
        if not self.restricts:
            return None
        (gradient, hessian, entries), (rows, columns) = self.matrix.costs(), self.matrix.shape
        per_row = rows * machine_for(self.loss.target).costly_row
        hessian = min(4 * hessian, columns * gradient) if hessian < math.inf else hessian
        return Costs(
            gradient + ROW_COST * per_row, hessian + ENTRY_COST * columns * per_row, entries
        )

    def _sum_hessian(self, x: Array) -> Array:
        xp, loss, size = self.xp, self.loss, x.shape[0]
        outer = loss._outer_hessian(self.predictions(x))
        width = max(1, BLOCK_ENTRIES // self.matrix.shape[0])
        identity = xp.astype(arrays.identity(x), loss._dtype, copy=False)
        units = (identity[:, j : min(j + width, size)] for j in range(0, size, width))
        blocks = [loss._pull_back(outer(loss._product(unit))) for unit in units]
        return xp.astype(symmetric_part(xp.concat(blocks, axis=1)), x.dtype, copy=False)

    def _gaps(self, x: Array, z: Array, masses: Any, s: Array) -> Array:
        return self.xp.astype(self.loss._fenchel_gap(z, self.xp.astype(s, z.dtype)), x.dtype)
