"""A linear model whose rows are in Dask blocks: the ordinary model on each, and the results merged.

A task binds the model to its block afresh. That takes no pass over A, and leaves nothing on a
worker that the scheduler could not compute again.
"""

from __future__ import annotations

import copy
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from .. import _checks, _maps
from .._backend import arrays, blocks, matrices
from .._backend.arrays import Array
from .._backend.matrices import Costs
from ._base import Loss, Product

if TYPE_CHECKING:
    from ._linear import LinearModel

# Seconds that a scheduler adds to a round. They are fixed, so that no choice depends on timing.
ROUND_COST, TASK_COST = 1e-2, 1e-3
KEPT_BLOCKS = 2  # of streamed data, a working set may hold this many blocks' worth in memory


class Rows(NamedTuple):
    """The target and the weights of some rows."""

    target: Array
    weights: Array | None

    def witnesses(self) -> Rows:
        """A few rows, on the host, that fail a model's checks if any of these rows do."""
        target, weights = (part if part is None else arrays.to_host(part) for part in self)
        assert target is not None
        table = target.real.reshape(len(target), -1)
        least = np.unique(table, return_index=True)[1][:6] // table.shape[1]
        extremes = [table, np.abs(table - np.round(table)), np.abs(table.sum(axis=1) - 1)]
        extremes += [] if weights is None else [weights.real, -weights.real]
        rows = np.union1d(least, [np.unravel_index(e.argmax(), e.shape)[0] for e in extremes])
        return Rows(target[rows], None if weights is None else weights[rows])


class _Report(NamedTuple):
    like: Array  # with no entries
    costs: Costs
    witnesses: Rows


class RowBlocks(_maps.LinearMap):
    """A Dask matrix with its target and weights, which one pass checks."""

    name = "A"
    shape: tuple[int, ...]

    def __init__(self, A: Any, target_name: str, target: Any, weights: Any, each: bool) -> None:
        """`each` says whether there may be a weight for each entry of the target."""
        self.runner = runner = blocks.Runner(A, target, weights)
        A, target = runner.sized(A), runner.sized(_unread(target_name, target))
        _maps.check_matrix("A", A)
        self.shape, given = tuple(map(int, A.shape)), [A, target]
        _maps.check_rows(target_name, target, self.shape)
        if weights is not None:
            weights = runner.sized(_unread("weights", weights))
            given.append(_maps.fitted_weights(weights, target_name, tuple(target.shape), each))
        parts = [runner.split(part, A.chunks[0]) for part in given]
        # Each result is computed beside its block of A, and stays there.
        checked = runner.keep(runner.map(parts, _check, target_name))
        reports = runner.gather(runner.map([checked], _report))
        self._like = reports[0].like
        targets, scales = zip(*(report.witnesses for report in reports), strict=True)
        joined = Rows(np.concatenate(targets), None if weights is None else np.concatenate(scales))
        self.witnesses = joined.witnesses()
        used = [i for i, w in enumerate(scales) if w is None or w.any()] or [0]
        self.matrices, self.checked = parts[0].only(used), checked.only(used)
        gradient, hessian, entries = map(sum, zip(*(reports[i].costs for i in used), strict=True))
        # Each block makes a Hessian of its own, which must be small beside the block.
        self._work = Costs(gradient, hessian, entries // len(used))

    @property
    def _entries(self) -> Array:
        return self._like

    def costs(self) -> Costs:
        gradient, hessian, entries = self._work
        wait = ROUND_COST + TASK_COST * len(self.matrices.keys)
        return Costs(gradient + wait, hessian + wait, entries)

    def columns(self, index: Array) -> RowBlocks:
        """These columns, which are copied once if there is room, or else in every round."""
        part, share = copy.copy(self), index.shape[0] / self.shape[1]
        part.shape = (self.shape[0], index.shape[0])
        part.matrices = self.runner.map([self.matrices], _columns, index)
        gradient, hessian, entries = self._work
        part._work = Costs(gradient, gradient + share * hessian, int(share * entries))
        if self.matrices.resident or share * len(self.matrices.keys) <= KEPT_BLOCKS:
            part.matrices = self.runner.keep(part.matrices)
            part._work = Costs(share * gradient, share * hessian, int(share * entries))
        return part


def _unread(name: str, values: Any) -> Any:
    return values if blocks.is_dask(values) else arrays.detach(_checks.as_array(name, values))


def _check(name: str, A: Any, target: Array, weights: Array = None) -> tuple[Rows, _Report]:
    stored = _maps.Stored("A", A, None)
    like = stored._entries

    def owned(name: str, values: Array) -> Array:
        values = _checks.as_floating(name, values, like)
        if arrays.is_host(values) and not arrays.is_host(like):
            values = arrays.namespace(like).asarray(values, device=arrays.device(like))
        _checks.same_place(name, values, "A", like)
        _maps.check_rows(name, values, stored.shape)
        _checks.finite(name, values)
        return arrays.copy(values)  # a view could keep a whole block of A in memory

    rows = Rows(owned(name, target), None if weights is None else owned("weights", weights))
    empty = arrays.namespace(like).zeros((0,), dtype=like.dtype, device=arrays.device(like))
    return rows, _Report(empty, matrices.as_matrix(stored.A).costs(), rows.witnesses())


def _report(checked: tuple[Rows, _Report]) -> _Report:
    return checked[1]


def _columns(index: Array, A: Any) -> Any:
    return matrices.as_matrix(_maps.Stored("A", A, None, checked=True).A).columns(index).raw


class Recipe(NamedTuple):
    """How to make the bound model of a block."""

    model: LinearModel  # without data
    factor: float = 1.0
    means: Array = None

    def run(self, job: Callable[..., Any], x: Array, extra: Any, A: Any, checked: Any) -> Any:
        model, (target, weights) = copy.copy(self.model), checked[0]
        model.A = _maps.Stored("A", A, None, checked=True)
        model.target, model.weights = model._coded(target), weights
        with arrays.on_device(x):
            model = model._bound(x)._times(self.factor)
            if self.means is not None:
                model._means = model.xp.astype(self.means, model._dtype, copy=False)
            return job(model, x, *extra)


def add(a: Any, b: Any) -> Any:
    """a + b, place by place for tuples, where None stays None."""
    if isinstance(a, tuple):
        return tuple(map(add, a, b))
    return None if a is None else a + b


class Blockwise(Loss):
    """What a `LinearModel` of `RowBlocks` binds to."""

    _is_convex = True

    def __init__(self, model: LinearModel, x: Array) -> None:
        assert isinstance(model.A, RowBlocks)
        self.rows, self.intercept, self.xp = model.A, model.intercept, arrays.namespace(x)
        self._is_sum_of_rows = model._is_sum_of_rows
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
