"""A Dask matrix with its target and weights, checked where its blocks lie."""

from __future__ import annotations

import copy
from typing import Any, NamedTuple

import numpy as np

from .._backend import arrays, matrices
from .._backend.arrays import Array
from .._backend.libraries import blocks
from .._backend.matrices import Costs, Matrix
from .._backend.matrices.dense import unless_constant
from .._inputs import checks, data, maps

# Seconds that a scheduler adds to a round. They are fixed, so that no choice depends on timing.
ROUND_COST, TASK_COST = 1e-2, 1e-3
KEPT_BLOCKS = 2  # of streamed data, a working set may hold this many blocks' worth in memory


class Rows(NamedTuple):
    """The target, the weights and the offsets of some rows."""

    target: Array
    weights: Array | None
    offset: Array | None = None

    def witnesses(self) -> Rows:
        """A few rows, on the host, that fail a model's checks if any of these rows do."""
        target, weights = (part if part is None else arrays.to_host(part) for part in self[:2])
        assert target is not None
        table = target.real.reshape(len(target), -1)
        # Six different labels: a refusal lists five, and says if there are more.
        least = np.unique(table, return_index=True)[1][:6] // table.shape[1]
        extremes = [table, np.abs(table - np.round(table)), np.abs(table.sum(axis=1) - 1)]
        extremes += [] if weights is None else [weights.real, -weights.real]
        rows = np.union1d(least, [np.unravel_index(e.argmax(), e.shape)[0] for e in extremes])
        return Rows(target[rows], None if weights is None else weights[rows])


class _Report(NamedTuple):
    like: Array  # with no entries
    costs: Costs
    witnesses: Rows


class RowBlocks(maps.LinearMap):
    """A Dask matrix with its target and weights, which one pass checks."""

    name = "A"
    shape: tuple[int, ...]

    def __init__(
        self, A: Any, target_name: str, target: Any, weights: Any, offset: Any, each: bool
    ) -> None:
        """`each` says whether there may be a weight for each entry of the target."""
        A, target = data.as_matrix("A", A), _unread(target_name, target)
        weights = None if weights is None else _unread("weights", weights)
        offset = None if offset is None else _unread("offset", offset)
        self.runner = runner = blocks.Runner(A, target, weights, offset)
        A, target = runner.sized(A), runner.sized(target)
        maps.check_matrix("A", A)
        self.shape, given = tuple(map(int, A.shape)), [A, target]
        maps.check_rows(target_name, target, self.shape)
        if weights is not None:
            weights = runner.sized(weights if weights.ndim else np.full(A.shape[0], float(weights)))
            given.append(maps.fitted_weights(weights, target_name, tuple(target.shape), each))
        if offset is not None:
            given.append(runner.sized(offset))
            maps.check_rows("offset", given[-1], self.shape)
        names = (
            target_name,
            *["weights"] * (weights is not None),
            *["offset"] * (offset is not None),
        )
        parts = [runner.split(part, A.chunks[0]) for part in given]
        # Each result is computed beside its block of A, and stays there.
        checked = runner.keep(runner.map(parts, _check, names))
        reports = runner.gather(runner.map([checked], _report))
        self._like = reports[0].like
        targets, scales = zip(*(report.witnesses[:2] for report in reports), strict=True)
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


def batch_refusal() -> TypeError:
    return TypeError(
        "A is a Dask array, which a batch cannot take; pass A.compute(), or solve the problems "
        "one at a time."
    )


def add(a: Any, b: Any) -> Any:
    """a + b, place by place for tuples, where None stays None."""
    if isinstance(a, tuple):
        return tuple(map(add, a, b))
    return None if a is None else a + b


class Moments(NamedTuple):
    """Of the columns in some rows. The first two are None if those rows have no weight."""

    spreads: Array
    means: Array  # None without centring
    total: float  # of the weights


def moments(matrix: Matrix, centre: bool, weights: Array = None) -> Moments:
    """As `Matrix.spreads`, but a constant column has none: other blocks may hold other values."""
    xp = arrays.namespace(matrix.entries)
    total = float(matrix.shape[0] if weights is None else xp.sum(weights))
    if not total > 0:
        return Moments(None, None, 0.0)
    squares = matrix.spreads(weights, False)[0]
    if not centre:
        return Moments(squares, None, total)
    spreads, means = matrix.spreads(weights, True)
    assert means is not None
    # No true spread can be over half of the squares while the mean accounts for nearly all of them.
    replaced = (spreads > 0.5 * squares) & (total * means * means > 0.9 * squares)
    return Moments(xp.where(replaced, 0.0, spreads), means, total)


def pooled(a: Moments, b: Moments) -> Moments:
    """Those of two sets of rows together."""
    if not (a.total and b.total):
        return a if a.total else b
    spreads, total = a.spreads + b.spreads, a.total + b.total
    if a.means is None:
        return Moments(spreads, None, total)
    shift, share = b.means - a.means, b.total / total
    return Moments(spreads + (a.total * share) * shift * shift, a.means + share * shift, total)


def spreads_from(whole: Moments) -> Array:
    """`Matrix.spreads`, in which a constant column gets its sum of squares."""
    spreads, means, total = whole
    if means is None:
        return spreads
    return unless_constant(spreads, means, arrays.from_host([total], means))


def _unread(name: str, values: Any) -> Any:
    return arrays.detach(data.as_values(name, values))


def _check(names: tuple[str, ...], A: Any, *columns: Array) -> tuple[Rows, _Report]:
    stored = maps.Stored("A", A, None)
    like = stored._entries

    def owned(name: str, values: Array) -> Array:
        values = arrays.uploaded(checks.as_floating(name, values, like), like)
        checks.same_place(name, values, "A", like)
        maps.check_rows(name, values, stored.shape)
        checks.finite(name, values)
        return arrays.copy(values)  # a view could keep a whole block of A in memory

    found = {name: owned(name, values) for name, values in zip(names, columns, strict=True)}
    rows = Rows(found[names[0]], found.get("weights"), found.get("offset"))
    empty = arrays.namespace(like).zeros((0,), dtype=like.dtype, device=arrays.device(like))
    return rows, _Report(empty, matrices.as_matrix(stored.A).costs(), rows.witnesses())


def _report(checked: tuple[Rows, _Report]) -> _Report:
    return checked[1]


def _columns(index: Array, A: Any) -> Any:
    return matrices.as_matrix(maps.Stored("A", A, None, checked=True).A).stored_columns(index)
