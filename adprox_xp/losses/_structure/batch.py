"""What `auto` can use of a loss in a batch: each problem's curvatures, and its Hessian."""

from __future__ import annotations

import math
from collections.abc import Iterator
from functools import cached_property
from typing import Any

from ..._backend import arrays
from ..._backend.arrays import Array, Flag
from ..._backend.matrices import Dense, Stack
from ..._backend.matrices.dense import unless_constant
from ...prox._structure import PenaltyStructure
from .model import FLOOR, Model

BLOCK_ENTRIES = 1 << 21  # of a temporary, in a pass over a shared matrix


class BatchModel(Model):
    """A model whose x has a last axis for the problems.

    Its columns are centred by their plain means, so that a shared matrix stays shared.
    """

    def __init__(self, loss: Any) -> None:
        super().__init__(loss)
        self.is_dense = self.restricts and isinstance(self.matrix, (Dense, Stack))
        self.is_stack = isinstance(self.matrix, Stack)
        has_one_weighting = loss.weights is None or arrays.size(loss.weights) == self.rank
        self.has_one_hessian = (
            self.restricts and loss._is_quadratic and has_one_weighting and not self.is_stack
        )
        self.writes_hessian = (
            loss._is_entrywise
            and loss.target.ndim == 2
            and (self.is_dense or (self.has_one_hessian and self.matrix.costs().hessian < math.inf))
        )

    def has_gap(self, g: PenaltyStructure) -> Flag:
        return not (self.loss._couples_outputs and self.loss.intercept) and super().has_gap(g)

    def costs(self) -> None:
        return None

    @cached_property
    def means(self) -> Array | None:
        """A column of them, or one for each problem."""
        if not self.loss.intercept:
            return None
        if self.is_stack:
            return self.xp.mean(self.matrix.raw, axis=1).T
        return (self.matrix.adjoint(self.matrix._ones()) / self.rank)[:, None]

    def _weights(self, x: Array, floor: float) -> Array:
        """wᵢ·ℓ″(zᵢ), averaged over the outputs: a column, or one for each problem."""
        xp, loss = self.xp, self.loss
        if not loss._is_quadratic:
            weights = self._bends(self.predictions(x), floor)
        elif (weights := loss.weights) is None:
            return self.matrix._ones()[:, None]
        return weights if weights.ndim == 2 else xp.mean(weights, axis=1)

    def _centred(self, rows: Array, means: Array | None) -> Array:
        """With a column of ones for the intercept."""
        rows = self.xp.astype(rows, self.matrix.dtype, copy=False)
        if means is None:
            return rows
        return self.xp.concat([rows - means, self.xp.ones_like(rows[..., :1])], axis=-1)

    @cached_property
    def _stack(self) -> Array:
        means = None if self.means is None else self.means.T[:, None, :]
        return self._centred(self.matrix.raw, means)

    def _blocks(self, weights: Array, width: int) -> Iterator[tuple[Array, Array]]:
        """Runs of centred rows, with their weights. A row will take `width` entries."""
        length, means = max(1, BLOCK_ENTRIES // width), self.means
        for start in range(0, self.matrix.shape[0], length):
            run = slice(start, min(start + length, self.matrix.shape[0]))
            block = self._centred(self.matrix.raw[run, :], None if means is None else means.T)
            yield block, weights[run, :]

    def curvatures(self, x: Array) -> tuple[Array | None, Array | None]:
        """With a column for each problem, or one for all."""
        if not (self.is_dense or self.has_one_hessian):
            return None, None
        xp, weights = self.xp, self._weights(x, FLOOR)
        # Far from the data, ℓ″ may be 0 everywhere.
        weights = xp.where(xp.any(weights > 0, axis=0), weights, 1.0)
        total, means = xp.sum(weights, axis=0, keepdims=True), self.means
        if self.is_stack:
            spreads = (weights.T[:, None, :] @ (self._stack * self._stack))[:, 0, :].T
        elif self.is_dense:
            blocks = self._blocks(weights, x.shape[0])
            spreads = sum((block * block).T @ own for block, own in blocks)
        else:
            spreads, means = self.matrix.spreads(weights[:, 0], self.loss.intercept)
            spreads, means = spreads[:, None], None if means is None else means[:, None]
        if means is None:
            return xp.astype(spreads, x.dtype), None
        spreads = unless_constant(spreads[: means.shape[0], :], means, total)
        curvatures = xp.concat([spreads, xp.zeros_like(spreads[:1, :]) + total])
        return xp.astype(curvatures, x.dtype), xp.astype(means, x.dtype)

    def hessian(self, x: Array) -> Array:
        """After centring, if it `writes_hessian`: a stack, with one for each problem or for all."""
        xp, weights, size = self.xp, self._weights(x, 0.0), x.shape[0]
        if self.has_one_hessian:
            means = None if self.means is None else self.means[:, 0]
            centred = Model(self.loss._with(self.matrix, means))
            return centred._gram(None if self.loss.weights is None else weights[:, 0], x)[None, ...]
        if self.is_stack:
            is_weighted = self.loss.weights is not None or not self.loss._is_quadratic
            rows = self._stack * arrays.by_rows(weights.T)[:, :, None] if is_weighted else None
            hessians = self._stack.mT @ (self._stack if rows is None else rows)
        elif weights.shape[1] < size:  # too few problems to repay a table of the rows' products
            blocks = self._blocks(weights, size * weights.shape[1])
            hessians = sum((block.T * own.T[:, None, :]) @ block for block, own in blocks)
        else:
            hessians = sum(
                own.T @ xp.reshape(block[:, :, None] * block[:, None, :], (-1, size * size))
                for block, own in self._blocks(weights, size * size)
            )
        return xp.astype(xp.reshape(hessians, (-1, size, size)), x.dtype, copy=False)
