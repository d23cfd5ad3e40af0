"""Where each problem of a batch stands while it is in no cohort, and what the caller sees of it."""

from __future__ import annotations

import copy
import math
from typing import Any, NamedTuple

import numpy as np

from ..._backend import arrays, rows
from ..._backend.arrays import Array
from ..._backend.primitives import indexing
from ..._backend.scalars import where
from ..._methods.stopping import RUNNING
from ..._problem.batch import Batch
from ..._result import Result, State, Status
from ..messages import of_batch

ENDED_AS_THEY_ARE = (Status.CONVERGED, Status.INTERRUPTED)


class Entries(NamedTuple):
    """On x's device, with a row for each problem. To be put in a table, any may be left out."""

    x: Array = None
    grad: Array = None
    objective: Array = None
    residual: Array = None
    step: Array = None
    gap: Array = None
    start: Array = None  # where `auto` began, if F has values
    start_norm: Array = None
    start_objective: Array = None


class Table:
    def __init__(self, x: Array) -> None:
        self.entries, count = Entries(x=arrays.copy(x)), x.shape[0]
        # On the host, which decides what runs next.
        self.status = np.full(count, RUNNING)
        self.nit = np.zeros(count, int)

    def copy(self) -> Table:
        other = copy.copy(self)
        other.entries = Entries(*(e if e is None else arrays.copy(e) for e in self.entries))
        other.status, other.nit = self.status.copy(), self.nit.copy()
        return other

    def of(self, index: np.ndarray) -> Entries:
        """Copies, since the table changes in place."""
        return Entries(*(e if e is None else arrays.take(e, index, 0) for e in self.entries))

    def put(self, index: np.ndarray, mask: np.ndarray, new: Entries) -> None:
        """`new` has a row for each of these problems, and `mask` says which to take."""
        like = self.entries.x
        xp, is_put = arrays.namespace(like), rows.flags(mask, like)

        def written(name: str, old: Array, values: Any) -> Array:
            if values is None:
                return old
            if getattr(values, "shape", ())[:1] != (len(index),):
                values = rows.column(values, like[: len(index), :])
            if old is None:
                shape, blank = (
                    (like.shape[0], values.shape[1]),
                    math.inf if name == "gap" else math.nan,
                )
                old = xp.full(shape, blank, dtype=like.dtype, device=arrays.device(like))
            values = xp.astype(values, like.dtype, copy=False)
            if is_put is not True:
                values = where(is_put, values, arrays.take(old, index, 0))
            return indexing.put_rows(old, index, values)

        self.entries = Entries(*map(written, Entries._fields, self.entries, new))

    def state(self, batch: Batch, k: int) -> State:
        x, grad = self.entries[:2]
        grad = x * math.nan if grad is None else grad
        step, residual = _vector(self.entries.step, x), _vector(self.entries.residual, x)
        return State(k, batch.unpack(x), batch.unpack(grad), step, residual)

    def _no_worse(self) -> Entries:
        """With its start for a problem that failed above it, as `auto` promises."""
        entries, has_failed = self.entries, ~np.isin(self.status, ENDED_AS_THEY_ARE)
        if entries.start is None or not has_failed.any():
            return entries
        is_worse = ~(entries.objective <= entries.start_objective)
        is_worse &= (entries.start_objective < math.inf) & rows.flags(has_failed, entries.x)
        gap = None if entries.gap is None else math.inf
        first = entries._replace(x=entries.start, objective=entries.start_objective, gap=gap)
        return where(is_worse, first, entries)

    def result(self, batch: Batch, state: State, history: Any) -> Result:
        entries, (nfev, njev, nprox) = self._no_worse(), batch.counts.tally()
        status = arrays.placed(self.status, entries.x)
        return Result(
            x=state.x if entries is self.entries else batch.unpack(entries.x),
            fun=_vector(entries.objective, entries.x) if batch.whole.has_objective else None,
            success=status == int(Status.CONVERGED),
            status=status,
            message=of_batch(self.status),
            nit=arrays.placed(self.nit, entries.x),
            nfev=nfev,
            njev=njev,
            nprox=nprox,
            residual=state.residual,
            gap=None if entries.gap is None else entries.gap[:, 0],
            history=history,
            state=state,
        )


def _vector(column: Array | None, like: Array) -> Array:
    """NaN for the problems that have yet to begin."""
    return (rows.column(math.nan, like) if column is None else column)[:, 0]
