"""Cox's model of the times to an event."""

from __future__ import annotations

import copy
import math
from collections.abc import Callable
from typing import Any, NamedTuple

from .._backend import arrays
from .._backend.arrays import Array
from .._backend.libraries import blocks
from .._backend.primitives import indexing
from .._backend.primitives.scans import running_log_sum
from .._inputs import checks, data, maps
from .._inputs.problems import Problems
from ._base import Product
from ._linear import LinearModel

NOTHING = -1e30  # stands for log 0, whose differences and derivatives would be NaN


class _Risks(NamedTuple):
    """The rows from the last time to the first, so that those at risk come before each event.

    Events of one time form a run, after the rows that are censored then, which are a run each.
    """

    order: Array
    places: Array  # the inverse of that
    start: Array  # of each row's run
    stop: Array
    share: Array  # of its run that Efron's rule takes to have gone before each event
    masses: Array  # the mean weight of its run, for an event; or else 0
    events: Array  # its own weight, likewise
    log_weights: Array
    # The masses that reach to the end of their run, and those that reach only to its start. Each
    # comes with its logs, and with how many events, from the first in time, reach each row.
    parts: list[tuple[Array, Array, Array]]


class Cox(LinearModel):
    """The negative log partial likelihood of the proportional hazards model, with z = A·x + offset.

    f(x) = Σ wᵢ·(log Σⱼ wⱼ·exp(zⱼ) − zᵢ), over the rows i with an event and the rows j with
    timeⱼ ≥ timeᵢ. `event` is 1 where it was seen, and 0 where the row was censored. That formula is
    Breslow's for `ties`. Efron's takes the events of one time to leave the inner sum evenly, one
    after another. A constant added to z changes nothing, so there is no intercept.

    >>> Cox([[1], [0]], time=[3, 5], event=[1, 0]).grad([0])
    array([-0.5])
    """

    _is_sum_of_rows = _is_entrywise = False
    _target_name = "event"
    _factor: Any = 1.0

    def __init__(
        self,
        A: Any,
        time: Any,
        event: Any,
        ties: str = "efron",
        weights: Any = None,
        *,
        offset: Any = None,
    ) -> None:
        if blocks.is_distributed(A):
            raise TypeError(
                "A is in Dask blocks, but Cox's loss is no sum over them; pass A.compute()."
            )
        self.ties = checks.choice("ties", ties, ("efron", "breslow"))
        super().__init__(A, event, weights, False, offset)
        event = self._known_target()
        if not arrays.holds((event == 0) | (event == 1)):
            raise ValueError(
                "event must be 1 where the event was seen and 0 where the row was censored, but it "
                "has other entries. Pass time before it."
            )
        time = arrays.stopped(blocks.local(data.as_values("time", time)))
        self._real("time", time)
        checks.finite("time", time)
        time = indexing.in_order_beside(time, event)
        checks.same_place("time", time, "event", event)
        with self._unless_in_a_batch(self._may_be_of_batch(time)):
            maps.check_rows("time", time, self.A.shape, isinstance(self.A, maps.Stored))
        self.time = time

    def _for_each(self, x: Array, problems: Problems) -> LinearModel:
        model: Any = super()._for_each(x, problems)
        axis, shape = problems.axis(x.ndim), model.target.shape[:1]
        model.time = self._for_problems("time", self.time, axis, problems, [tuple(shape)])
        return model

    def _prepare(self, x: Array) -> None:
        super()._prepare(x)
        xp, shape = self.xp, self._map.out_shape
        if len(self._over.shape(self.target)) != 1 or (
            not self._over.is_batch and arrays.size(self.time) != shape[0]
        ):
            raise ValueError(
                f"A·x has shape {shape} and time has shape {tuple(self.time.shape)}, but Cox needs "
                "one number of each for a row; give x0 one column."
            )
        time = xp.broadcast_to(self.time if self._over.is_batch else arrays.flat(self.time), shape)
        weights = xp.ones_like(self.target) * (1.0 if self.weights is None else self.weights)
        self._risks = _sorted(time, self.target * weights, weights, self.ties == "efron")

    def _times(self, factor: float) -> LinearModel:
        model = copy.copy(self)
        model._factor = factor * self._factor
        return model

    def _in_own_units(self, x: Array) -> Array:
        return self.xp.zeros_like(x)  # far from it, each risk set is all one row, and f is flat

    def _weighted(self, terms: Array) -> Array:
        return terms  # the weights are in the risks

    def _logs(self, z: Array) -> tuple[Array, Array, Array]:
        """In the order of the risks: z, each log hazard, and the log of their sum at its time."""
        xp, risks = self.xp, self._risks
        z = _at(self._heeded(z), risks.order)
        z = z - arrays.stopped(xp.mean(z, axis=0))
        hazards = z + risks.log_weights
        running = xp.concat([xp.zeros_like(z[:1, ...]) + NOTHING, running_log_sum(hazards)])
        totals = _at(running, risks.stop)
        if self.ties == "efron":
            totals = totals + xp.log1p(risks.share * xp.expm1(_at(running, risks.start) - totals))
        return z, hazards, totals

    def _expected(self, hazards: Array, totals: Array) -> Array:
        """How many events each row is expected to have, by its share of each that it might have."""
        xp = self.xp
        nothing, expected = xp.zeros_like(totals[:1, ...]) + NOTHING, 0.0
        for _, logs, later in self._risks.parts:
            running = xp.concat([nothing, running_log_sum(xp.flip(logs - totals, axis=0))])
            expected = expected + xp.exp(hazards + _at(running, later))
        return expected

    def _outer(self, z: Array, value: bool, grad: bool) -> tuple[Any, Any]:
        risks, (z, hazards, totals) = self._risks, self._logs(z)
        total = slopes = None
        if value:
            total = self._factor * self._over.total(risks.masses * totals - risks.events * z)
        if grad:
            slopes = self._expected(hazards, totals) - risks.events
            slopes = self._factor * _at(slopes, risks.places)
        return total, slopes

    def _curvatures(self, z: Array) -> Array:
        return self._factor * _at(self._expected(*self._logs(z)[1:]), self._risks.places)

    def _outer_hessian(self, z: Array) -> Product:
        """It also takes the columns of a matrix. It is NaN if the hazards are too far apart."""
        xp, risks, (_, hazards, totals) = self.xp, self._risks, self._logs(z)
        expected, top = self._expected(hazards, totals), xp.max(hazards, axis=0)
        odds = xp.exp(hazards - top)
        inverses = xp.exp(xp.where(risks.masses > 0, top - totals, NOTHING))
        inverses = xp.where(inverses < math.inf, inverses, math.nan)

        def product(change: Array) -> Array:
            beside: Callable[[Array], Array] = (
                (lambda a: a[:, None]) if change.ndim > z.ndim else (lambda a: a)
            )
            change = _at(change, risks.order)
            change -= xp.mean(change, axis=0)
            sums = xp.cumulative_sum(beside(odds) * change, axis=0, include_initial=True)
            means = _at(sums, risks.stop) * beside((1 - risks.share) * inverses)
            if self.ties == "efron":
                means += _at(sums, risks.start) * beside(risks.share * inverses)

            pulls: Any = 0.0
            for masses, _, later in risks.parts:
                terms = xp.flip(means * beside(masses * inverses), axis=0)
                pulls = pulls + _at(xp.cumulative_sum(terms, axis=0, include_initial=True), later)
            pulls *= beside(-self._factor * odds)
            change *= beside(self._factor * expected)
            change += pulls
            return _at(change, risks.places)

        return product


def _at(values: Array, index: Array) -> Array:
    """Rows of the values; or, for a batch, those of each column."""
    xp = arrays.namespace(values)
    return (
        xp.take(values, index, axis=0)
        if index.ndim == 1
        else xp.take_along_axis(values, index, axis=0)
    )


def _sorted(time: Array, events: Array, weights: Array, is_efron: bool) -> _Risks:
    xp, count = arrays.namespace(events), events.shape[0]
    order = xp.argsort(xp.astype(events == 0, xp.int32), axis=0, stable=True)
    order = xp.flip(_at(order, xp.argsort(_at(time, order), axis=0, stable=True)), axis=0)
    time, events, weights = (_at(values, order) for values in (time, events, weights))
    is_event = events > 0
    goes_on = (time[1:, ...] == time[:-1, ...]) & is_event[:-1, ...]
    opens = xp.concat([xp.ones_like(is_event[:1, ...]), ~goes_on])

    # One search finds the runs of all the problems, laid end to end.
    runs = xp.cumulative_sum(xp.astype(arrays.flat(xp.moveaxis(opens, 0, -1)), order.dtype))
    every = xp.arange(runs.shape[0], dtype=order.dtype, device=arrays.device(order))

    def in_columns(places: Array) -> Array:
        places = xp.astype(places, order.dtype) - (every - every % count)
        return xp.moveaxis(xp.reshape(places, (*order.shape[1:], count)), -1, 0)

    closed = xp.concat([runs, runs[-1:] + 1])
    start, stop = (in_columns(xp.searchsorted(closed, runs + step)) for step in (0, 1))
    length = xp.astype(stop - start, events.dtype)
    share, masses = xp.zeros_like(events), events
    if is_efron:
        share = xp.astype(in_columns(every) - start, events.dtype) / length
        masses = xp.where(is_event, _run_means(events, start, stop, length), 0.0)
    reaches = [(masses * (1 - share), start), (masses * share, stop)][: 1 + is_efron]
    parts = [(part, _log(part), count - places) for part, places in reaches]
    places = xp.argsort(order, axis=0)
    return _Risks(order, places, start, stop, share, masses, events, _log(weights), parts)


def _log(values: Array) -> Array:
    xp = arrays.namespace(values)
    return xp.where(values > 0, xp.log(xp.where(values > 0, values, 1.0)), NOTHING)


def _run_means(values: Array, start: Array, stop: Array, length: Array) -> Array:
    """A difference of running sums is rounded as they are, so a second one takes what is left."""
    xp, means = arrays.namespace(values), values
    for _ in range(2):
        sums = xp.cumulative_sum(values - _at(means, start), axis=0, include_initial=True)
        means = _at(means, start) + (_at(sums, stop) - _at(sums, start)) / length
    return means
