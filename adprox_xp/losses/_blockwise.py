"""A linear model whose rows are in Dask blocks: the ordinary model on each, and the results merged.

A task binds the model to its block afresh. That takes no pass over A, and leaves nothing on a
worker that the scheduler could not compute again.
"""

from __future__ import annotations

import copy
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

from .._backend import arrays
from .._backend.arrays import Array
from .._inputs import maps
from ._base import Algebra, Loss, Product
from ._linear import LinearModel, lit_start
from ._row_blocks import RowBlocks, add


class Recipe(NamedTuple):
    """How to make the bound model of a block."""

    model: LinearModel  # without data
    factor: float = 1.0
    means: Array = None

    def run(self, job: Callable[..., Any], x: Array, extra: Any, A: Any, checked: Any) -> Any:
        model, (target, weights, offset) = copy.copy(self.model), checked[0]
        model.A = maps.Stored("A", A, None, checked=True)
        model.target, model.weights = model._coded(target), weights
        model.offset = model.offset if offset is None else offset
        with arrays.on_device(x):
            model = model._bound(x)._times(self.factor)
            if self.means is not None:
                model._means = model.xp.astype(self.means, model._dtype, copy=False)
            return job(model, x, *extra)


class Blockwise(Loss):
    """What a `LinearModel` of `RowBlocks` binds to."""

    _is_convex = True

    def __init__(self, model: LinearModel, x: Array) -> None:
        assert isinstance(model.A, RowBlocks)
        self.rows, self.intercept, self.xp = model.A, model.intercept, arrays.namespace(x)
        self._is_sum_of_rows, self._takes_factor = model._is_sum_of_rows, model._takes_factor
        self.model = model = copy.copy(model)
        model.xp = arrays.namespace(model.target)
        model._check_against(x)
        if model._target_for((model.target.shape[0], *x.shape[1:])) is None:
            raise model._refuse_shape(x)
        bare: Any = copy.copy(model)
        bare.A = bare.target = bare.weights = bare.xp = None
        self.recipe, self.outputs = Recipe(bare), tuple(x.shape[1:])
        self._like = self.xp.zeros((), dtype=x.dtype, device=arrays.device(x))

    def over_blocks(self, job: Callable[..., Any], x: Array, *extra: Any, merge: Any = add) -> Any:
        """`job(bound model, x, *extra)` on every block, merged: one round of tasks."""
        rows = self.rows
        inputs = [rows.matrices, rows.checked]
        results = rows.runner.map(inputs, Recipe.run, self.recipe, job, x, extra)
        return rows.runner.reduce(results, merge)

    def _evaluate(self, x: Array, value: bool, grad: bool) -> tuple[Any, Any]:
        if self._is_sum_of_rows:
            total, gradient = self.over_blocks(_evaluate, x, value, grad)
        else:
            merge = self.recipe.model._merged
            total, gradient = self.over_blocks(_evaluate, x, True, grad, merge=merge)
        # What comes over the network may be read-only.
        return total if value else None, arrays.copy(gradient) if grad else None

    def _hessian_at(self, x: Array) -> Product | None:
        if not self._is_sum_of_rows:
            return None
        return lambda v: arrays.copy(self.over_blocks(_hessian_product, x, v))

    def _in_own_units(self, x: Array) -> Array | None:
        if not self.model._must_be_lit:
            return None
        return lit_start(x, self.intercept, partial(self.over_blocks, type(self.model)._brightness))

    def _wall_weight(self, x: Array) -> float:
        return (
            self.over_blocks(type(self.model)._wall_weight, x) if self.model._must_be_lit else 0.0
        )

    def zeros(self) -> Array:
        shape = (self.rows.shape[1] + self.intercept, *self.outputs)
        return self.xp.zeros(shape, dtype=self._like.dtype, device=arrays.device(self._like))

    def _with(self, rows: RowBlocks, means: Array | None) -> Blockwise:
        loss = copy.copy(self)
        loss.rows, loss.recipe = rows, self.recipe._replace(means=means)
        return loss

    def _times(self, factor: float) -> Blockwise:
        loss = copy.copy(self)
        loss.recipe = self.recipe._replace(factor=factor * self.recipe.factor)
        return loss


def _evaluate(model: LinearModel, x: Array, value: bool, grad: bool) -> tuple[Any, Any]:
    total, gradient = model._evaluate(x, value, grad)
    return total if value else None, gradient if grad else None


def _hessian_product(model: LinearModel, x: Array, v: Array) -> Array:
    return model._hessian_at(x)(v)


Algebra.blockwise = Blockwise
