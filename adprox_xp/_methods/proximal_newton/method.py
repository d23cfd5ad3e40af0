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
from ..._problem.metric import Scaling
from ..._result import Status
from ..base import Method
from ..certificates import NEWTON_STEP
from ..certificates.demand import Demand, times_allowed
from ..point import Point, passed_over
from ..standing import Standing
from ..stopping import LENIENCE, RUNNING, Watch
from .lagrangian import Iterate, Lagrangian, Reading
from .model import MOST_ENTRIES, RESOLUTION, Curvature, curvature_at, metric_at, terms_of
from .trial import judged_trial

FIRST_DAMPING = 1e-3  # the metric is 1
LEAST_TRIED_DAMPING = 0.01  # times eps, for as long as F bears the steps out
MOST_DAMPING = 1e20
ACCURACY = 0.1  # of the fall, to which the model's minimum is found
SPARE_STEPS = 25  # for one set of multipliers; more show that the kinks are too sharp
MOST_UPDATES = 40  # of the multipliers, for one model
MOST_IDLE = 25  # trials in a row that gain nothing to speak of


class Memory(NamedTuple):
    curvature: Curvature
    iterate: Iterate
    slips: tuple[float, ...] = ()  # at the last update of the multipliers
    steps: int = 0
    updates: int = 0
    idle: int = 0
    was_undamped: bool = False  # whether the least damping has been tried from this x
    error: float = math.inf  # by the last undamped model, in units of what tol allows
    least_fall: float = math.inf  # that a trial has promised
    verdict: int = RUNNING


class ProximalNewton(Method):
    def __init__(self, problem: Problem, demand: Demand) -> None:
        super().__init__(problem, demand.tol)
        self.demand, self.rechecks = demand, problem.h is not None
        self.most_steps = SPARE_STEPS + min(
            problem.space.size, MOST_ENTRIES
        )  # a step may settle just one kink
        self.least_damping = RESOLUTION * problem.eps
        self._models: list[tuple[Curvature, Lagrangian]] = []

    def signature(self) -> str:
        return (
            f"proximal Newton {self.problem.h and self.problem.h.sizes}, {self.problem.g is None}"
        )

    def taking_over(self, at: Standing) -> Point:
        at, problem = at.valued(), self.problem
        value = problem.evaluate(at.x, True, False)[0] if problem.f_has_value else None
        value, x_norm, grad_norm = arrays.read([value or 0.0, safe_norm(at.x), safe_norm(at.grad)])
        point = Point(
            k=0,
            x=at.x,
            grad=at.grad,
            step=1.0,
            theta=1.0,
            curvature=0.0,
            residual=math.inf,
            move=0.0,
            x_norm=x_norm,
            grad_norm=grad_norm,
            value=value if problem.f_has_value else None,
            penalty=None if at.objective is None else at.objective - value,
            trials=0,
            ok=math.isfinite(value + grad_norm),
        )
        memory = self._remodelled(at, None, None) if point.ok else None
        return point._replace(memory=memory, ok=memory is not None)

    def advance(self, point: Point) -> Point:
        memory, model = point.memory, self._model(point)
        state = model.stepped(memory.iterate)
        reading, allowed = model.read(state)
        memory = memory._replace(iterate=state, steps=memory.steps + 1, verdict=RUNNING)
        error, doubt = reading.fall + reading.inexact, reading.slip + reading.inexact
        if not math.isfinite(error + doubt):
            return passed_over(point, self._damped(memory, state.duals))

        wanted = ACCURACY * max(reading.slip, ACCURACY * max(reading.fall, allowed))
        solved = (
            reading.inexact <= wanted or reading.is_at_rounding or memory.steps >= self.most_steps
        )
        if state.damping <= self.least_damping:
            memory = memory._replace(error=times_allowed(error, allowed))
            if error + reading.unseen <= allowed:
                state = state._replace(duals=reading.duals)
                done = memory._replace(iterate=state, verdict=int(Status.CONVERGED))
                better = doubt < reading.fall and self._tried(point, done, model, reading, allowed)
                return better or passed_over(point, done)
        elif error <= LENIENCE * allowed and not memory.was_undamped:
            # Damping hides flat directions, so only a model without it can end the run.
            state = state._replace(duals=reading.duals, damping=self.least_damping)
            return passed_over(
                point,
                Memory(
                    memory.curvature,
                    state,
                    idle=memory.idle,
                    was_undamped=True,
                    least_fall=memory.least_fall,
                ),
            )
        if not solved:
            return passed_over(point, memory)
        if doubt > ACCURACY * reading.fall and memory.updates < MOST_UPDATES:
            return passed_over(point, self._updated(memory, reading))
        # Neither a model that cannot be solved nor one that promises nothing is worth many trials.
        is_futile = memory.updates >= MOST_UPDATES or memory.error <= 1
        memory = memory._replace(idle=memory.idle + (MOST_IDLE // 4 if is_futile else 1))
        tried = self._tried(point, memory, model, reading, allowed)
        return tried or passed_over(point, self._damped(memory, reading.duals))

    def observe(self, watch: Watch, old: Point, point: Point) -> Watch:
        memory = point.memory
        verdict = memory.verdict
        if verdict == RUNNING and (
            memory.idle >= MOST_IDLE or memory.iterate.damping > MOST_DAMPING
        ):
            verdict = int(Status.STALLED)
        elif point.x_norm > max(self.stopping.runaway, old.x_norm):
            verdict = int(Status.UNBOUNDED)
        return watch._replace(verdict=verdict)

    def certificate(self, point: Point, lenience: float) -> str | None:
        memory = point.memory
        passes = memory.verdict == Status.CONVERGED or lenience > 1
        return NEWTON_STEP if passes and memory.error <= lenience else None

    def standing(self, point: Point) -> Standing:
        memory, frame = point.memory, self._model(point).frame
        duals = self._subgradients(frame, memory.iterate.duals)
        third = duals[: len(duals) - (self.problem.g is not None)]
        curvature = memory.curvature.metric.curvatures
        return Standing(self.problem, point.x, point.grad, point.objective, curvature, third)

    # The model.

    def _model(self, point: Point) -> Lagrangian:
        curvature = point.memory.curvature
        if not (self._models and self._models[0][0] is curvature):
            at = Standing(self.problem, point.x, point.grad, point.objective, None)
            self._keep(at, Scaling(self.problem, curvature.metric, point.x), curvature)
        return self._models[0][1]

    def _keep(self, at: Standing, frame: Scaling, curvature: Curvature) -> None:
        self._models = [(curvature, Lagrangian(at, frame, curvature, self.demand))]

    def _subgradients(self, frame: Scaling, duals: tuple[Array, ...]) -> tuple[Array, ...]:
        """The multipliers in the caller's units."""
        third = () if frame.problem.h is None else frame.problem.h.terms
        subgradients = [term.subgradient_from(u) for term, u in zip(third, duals, strict=False)]
        return (*subgradients, *(u / frame.scales for u in duals[len(third) :]))

    def _remodelled(self, at: Standing, memory: Memory | None, of_g: Array) -> Memory | None:
        """At a new x. `of_g` is a subgradient of g there, if one is known."""
        metric = metric_at(at, None if memory is None else memory.curvature.learnt)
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
        self._keep(at, frame, curvature)
        still = xp.zeros_like(at.x)
        if memory is None:
            x, flattest = frame.scaled(at.x), arrays.read([xp.min(frame.curvatures)])[0]
            pairs = zip(terms_of(problem), duals, strict=True)
            ratios = [divide(arrays.norm(u), arrays.norm(term.apply(x))) for term, u in pairs]
            weights = tuple(min(flattest, 10 * ratio or flattest) for ratio in ratios)
            return Memory(curvature, Iterate(still, tuple(duals), weights, FIRST_DAMPING))
        state = memory.iterate._replace(move=still, duals=tuple(duals))
        return Memory(
            curvature,
            state,
            idle=memory.idle,
            error=memory.error,
            least_fall=memory.least_fall,
        )

    def _updated(self, memory: Memory, reading: Reading) -> Memory:
        """New multipliers, and weights under which they settle quickly.

        A weight is judged against the ratio ‖u‖/‖v‖. Far above it, kinks are sharp and take many
        steps to sort out, and the multiplier is the noisy difference of large numbers.
        """
        state, weights = memory.iterate, []
        before = memory.slips or [math.inf] * len(reading.slips)
        most = self.problem.eps**-0.7  # beyond which a multiplier keeps under a third of its digits
        is_unsolved = reading.inexact > reading.slip
        for weight, slip, last, ratio in zip(
            state.weights, reading.slips, before, reading.ratios, strict=True
        ):
            if is_unsolved and weight > 10 * ratio > 0:
                weight /= 10
            elif not is_unsolved and slip > 0.1 * last and 10 * weight <= most * ratio:
                weight *= 10
            weights.append(weight)
        is_hard = memory.steps >= self.most_steps or tuple(weights) == state.weights
        state = state._replace(
            duals=state.duals if is_unsolved and memory.steps >= self.most_steps else reading.duals,
            weights=tuple(weights),
            damping=state.damping * (10 if is_unsolved and is_hard else 1),
        )
        return memory._replace(
            iterate=state, slips=tuple(reading.slips), steps=0, updates=memory.updates + 1
        )

    def _damped(self, memory: Memory, duals: tuple[Array, ...]) -> Memory:
        """After a trial that was turned down."""
        state = memory.iterate
        damping = max(10 * state.damping, min(1e3 * state.damping, FIRST_DAMPING**2))
        state = Iterate(self.problem.xp.zeros_like(state.move), duals, state.weights, damping)
        return memory._replace(iterate=state, slips=(), steps=0, updates=0)

    # The trial.

    def _tried(
        self, point: Point, memory: Memory, model: Lagrangian, reading: Reading, allowed: float
    ) -> Point | None:
        """The point that the model proposes, or one on the way to it; None if F is no lower."""
        problem, frame, state = self.problem, model.frame, memory.iterate
        trial = judged_trial(
            problem, point, model, reading, state.damping, memory.verdict == RUNNING
        )
        if trial is None:
            return None
        new, gain = trial.point, trial.gain
        if memory.verdict != RUNNING:  # the run ends, so it needs no new model
            self._models = []
            state = state._replace(move=problem.xp.zeros_like(state.move))
            return new._replace(memory=memory._replace(iterate=state))
        damping = max(state.damping * trial.damping_factor, problem.eps * LEAST_TRIED_DAMPING)
        state = state._replace(damping=damping)
        progress = (trial.is_certain and gain > allowed) or reading.fall < 0.5 * memory.least_fall
        memory = memory._replace(
            iterate=state,
            idle=0 if progress else memory.idle,
            least_fall=min(memory.least_fall, reading.fall),
            error=memory.error if gain <= LENIENCE * allowed else math.inf,
        )
        subgradients = self._subgradients(frame, reading.duals)
        third, of_g = subgradients[: model.third], (*subgradients[model.third :], None)[0]
        at = Standing(
            problem, new.x, new.grad, new.objective, memory.curvature.metric.curvatures, third
        )
        remodelled = self._remodelled(at, memory, of_g)
        return remodelled and new._replace(memory=remodelled)
