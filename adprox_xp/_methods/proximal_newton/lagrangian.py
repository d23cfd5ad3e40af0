"""The model plus g and h, minimized by the method of multipliers with semismooth Newton steps.

Each nonsmooth term φ(Kw) is replaced by its Moreau envelope at v = Kw + u/σ, for a multiplier u and
a weight σ. That has the gradient Kᵀ·σ(v − prox(v)), and the Hessian σ·KᵀNK for the prox's bend N.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

from ..._backend import arrays
from ..._backend.arrays import Array, clamp, inner, safe_norm
from ..._problem.metric import Scaling
from ...prox._bends import added
from ..certificates.demand import Demand, Sizes, allowed_error, allowed_violation, is_penalized
from ..standing import Standing
from .model import Curvature, system_of, terms_of
from .search import level_length
from .systems import Kink

# A step that meets a kink it did not know of is cut short, and settles only that one. So the matrix
# then also feels the kinks nearby, through envelopes that are wider by these factors.
WIDTHS = (1e1, 1e2, 1e3, 1e4)
SHORT = 0.3  # of the full step
LEAST_CAUTION = 0.01


class Iterate(NamedTuple):
    move: Array  # w less the model's centre
    duals: tuple[Array, ...]  # u
    weights: tuple[float, ...]  # σ
    damping: float  # times the metric, added to the Hessian
    caution: Any = 0.0  # the weight of the wider envelopes, up to 1; a 0-d array


class Reading(NamedTuple):
    """What an iterate shows. The errors bound the height above the model's minimum."""

    trial: Array  # w, put in g's domain by its prox
    duals: tuple[Array, ...]  # subgradients near w
    fall: float  # the centre's error, were w exact
    slip: float  # the trial's, likewise
    inexact: float  # what w adds to both
    unseen: float  # what the centre's may be, if the least curvatures are really 0
    is_at_rounding: bool  # whether the gradient at w is all noise
    slips: list[float]  # ‖Kw − prox(v)‖ for each term
    ratios: list[float]  # ‖u‖/‖v‖ for each


class Lagrangian:
    def __init__(self, at: Standing, frame: Scaling, curvature: Curvature, demand: Demand) -> None:
        self.frame, self.tol, self.system = frame, demand.tol, system_of(at, frame, curvature)
        problem = self.problem = frame.problem
        xp, self.terms, self.roots = problem.xp, terms_of(problem), frame.curvatures**0.5
        self.x, self.grad = frame.scaled(at.x), frame.scaled_gradient(at.grad)
        self.images = [term.apply(self.x) for term in self.terms]
        third = problem.h.terms if problem.h else ()
        self.third, grain = len(third), sum(term.grain(self.x) for term in third)
        sums = [inner(self.x, self.curved(self.x, 0.0)), xp.sum(abs(self.grad * self.x)), grain]
        quadratic, linear, grain, extent = arrays.read(
            [*sums, safe_norm(frame.extent(at.x) * self.roots)]
        )
        self.demand, self.unit_length = demand, frame.shortest_length()
        self.sizes = Sizes(
            objective=None if at.objective is None else abs(at.objective),
            quadratic=abs(quadratic),
            linear=linear,
            extent=extent,
            slopes=0.0,
            zero=0.0,
            nothing=demand.nothing,
            descent=demand.descent(at.objective),
            travel=demand.travel(at.x),
            grain=grain,
            is_penalized=is_penalized(at),
        )

    def curved(self, move: Array, damping: float) -> Array:
        """(∇²f + damping)·move."""
        move = move * self.roots
        return (self.system.times(move) + damping * move) * self.roots

    def _arguments(self, state: Iterate) -> list[Array]:
        parts = zip(self.terms, self.images, state.duals, state.weights, strict=True)
        return [image + (term.apply(state.move) + u / weight) for term, image, u, weight in parts]

    def _gradient(
        self, state: Iterate, arguments: list[Array]
    ) -> tuple[Array, Array, list[Array], list[Array]]:
        """It; the size of its rounding errors; and each term's prox and subgradient."""
        xp, curved = self.problem.xp, self.curved(state.move, state.damping)
        gradient, points, duals = self.grad + curved, [], []
        noise = self.system.largest * safe_norm(state.move * self.roots)
        noise = noise + safe_norm(self.grad / self.roots)
        for term, v, weight in zip(self.terms, arguments, state.weights, strict=True):
            points.append(term.prox(v, 1 / weight))
            duals.append(weight * (v - points[-1]))
            gradient = gradient + term.adjoint(duals[-1])
            lost = xp.where(duals[-1] != 0, v, 0.0) * arrays.jitter(v, 0)
            noise = noise + weight * safe_norm(term.adjoint(lost) / self.roots)
        return gradient, 4 * self.problem.eps * noise, points, duals

    def stepped(self, state: Iterate) -> Iterate:
        """After one Newton step on w, with a line search. Reads nothing to the host."""
        xp, arguments, roots = self.problem.xp, self._arguments(state), self.roots
        gradient, noise, points, _ = self._gradient(state, arguments)
        kinks = []
        for term, v, z, weight in zip(self.terms, arguments, points, state.weights, strict=True):
            bend = sharp = self.system.bend(term, v, 1 / weight)
            for width in WIDTHS:
                bend = added(bend, state.caution / width, term.known_bend(z, width / weight))
            kinks.append(Kink(term, weight, bend, sharp))
        direction = -self.system.solved(gradient / roots, state.damping, kinks) / roots
        if not kinks:
            return state._replace(move=state.move + direction)
        useful = xp.all(xp.isfinite(direction)) & (safe_norm(gradient / roots) > noise)
        direction = xp.where(useful, direction, 0.0)
        length = self._length(state, arguments, direction, inner(gradient, direction))
        caution = xp.zeros_like(length) + state.caution
        raised = clamp(3 * caution, LEAST_CAUTION, 1.0)
        caution = xp.where(length < SHORT, raised, 0.1 * caution)
        return state._replace(move=state.move + length * direction, caution=caution)

    def _length(
        self, state: Iterate, arguments: list[Array], direction: Array, first: Array
    ) -> Array:
        smooth = inner(direction, self.grad + self.curved(state.move, state.damping))
        rise = inner(direction, self.curved(direction, state.damping))
        changes = [term.apply(direction) for term in self.terms]

        def slope_at(t: Array) -> Array:
            slope = smooth + t * rise
            for term, v, change, weight in zip(
                self.terms, arguments, changes, state.weights, strict=True
            ):
                moved = v + t * change
                slope = slope + weight * inner(moved - term.prox(moved, 1 / weight), change)
            return slope

        return level_length(slope_at, first)

    def read(self, state: Iterate) -> tuple[Reading, float]:
        """And the error that tol allows; in one host read."""
        roots, arguments = self.roots, self._arguments(state)
        gradient, noise, points, duals = self._gradient(state, arguments)
        w = self.x + state.move
        trial = w if self.problem.g is None else points[-1]
        apart = trial - w
        numbers: list[Any] = [
            0.5 * inner(state.move, self.curved(state.move, state.damping)),
            0.5 * inner(apart, self.curved(apart, state.damping)),
            self.system.most_fall(gradient / roots, state.damping),
            safe_norm(gradient / roots),
            noise,
            safe_norm(self.system.unresolved_slope(state.move * roots, state.damping)),
            safe_norm(state.move * roots),
        ]
        for i, (term, image, z, u, v) in enumerate(
            zip(self.terms, self.images, points, duals, arguments, strict=True)
        ):
            is_h = i < self.third
            numbers += term.slack(image, z, u, inside=not is_h)
            numbers += term.slack(term.apply(trial), z, u) if is_h else (0.0, 0.0)
            numbers += [safe_norm(term.apply(w) - z), safe_norm(u), safe_norm(v), safe_norm(image)]
            numbers.append(inner(abs(u), abs(z)) if is_h else 0.0)
        fall, slip, decrement, pull, noise, slope, length, *rest = arrays.read(numbers)
        rows = [
            _TermReading(*rest[i : i + len(_TermReading._fields)])
            for i in range(0, len(rest), len(_TermReading._fields))
        ]

        sizes = self.sizes._replace(
            linear=self.sizes.linear + sum(row.work for row in rows),
            slopes=sum(row.dual for row in rows),
            zero=self.demand.zero(self.unit_length, sum(row.dual for row in rows[: self.third])),
        )
        allowed = allowed_error(sizes, self.tol, self.problem.f_eps)
        for row in rows:
            # A constraint that is just met well enough counts as an error that is just allowed.
            scale = allowed_violation(sizes, row.image, self.tol, self.problem.eps)
            price = allowed / scale if scale else math.inf
            fall += row.centre_slack + (row.centre_distance and price * row.centre_distance)
            slip += row.trial_slack + (row.trial_distance and price * row.trial_distance)
        if rows and length:  # where the model is flat, kinks stop a fall within the length of x
            decrement = min(decrement, pull * (sizes.extent + length))
        reading = Reading(
            trial=trial,
            duals=tuple(duals),
            fall=fall,
            slip=slip,
            inexact=decrement,
            # An F that has all but vanished is taken to have 0 for its least value.
            unseen=0.0 if 0 < (sizes.objective or 0) <= allowed else slope * sizes.extent,
            is_at_rounding=pull <= noise,
            slips=[row.slip for row in rows],
            ratios=[row.dual / row.argument if row.argument else 0.0 for row in rows],
        )
        return reading, allowed


class _TermReading(NamedTuple):
    centre_slack: float
    centre_distance: float
    trial_slack: float
    trial_distance: float
    slip: float
    dual: float
    argument: float
    image: float
    work: float
