"""An iteration is one round if f is quadratic; or else a new model, a few rounds, and a trial."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

from ..._backend import arrays, rows
from ..._backend.arrays import Array, Flag, Scalar
from ..._backend.flow import repeat
from ..._backend.primitives import faces
from ..._backend.primitives.factors import symmetric_part
from ..._backend.scalars import maximum, sqrt, where
from ..._inputs.space import ArraySpace
from ..._problem import Problem
from ..._problem.linearization import Site, hessian_products
from ...losses._structure import Hessians, usable
from ..point import ROUNDING_OF_F, Point, Values, origin
from ..standing import Standing
from ..stopping import CONVERGED, STALLED, Watch
from .rounds import Guess, Model, Rounds

# Entries of x up to which these steps are quicker than first-order ones: from the start, and once
# those are slow. More pay if the Hessian is constant and a system costs only what is free in it;
# and more still with one Hessian for all, and no factor to hold for each.
SMALL, SMALL_IF_CONSTANT, SMALL_IF_SHARED, SMALL_IF_SLOW = 64, 256, 2048, 512
MOST_MODELS = 50  # and for a quadratic, twice the entries more
ROUNDS_OF_MODEL = 4
JITTER = 2.0  # times eps·√n
# A quadratic that needs more than this times eps is not convex. Another f is far from its model.
MOST_JITTER, MOST_DAMPING = 1e5, 1e4
RAISED, EASED, FAR_EASED = 10.0, 0.3, 0.02  # factors on the damping
GOOD_AGREEMENT = 0.75  # of the model's fall
SAFETY = 0.1  # on the residual at which to propose


class State(NamedTuple):
    """If f is quadratic, the point's gradient stays that of the start."""

    point: Point
    watch: Watch
    damping: Scalar  # a share of the Hessian's diagonal
    model: Model | None = None  # these two are kept if f is quadratic
    guess: Guess | None = None
    hidden: Scalar = 0.0  # an error in F that only a new start, from a new gradient, would show


class Prospect(NamedTuple):
    """What these steps can do for a problem."""

    is_first: bool  # whether to begin with them
    needs_metric: bool  # for differences of gradients
    iterations: int  # at most


def hessians_of(problem: Problem) -> Hessians | None:
    space = problem.space
    if not (isinstance(space, ArraySpace) and len(space.shape) == 2):
        return None
    return hessians if (hessians := Hessians(problem.f)).is_written else None


def prospect_for(problem: Problem, x: Array) -> Prospect | None:
    if Rounds.of(problem) is None:
        return None
    hessians, size, small = hessians_of(problem), problem.space.size, SMALL
    is_constant = hessians is not None and hessians.is_constant
    if hessians is not None and is_constant and faces.skips_held_entries(x):
        is_shared = hessians.is_shared and faces.runs_on_host(x)
        small = SMALL_IF_SHARED if is_shared else SMALL_IF_CONSTANT
    if size > (SMALL if hessians is None else max(small, SMALL_IF_SLOW)):
        return None
    return Prospect(
        is_first=hessians is not None and size <= small,
        needs_metric=hessians is None,
        iterations=MOST_MODELS + 2 * min(size, SMALL_IF_CONSTANT) * is_constant,
    )


class ActiveSet:
    def __init__(self, problem: Problem, curvatures: Any, tol: Scalar) -> None:
        """`curvatures` is the metric, if f cannot write out its Hessians."""
        rounds = Rounds.of(problem)
        assert rounds is not None
        self.problem, self.rounds, self.curvatures, self.tol = problem, rounds, curvatures, tol
        self.hessians = hessians_of(problem)
        self.jitter = JITTER * problem.eps * problem.space.size**0.5

    def start(self, at: Standing) -> State:
        point = origin(self.problem, at.x, Values.OBJECTIVE)
        state = State(point, Watch(point.norms.x), self.jitter)
        if self.hessians is None or not self.hessians.is_constant:
            return state
        model = self._model(point)
        guess = self.rounds.begun(model, self._centred(point.x), self._centred_slope(point.grad))
        return state._replace(point=_scaled(point, model), model=model, guess=guess)

    def advance(self, state: State) -> State:
        return self._on_new_model(state) if state.model is None else self._on_same_model(state)

    def _on_same_model(self, state: State) -> State:
        (point, watch, damping, model, old, _), rounds = state, self.rounds
        assert model is not None and old is not None and point.objective is not None
        is_stuck = self._is_large(model, old)
        if is_stuck is not False:
            old = old._replace(free=old.free & ~is_stuck)
        guess = rounds.following(model, old._replace(fall=0.0), damping)
        damping = where(guess.is_definite, damping, RAISED * damping)
        noise = rounds.noise(model, guess)
        is_at_rest = (guess.worst <= noise) & (guess.worst >= 0.5 * old.worst)
        watch = watch.saying(CONVERGED, (guess.worst <= guess.floor) | is_at_rest)
        # The slope's likely error may lie along the flattest direction that the jitter leaves.
        share = self.problem.eps / rounds.rounding
        hidden = maximum(guess.worst, share * guess.floor) ** 2 / self.jitter
        hidden = where(is_at_rest | (hidden <= noise * noise), 0.0, hidden)
        point = point._replace(
            k=point.k + 1,
            x=self._original(guess.x),
            objective=point.objective - guess.fall,
            norms=point.norms._replace(residual=sqrt(rows.square(guess.q))),
        )
        is_stuck |= damping > MOST_JITTER * self.problem.eps
        return State(point, watch.saying(STALLED, is_stuck), damping, model, guess, hidden)

    def _is_large(self, model: Model, guess: Guess) -> Flag:
        """Whether a row's own system has grown past what its size would have been allowed."""
        if guess.x.shape[1] <= SMALL_IF_SLOW or self.rounds.has_one_system(model):
            return False
        return rows.total(self.problem.xp.astype(guess.free, guess.x.dtype)) > SMALL_IF_CONSTANT

    def _on_new_model(self, state: State) -> State:
        (old, watch, damping, *_), rounds = state, self.rounds
        model = self._model(old)
        model = model._replace(diagonal=model.diagonal + damping * model.scales * model.scales)
        first = rounds.begun(model, self._centred(old.x), self._centred_slope(old.grad))
        noise = rounds.noise(model, first)
        guess = repeat(
            lambda guess: rounds.following(model, guess, 0.0),
            first,
            lambda guess: self.problem.xp.all((guess.worst <= noise) | ~(guess.worst < math.inf)),
            1 if rounds.is_smooth else ROUNDS_OF_MODEL,
        )
        new = origin(self.problem, self._original(guess.x), Values.OBJECTIVE)
        there = rounds.begun(model, guess.x, self._centred_slope(new.grad))
        assert new.objective is not None and old.objective is not None and old.value is not None

        fall, size = old.objective - new.objective, abs(old.value) + abs(old.objective)
        is_hidden = abs(fall) <= ROUNDING_OF_F * self.problem.f_eps * size
        is_sound = new.ok & guess.is_definite
        is_taken = is_sound & where(is_hidden, there.worst <= first.worst, fall > 0)
        # The gap goes as the residual, where the error in F goes as its square.
        is_near = there.worst <= maximum(noise, SAFETY * self.tol * sqrt(abs(new.objective)))
        is_at_rest = is_sound & is_hidden & (there.worst >= 0.5 * first.worst)
        watch = watch.saying(CONVERGED, (is_taken & is_near) | is_at_rest)

        eased = damping * where(is_hidden | (fall > GOOD_AGREEMENT * guess.fall), FAR_EASED, EASED)
        raised = maximum(RAISED * damping, sqrt(damping))
        damping = where(is_taken, maximum(eased, self.jitter), raised)
        new = new._replace(norms=new.norms._replace(residual=sqrt(rows.square(there.q))))
        old = old._replace(norms=old.norms._replace(residual=sqrt(rows.square(first.q))))
        point = _scaled(where(is_taken, new, old), model)._replace(k=old.k + 1)
        return State(point, watch.saying(STALLED, damping > MOST_DAMPING), damping)

    def _model(self, point: Point) -> Model:
        problem, xp = self.problem, self.problem.xp
        if self.hessians is None:
            matrices, diagonal = self._by_products(point), 0.0
        else:
            matrices, diagonal = self.hessians.at(problem.space.unpack(point.x))
        diagonal = diagonal + self.rounds.ridge
        return Model(
            matrices, diagonal, xp.sqrt(usable(abs(xp.linalg.diagonal(matrices) + diagonal)))
        )

    def _by_products(self, point: Point) -> Array:
        xp, x = self.problem.xp, point.x
        stride = rows.norm(point.grad / self.curvatures)
        site = Site(x, point.grad, point.objective, stride)
        product = hessian_products(self.problem, site, self.curvatures)
        zeros, identity = xp.zeros_like(x), arrays.identity(x.T)
        columns = [product(zeros + identity[j, :]) for j in range(x.shape[1])]
        return symmetric_part(xp.stack(columns, axis=1))

    # The Hessians are those of centred columns, whose intercept is the last entry of x.

    def _sheared(self, x: Array, sign: float) -> Array:
        if self.hessians is None or self.hessians.means is None:
            return x
        lift = rows.total(self.problem.xp.astype(self.hessians.means.T, x.dtype) * x[:, :-1])
        return rows.joined(x[:, :-1], x[:, -1:] + sign * lift)

    def _centred(self, x: Array) -> Array:
        return self._sheared(x, 1.0)

    def _original(self, x: Array) -> Array:
        return self._sheared(x, -1.0)

    def _centred_slope(self, grad: Array) -> Array:
        if self.hessians is None or self.hessians.means is None:
            return grad
        means = self.problem.xp.astype(self.hessians.means.T, grad.dtype)
        return rows.joined(grad[:, :-1] - means * grad[:, -1:], grad[:, -1:])


def _scaled(point: Point, model: Model) -> Point:
    """With the step that a first-order method might take there."""
    return point._replace(step=rows.largest(model.scales) ** -2)
