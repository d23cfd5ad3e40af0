"""How curved the problem is along each entry of x, and the variables in which that is even."""

from __future__ import annotations

import copy
import math
from collections.abc import Callable
from typing import Any, NamedTuple

from .._backend import arrays, rows
from .._backend.arrays import Array, Flag, Scalar, clamp
from .._backend.primitives.segments import Singles
from .._backend.scalars import divide, is_single, maybe, minimum, negate, surely, where
from ..losses._base import Loss
from ..losses._structure import declared_curvatures, usable
from ..prox._base import Stretched, scales_for
from .linearization import SHORTENING, Site, probe_length
from .problem import Problem

EVEN = 100.0  # the ratio of curvatures within which scaling gains too little to be worth its cost
PROBES_A_ROUND, MOST_ROUNDS = 3, 10  # gradients, for an f that does not declare its curvatures
LEAST_RESPONSE = 0.01  # of the largest, for probes to call the entries even
LEAST_BY_CHANCE = 5e-4  # the floor to which that bar sinks, as x gets longer
REGROWTH = 10.0  # of shortened probes, in each round that succeeds
MOST_CHANGE = 1e4  # of a curvature in one round, since a probe may be far too long or short
NOISE = 100.0  # units in the last place of an entry of the gradient, which are no response
BALANCING_ROUNDS = 4  # of Ruiz's, for a stored K; any other gets one, since it needs probes


class Metric(NamedTuple):
    curvatures: Any  # about the Hessian's diagonal after centring; one number if that is even
    means: Array = None  # of the model's columns, which centring moves into the intercept
    is_declared: Flag = False
    level: Scalar = 0.0  # that one number, where shapes are fixed and `curvatures` repeats it

    @property
    def is_even(self) -> Flag:
        return is_single(self.curvatures) or self.level > 0

    def simplified(self) -> Metric:
        """With one number for an array of it, once that is known."""
        return self._replace(curvatures=self.level, means=None) if surely(self.level > 0) else self

    def in_precision(self, dtype: Any) -> Metric:
        def cast(values: Any) -> Any:
            is_array = arrays.is_array(values)
            return arrays.namespace(values).astype(values, dtype) if is_array else values

        return self._replace(curvatures=cast(self.curvatures), means=cast(self.means))


def measure(
    problem: Problem, x: Array, guess: Any, site: Callable[[], Site] | None = None
) -> Metric | None:
    """As f declares it; or else from probes, if a `site` is given. `guess` is a rough curvature."""
    space, declared = problem.space, None
    guess = 1.0 if guess is None else guess
    if not space.is_complex:
        declared = declared_curvatures(problem.f, space.unpack(x))
    if declared is None:
        metric = site and _probed(problem, site(), guess)
    else:
        curvatures, means = declared
        means = means.T if means is not None and problem.is_batch else means
        metric = Metric(space.pack(curvatures), means, is_declared=True)
    if metric is None:
        return None
    if problem.h is not None:
        metric = metric._replace(curvatures=_filled_from_k(problem, x, metric.curvatures, guess))
    return metric if is_single(metric.curvatures) else _evened(problem, metric, guess)


def _evened(problem: Problem, metric: Metric, guess: Any) -> Metric:
    """With no zeros; and as one number, if the entries are all about alike."""
    xp, curvatures, means = problem.xp, metric.curvatures, metric.means
    curvatures = usable(xp.where(rows.anywhere(curvatures > 0), curvatures, guess))
    extremes = [rows.least(curvatures), rows.largest(curvatures), rows.mean(curvatures), 0.0]
    if means is not None:
        each = xp.reshape(curvatures, (*curvatures.shape[:-1], means.shape[-1] + 1, -1))[..., 0]
        extremes[-1] = rows.total(means * means * (each[..., -1:] / each[..., :-1]))
    least, most, mean, lift = arrays.read(extremes)
    is_even = most * (1 + lift) <= EVEN * least
    return metric._replace(
        curvatures=where(is_even, mean, curvatures),
        means=where(is_even, None, means),
        level=where(is_even, mean, 0.0),
    )


def _filled_from_k(problem: Problem, x: Array, curvatures: Any, guess: Any) -> Array:
    """Where f has no curvature, K's columns set the scale: by Ruiz's alternating equilibration."""
    assert problem.h is not None
    xp, terms = problem.xp, problem.h.terms
    own = xp.zeros_like(x) + curvatures
    curved, most = own > 0, BALANCING_ROUNDS if any(term.matrix for term in terms) else 1

    def balanced(last: tuple[int, Array]) -> tuple[int, Array]:
        scaled = [term.rescaled(last[1] ** -0.5, True) for term in terms]
        pairs = zip(terms, scaled, strict=True)
        columns = usable(sum(term.column_squares(other.row_scales) for term, other in pairs))
        # The two kinds of entry are matched where both are known.
        matched = xp.sum(xp.where(curved, own / columns, 0.0)) / xp.sum(xp.astype(curved, x.dtype))
        factor = xp.where(xp.any(curved), matched, xp.exp(xp.mean(xp.log(guess / columns))))
        return last[0] + 1, xp.where(curved, own, factor * columns)

    def filled() -> Array:
        return problem.flow.loop(lambda last: last[0] < most, balanced, (0, xp.ones_like(x)))[1]

    return problem.flow.when(negate(arrays.everywhere(curved)), filled, curvatures)


class _Probing(NamedTuple):
    curvatures: Any
    squares: Any  # of this round's responses
    probes: Any = 0  # in this round
    rounds: Any = 0
    draws: Any = 0
    reach: Scalar = 1.0  # a factor on the length, since a probe left f's domain or got no answer
    was_even: Any = True  # in the last round
    answered: Any = False  # whether each entry ever has, beside h
    done: Any = False


def _probed(problem: Problem, site: Site, guess: Any) -> Metric:
    """Scale until each entry of the gradient answers alike to a small random move of x.

    That equilibrates the Hessian's rows. A round halves the imbalance in the logarithm, or better.
    Beside h, an entry that never answers gets 0, so that K may set its scale.
    """
    xp, x, size = problem.xp, site.x, site.x.shape[-1]
    # Among so many entries, chance alone makes some responses this small.
    by_chance = (LEAST_RESPONSE / size) ** (1 / PROBES_A_ROUND) / 3
    by_chance = max(min(LEAST_RESPONSE, by_chance), LEAST_BY_CHANCE)
    # An entry that f does not feel and that nothing moves has no scale to find.
    matters = site.moving if problem.h is None else False

    def probe(state: _Probing) -> _Probing:
        curvatures, probes, draws = state.curvatures, state.probes + 1, state.draws + 1
        length = state.reach * probe_length(problem, site, curvatures, 1 / 3) / size**0.5
        squares = _response(problem, site, length * curvatures**-0.5, state.draws)
        answered = problem.h is not None and state.answered | _is_above_noise(
            problem, site, squares
        )
        squares *= curvatures**-0.5 / length
        squares *= squares
        squares += state.squares
        heard = (squares > 0) | matters
        most, mean = rows.largest(squares), rows.mean(squares)
        least = rows.least(xp.where(heard, squares, most))
        wanted = xp.astype(rows.anywhere(heard), x.dtype)
        least, most, mean, wanted = arrays.read([least, most, mean, wanted])
        # Silence may only mean that the probe was lost in the gradient's rounding.
        is_short = (most == 0) & (wanted > 0) & (draws <= MOST_ROUNDS)
        failed, full = negate(most < math.inf) | is_short, probes == PROBES_A_ROUND
        even = least >= where(full, by_chance, LEAST_RESPONSE) ** 2 * most
        over = negate(failed) & (full | (even & (state.rounds == 0)))
        done = (over & even & state.was_even) | (draws >= PROBES_A_ROUND * MOST_ROUNDS)
        if surely(over & done) and is_single(curvatures):
            curvatures *= (mean / probes) ** 0.5 or 1.0  # and needs no array
        elif maybe(over):
            response = clamp(xp.where(heard, squares, mean), most / MOST_CHANGE**2, None) / probes
            curvatures = where(over & (most > 0), curvatures * response**0.5, curvatures)
        reach = where(over & (state.reach < 1), minimum(REGROWTH * state.reach, 1.0), state.reach)
        return _Probing(
            curvatures=curvatures,
            squares=where(over | failed, 0.0, squares),
            probes=where(over | failed, 0, probes),
            rounds=state.rounds + where(over, 1, 0),
            draws=draws,
            reach=reach * where(is_short, MOST_CHANGE, where(failed, SHORTENING, 1.0)),
            was_even=where(over, even, state.was_even),
            answered=answered,
            done=done | (over & (most == 0)),
        )

    first = _Probing(guess, 0.0)
    if (zeros := problem.flow.reserved(lambda: xp.zeros_like(x))) is not None:
        first = _Probing(zeros + guess, zeros, answered=problem.h is not None and zeros > 0)
    last = problem.flow.loop(lambda state: negate(state.done), probe, first)
    if problem.h is None or arrays.is_proved(last.answered):
        return Metric(last.curvatures)
    return Metric(xp.where(last.answered, xp.zeros_like(x) + last.curvatures, 0.0))


def _response(problem: Problem, site: Site, lengths: Any, draw: Any) -> Array:
    """The gradient's change over a random move of about these lengths."""
    moved = _jittered(problem, site.x, lengths, draw)
    change = problem.evaluate(moved, False)[1]
    change -= site.grad
    if problem.is_confined and problem.g is not None and not problem.g._is_entrywise:
        # A projection hands the long moves of flat entries on to stiff ones. Unless that is allowed
        # for, each round finds those stiffer than the last did.
        change /= clamp(abs(moved - site.x) / lengths, 1.0, None)
    return change


def _is_above_noise(problem: Problem, site: Site, response: Array) -> Array:
    """Where f is linear, a gradient that goes through an FFT still changes in its last digits."""
    size = abs(response)
    return (size > NOISE * problem.f_eps * abs(site.grad)) & (size < math.inf)


def _jittered(problem: Problem, x: Array, lengths: Any, draw: Any) -> Array:
    """x moved at random, and mirrored back where that leaves g's domain."""
    moved = arrays.jitter(x, draw)
    moved *= lengths
    moved += x
    if not problem.is_confined:
        return moved
    inside = problem.projected(moved)
    moved -= inside
    inside -= moved
    del moved
    return problem.projected(inside)


class Frame:
    """The variables y in which a metric is even. Where it is so already, these are x itself.

    `problem` is the problem in y, and `curvatures` what is left of the metric there.
    """

    def __init__(self, problem: Problem, curvatures: Any) -> None:
        self.problem, self.curvatures = problem, curvatures

    def original(self, y: Array) -> Array:
        return y

    def scaled(self, x: Array) -> Array:
        return x

    def scaled_gradient(self, grad: Array) -> Array:
        return grad

    def original_gradient(self, grad: Array) -> Array:
        return grad

    def extent(self, x: Array) -> Array:
        """y, were no terms to cancel in it: the scale of its rounding."""
        return x

    def shortest_length(self) -> Scalar:
        """In the metric, of a unit move of x."""
        return self.curvatures**0.5


def needs_scaling(problem: Problem, metric: Metric, like: Array) -> Flag:
    is_needed = negate(metric.is_even)
    if problem.h is not None:
        for term in problem.h.terms:
            if term.matrix is not None and not surely(is_needed):
                squares = term.row_squares(problem.xp.ones_like(like))
                is_needed |= unevenness(usable(squares)) > EVEN
    return is_needed


def frame_for(problem: Problem, metric: Metric, like: Array) -> Frame:
    if maybe(needs_scaling(problem, metric, like)):
        return Scaling(problem, metric, like)
    return Frame(problem, metric.curvatures)


class Scaling(Frame):
    """x = T·y: centred, and scaled as evenly as g's prox allows, if that `is_needed`."""

    def __init__(
        self, problem: Problem, metric: Metric, like: Array, is_needed: Flag = True
    ) -> None:
        space, xp, g = problem.space, problem.xp, problem.g
        curvatures = xp.zeros_like(like) + where(is_needed, metric.curvatures, 1.0)
        self.space: Any = space  # of one array, if there are means
        self.xp, self.means = xp, metric.means
        if g is None:
            self.scales = scales_for(Singles(), curvatures)
        elif space.is_complex:
            g = Stretched(
                g, None, scales_for(None, curvatures.T if space.is_batch else curvatures, g._over)
            )
            self.scales = xp.zeros_like(like) + space.from_terms(g.scales)
        else:
            scales, g = g._stretched(space.unpack(curvatures))
            self.scales = space.pack(scales)
        self.curvatures = curvatures * self.scales * self.scales
        h = None if problem.h is None else problem.h.rescaled(self.scales, is_needed)
        self.problem = problem.with_terms(_InMetric(problem.f, copy.copy(self)), g, h)

    def _sheared(self, x: Array, sign: float) -> Array:
        if self.means is None:
            return x
        x = self.space.unpack(x)
        intercept = x[-1:, ...] + sign * self.space.combined_rows(self.means, x[:-1, ...])
        return self.space.pack(self.xp.concat([x[:-1, ...], intercept]))

    def original(self, y: Array) -> Array:
        return self._sheared(self.scales * y, -1.0)

    def scaled(self, x: Array) -> Array:
        return self._sheared(x, 1.0) / self.scales

    def extent(self, x: Array) -> Array:
        if self.means is None:
            return x / self.scales
        x = self.space.unpack(abs(x))
        intercept = x[-1:, ...] + self.space.combined_rows(abs(self.means), x[:-1, ...])
        return self.space.pack(self.xp.concat([x[:-1, ...], intercept])) / self.scales

    def shortest_length(self) -> Scalar:
        return arrays.read([rows.least(self.curvatures**0.5 / self.scales)])[0]

    def in_y(self, f: Loss) -> Problem:
        """`problem`, with another bound f of x."""
        return self.problem.with_terms(_InMetric(f, self), self.problem.g, self.problem.h)

    def _centred(self, grad: Array, sign: float) -> Array:
        if self.means is None:
            return grad
        grad = self.space.unpack(grad)
        means = sign * self.space.beside_rows(self.means)
        grad = self.xp.concat([grad[:-1, ...] - means * grad[-1:, ...], grad[-1:, ...]])
        return self.space.pack(grad)

    def scaled_gradient(self, grad: Array) -> Array:
        return self.scales * self._centred(grad, 1.0)

    def original_gradient(self, grad: Array) -> Array:
        return self._centred(grad / self.scales, -1.0)


class _InMetric(Loss):
    """y ↦ f(T·y)."""

    def __init__(self, f: Loss, scaling: Scaling) -> None:
        self.f, self.scaling, self.space = f, scaling, scaling.space
        self.intercept, self._has_value, self._is_convex = f.intercept, f._has_value, f._is_convex
        self._ignores_skew, self._over = f._ignores_skew, f._over

    def _original(self, y: Any) -> Any:
        return self.space.unpack(self.scaling.original(self.space.pack(y)))

    def _pulled_back(self, gradient: Any) -> Any:
        return self.space.unpack(self.scaling.scaled_gradient(self.space.pack(gradient)))

    def _evaluate(self, y: Any, value: bool, grad: bool) -> tuple[Any, Any]:
        total, gradient = self.f._evaluate(self._original(y), value, grad)
        return total, None if gradient is None else self._pulled_back(gradient)

    def _hessian_at(self, y: Any) -> Any:
        product = self.f._hessian_at(self._original(y))
        return product and (lambda v: self._pulled_back(product(self._original(v))))


def unevenness(curvatures: Any) -> Scalar:
    """The largest over the least."""
    if not getattr(curvatures, "ndim", 0):
        return 1.0
    return divide(*arrays.read([rows.largest(curvatures), rows.least(curvatures)]))
