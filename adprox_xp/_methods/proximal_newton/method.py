"""Levenberg and Marquardt's damped steps. See `docs/auto.md`.

An iteration is one step towards the minimizer of the model. x moves only once that is known well,
and F agrees with it.
"""

from __future__ import annotations

import math
from typing import NamedTuple

from ..._backend import arrays
from ..._backend.arrays import Array, safe_norm
from ..._backend.scalars import divide
from ..._problem import Problem
from ..._problem.metric import Metric, Scaling
from ..base import Derived
from ..certificates.decrement import metric_at
from ..certificates.demand import Demand, times_allowed
from ..point import Norms, Point
from ..standing import Standing
from ..stopping import CONVERGED, LENIENCE, RUNNING, STALLED, UNBOUNDED, Stopping, Watch
from ..view import Claim, View
from .lagrangian import Iterate, Lagrangian, Reading
from .model import MOST_ENTRIES, RESOLUTION, Curvature, curvature_at, terms_of
from .trial import judged_trial

FIRST_DAMPING = 1e-3  # the metric is 1
LEAST_TRIED_DAMPING = 0.01  # times eps, for as long as F bears the steps out
MOST_DAMPING = 1e20
ACCURACY = 0.1  # of the fall, to which the model's minimum is found
SPARE_STEPS = 25  # for one set of multipliers; more show that the kinks are too sharp
MOST_UPDATES = 40  # of the multipliers, for one model
MOST_IDLE = 25  # trials in a row that gain nothing to speak of
NOTCH = 10.0  # by which a weight or the damping changes at a time


class Model(NamedTuple):
    """At one x."""

    curvature: Curvature
    lagrangian: Derived[Lagrangian]


class Effort(NamedTuple):
    """On one model, with one damping."""

    slips: tuple[float, ...] = ()  # at the last update of the multipliers
    steps: int = 0
    updates: int = 0


class Record(NamedTuple):
    """Of the trials so far."""

    idle: int = 0
    was_undamped: bool = False  # whether the least damping has been tried from this x
    error: float = math.inf  # by the last undamped model, in units of what tol allows
    least_fall: float = math.inf  # that a trial has promised


class State(NamedTuple):
    point: Point
    watch: Watch
    model: Model
    iterate: Iterate
    effort: Effort = Effort()
    record: Record = Record()


class NewtonView(View[State]):
    def __init__(self, problem: Problem, demand: Demand) -> None:
        self.problem, self.demand = problem, demand

    def lagrangian(self, state: State) -> Lagrangian:
        def rebuilt() -> Lagrangian:
            point, curvature = state.point, state.model.curvature
            at = Standing(self.problem, point.x, point.grad, point.objective)
            frame = Scaling(self.problem, curvature.metric, point.x)
            return Lagrangian(at, frame, curvature, self.demand)

        return state.model.lagrangian.get(rebuilt)

    def standing(self, state: State) -> Standing:
        duals = _subgradients(self.lagrangian(state).frame, state.iterate.duals)
        third = duals[: len(duals) - (self.problem.g is not None)]
        curvature = state.model.curvature.metric.curvatures
        return super().standing(state)._replace(curvature=curvature, duals=third)

    def evidence(self, state: State) -> Claim:
        return Claim(error=state.record.error, is_proved=state.watch.verdict == CONVERGED)


def _subgradients(frame: Scaling, duals: tuple[Array, ...]) -> tuple[Array, ...]:
    """The multipliers in the caller's units."""
    third = () if frame.problem.h is None else frame.problem.h.terms
    subgradients = [term.subgradient_from(u) for term, u in zip(third, duals, strict=False)]
    return (*subgradients, *(u / frame.scales for u in duals[len(third) :]))


class ProximalNewton:
    def __init__(self, view: NewtonView) -> None:
        self.view, self.problem, self.demand = view, view.problem, view.demand
        # A step may settle just one kink.
        self.most_steps = SPARE_STEPS + min(self.problem.space.size, MOST_ENTRIES)
        self.least_damping = RESOLUTION * self.problem.eps
        self.runaway = Stopping(self.problem, self.demand.tol).runaway

    def start(self, at: Standing) -> State:
        """From where another method stands."""
        at, problem, xp = at.valued(), self.problem, self.problem.xp
        value = problem.evaluate(at.x, True, False)[0] if problem.f_has_value else None
        value, x_norm, grad_norm = arrays.read([value or 0.0, safe_norm(at.x), safe_norm(at.grad)])
        point = Point(
            k=0,
            x=at.x,
            grad=at.grad,
            norms=Norms(x=x_norm, grad=grad_norm),
            value=value if problem.f_has_value else None,
            objective=at.objective,
        )
        modelled = self._modelled(at, None, None) if point.ok else None
        if modelled is None:
            return State._make((point._replace(value=math.nan), *(None,) * 5))
        model, frame, duals = modelled
        x, flattest = frame.scaled(at.x), arrays.read([xp.min(frame.curvatures)])[0]
        pairs = zip(terms_of(frame.problem), duals, strict=True)
        ratios = [divide(arrays.norm(u), arrays.norm(term.apply(x))) for term, u in pairs]
        weights = tuple(min(flattest, NOTCH * ratio or flattest) for ratio in ratios)
        iterate = Iterate(xp.zeros_like(x), duals, weights, FIRST_DAMPING)
        return State(point=point, watch=Watch(x_norm), model=model, iterate=iterate)

    def advance(self, old: State) -> State:
        state = self._stepped(old)
        is_stuck = state.record.idle >= MOST_IDLE or state.iterate.damping > MOST_DAMPING
        if state.watch.verdict == RUNNING and is_stuck:
            return state._replace(watch=state.watch.saying(STALLED))
        is_lost = state.point.norms.x > max(self.runaway, old.point.norms.x)
        return state._replace(watch=state.watch.saying(UNBOUNDED, is_lost))

    def _stepped(self, old: State) -> State:
        model = self.view.lagrangian(old)
        iterate = model.stepped(old.iterate)
        reading, allowed = model.read(iterate)
        allowed *= old.watch.strictness
        effort, record = old.effort._replace(steps=old.effort.steps + 1), old.record
        watch = old.watch.saying(RUNNING)
        state = State(old.point.passed_over(), watch, old.model, iterate, effort, record)
        error, doubt = reading.fall + reading.inexact, reading.slip + reading.inexact
        if not math.isfinite(error + doubt):
            return self._damped(state, iterate.duals)

        if iterate.damping <= self.least_damping:
            record = record._replace(error=times_allowed(error, allowed))
            state = state._replace(record=record)
            if error + reading.unseen <= allowed:
                iterate = iterate._replace(duals=reading.duals)
                done = state._replace(iterate=iterate, watch=watch.saying(CONVERGED))
                return (doubt < reading.fall and self._tried(done, reading, allowed)) or done
        elif error <= LENIENCE * allowed and not record.was_undamped:
            # Damping hides flat directions, so only a model without it can end the run.
            return state._replace(
                iterate=iterate._replace(duals=reading.duals, damping=self.least_damping),
                effort=Effort(),
                record=record._replace(was_undamped=True, error=math.inf),
            )
        wanted = ACCURACY * max(reading.slip, ACCURACY * max(reading.fall, allowed))
        if (
            reading.inexact > wanted
            and not reading.is_at_rounding
            and effort.steps < self.most_steps
        ):
            return state
        if doubt > ACCURACY * reading.fall and effort.updates < MOST_UPDATES:
            return self._updated(state, reading)
        # Neither a model that cannot be solved nor one that promises nothing is worth many trials.
        is_futile = effort.updates >= MOST_UPDATES or record.error <= 1
        record = record._replace(idle=record.idle + (MOST_IDLE // 4 if is_futile else 1))
        state = state._replace(record=record)
        return self._tried(state, reading, allowed) or self._damped(state, reading.duals)

    def _modelled(
        self, at: Standing, learnt: Array, of_g: Array
    ) -> tuple[Model, Scaling, tuple[Array, ...]] | None:
        """At a new x, with its multipliers. `of_g` is a subgradient of g there, if one is known."""
        metric = metric_at(at) if learnt is None else Metric(learnt)
        frame = Scaling(self.problem, metric, at.x)
        problem, xp = frame.problem, self.problem.xp
        third = () if problem.h is None else problem.h.terms
        duals = [term.dual_from(u) for term, u in zip(third, at.duals, strict=True)]
        if of_g is not None:
            duals.append(of_g * frame.scales)
        elif problem.g is not None:
            slope = sum(
                (t.adjoint(u) for t, u in zip(third, duals, strict=True)),
                frame.scaled_gradient(at.grad),
            )
            step = 1 / arrays.read([xp.max(frame.curvatures)])[0]
            v = frame.scaled(at.x) - step * slope
            duals.append((v - problem.prox(v, step)) / step)
        curvature = curvature_at(at, frame, metric, tuple(duals))
        if curvature is None:
            return None
        lagrangian = Lagrangian(at, frame, curvature, self.demand)
        return Model(curvature, Derived(lagrangian)), frame, tuple(duals)

    def _updated(self, state: State, reading: Reading) -> State:
        """New multipliers, and weights under which they settle quickly.

        A weight is judged against the ratio ‖u‖/‖v‖. Far above it, kinks are sharp and take many
        steps to sort out, and the multiplier is the noisy difference of large numbers.
        """
        iterate, effort, weights = state.iterate, state.effort, []
        before = effort.slips or [math.inf] * len(reading.slips)
        most = self.problem.eps**-0.7  # beyond which a multiplier keeps under a third of its digits
        is_unsolved = reading.inexact > reading.slip
        for weight, slip, last, ratio in zip(
            iterate.weights, reading.slips, before, reading.ratios, strict=True
        ):
            if is_unsolved and weight > NOTCH * ratio > 0:
                weight /= NOTCH
            elif not is_unsolved and NOTCH * slip > last and NOTCH * weight <= most * ratio:
                weight *= NOTCH
            weights.append(weight)
        is_spent = effort.steps >= self.most_steps
        is_hard = is_spent or tuple(weights) == iterate.weights
        iterate = iterate._replace(
            duals=iterate.duals if is_unsolved and is_spent else reading.duals,
            weights=tuple(weights),
            damping=iterate.damping * (NOTCH if is_unsolved and is_hard else 1),
        )
        effort = Effort(slips=tuple(reading.slips), updates=effort.updates + 1)
        return state._replace(iterate=iterate, effort=effort)

    def _damped(self, state: State, duals: tuple[Array, ...]) -> State:
        """After a trial that was turned down."""
        old = state.iterate
        damping = max(NOTCH * old.damping, min(NOTCH**3 * old.damping, FIRST_DAMPING**2))
        iterate = old._replace(
            move=self.problem.xp.zeros_like(old.move), duals=duals, damping=damping
        )
        return state._replace(iterate=iterate, effort=Effort())

    def _tried(self, state: State, reading: Reading, allowed: float) -> State | None:
        """At the point that the model proposes, or one on the way to it; None if F is no lower."""
        problem, model, record = self.problem, self.view.lagrangian(state), state.record
        damping, goes_on = state.iterate.damping, state.watch.verdict == RUNNING
        trial = judged_trial(problem, state.point, model, reading, damping, goes_on)
        if trial is None:
            return None
        new, gain, curvature = trial.point, trial.gain, state.model.curvature
        iterate = state.iterate._replace(move=problem.xp.zeros_like(new.x))
        if not goes_on:  # so it needs no new curvature
            return state._replace(point=new, iterate=iterate, model=Model(curvature, Derived()))
        subgradients = _subgradients(model.frame, reading.duals)
        third, of_g = subgradients[: model.third], (*subgradients[model.third :], None)[0]
        at = Standing(problem, new.x, new.grad, new.objective, curvature.metric.curvatures, third)
        if (modelled := self._modelled(at, curvature.learnt, of_g)) is None:
            return None
        damping = max(damping * trial.damping_factor, problem.eps * LEAST_TRIED_DAMPING)
        progress = (trial.is_certain and gain > allowed) or reading.fall < 0.5 * record.least_fall
        return State(
            point=new,
            watch=state.watch,
            model=modelled[0],
            iterate=iterate._replace(duals=modelled[2], damping=damping),
            record=Record(
                idle=0 if progress else record.idle,
                error=record.error if gain <= LENIENCE * allowed else math.inf,
                least_fall=min(record.least_fall, reading.fall),
            ),
        )
