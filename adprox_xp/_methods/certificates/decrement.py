"""Newton's decrement: how far a Newton step could still lower F, by conjugate gradients.

With N the bend of g and J = I − N, the step solves M·d = −r for the prox-gradient residual r and

    M = J·(∇²f + Σ σᵢKᵢᵀNᵢKᵢ)·J + N/τ.

Each round finds more of rᵀM⁻¹r. What is left of r might lie along a far flatter direction than any
seen, so it is counted as if it did. Everything here also runs under `jax.jit`.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, NamedTuple

from ..._backend import arrays
from ..._backend.arrays import Array, Scalar, inner
from ..._backend.scalars import divide, loop, maximum, minimum, negate, where
from ..._problem.linearization import Site, hessian_products
from ..._problem.metric import Metric, frame_for, measure
from ..._problem.terms import Term
from ..standing import Standing
from .demand import Sizes, allowed_error, allowed_violation, is_penalized

# Curvatures below are relative to the metric.
DOUBT = 1e-4  # the flattest that is feared once the rounds are spent; less in float64
SEEN = 0.01  # of the flattest that was met, if that is less
LENIENT_DOUBT = 1e-2  # for a run that can go no further
CONCAVE = -0.05  # below this, x is near no minimum; above, it may be an error of differences
LARGE = 100_000  # entries from which the rounds' four vectors are worth saving
MOST_ERROR = 1e3  # beyond which it is of no use to know how wrong a point is
THOROUGH_ROUNDS = 60  # for a run that can go no further


class Finding(NamedTuple):
    """Errors are in units of what tol allows, so 1 passes."""

    error: Scalar
    likely_error: Scalar  # with less fear of directions that were not seen
    is_blurred: Any  # whether rounding alone would refute any point
    is_flat: Any  # whether f has no curvature along x
    metric: Metric
    gradients: Any


class _Rounds(NamedTuple):
    residual: Array
    direction: Array
    left: Scalar  # rᵀP·r for the preconditioner P
    fall: Scalar = 0.0
    flattest: Scalar = 1.0
    count: Any = 0


def quick_rounds(iterations: Any) -> Any:
    """With the metric's probes, these cost a dozen gradients or a tenth of the run."""
    return 6 + iterations // 16


def examine(at: Standing, tol: float, zero: Scalar, rounds: Any, held_to: float = 0.0) -> Finding:
    """Takes at most `rounds` Hessian products.

    `zero` is the norm below which x counts as 0, and `held_to` the eps of the precision that the
    caller keeps x in, if that is coarser than the problem's.
    """
    metric = measure(at.problem, at.x, at.curvature, at.site)
    assert metric is not None
    local = _Local(at, metric)
    sizes, fixed, residual, blur = local.measured(tol, zero)
    eps = at.problem.f_eps
    allowed = allowed_error(sizes, tol, eps)
    doubt = min(DOUBT, eps ** (1 / 3))
    size = at.x.shape[0]
    feared = math.sqrt(eps) if size >= LARGE and eps < DOUBT**2 else 100 * eps
    feared = doubt if size >= LARGE and eps >= DOUBT**2 else feared

    direction = local.preconditioned(residual)
    pull = abs(arrays.read([inner(residual, direction)])[0])
    # With h, F may have no curvature at all. Then the slope over the length of x is the bound.
    ceiling = math.inf if at.problem.h is None else pull**0.5 * sizes.extent

    def error(state: _Rounds, flat: Scalar, blur: Scalar) -> Scalar:
        hidden = 0.5 * (state.left + blur) / minimum(flat, SEEN * state.flattest)
        return fixed + minimum(state.fall + hidden, ceiling)

    def undecided(state: _Rounds) -> Any:
        passes = error(state, feared, 0.0) <= allowed
        fails = negate(fixed + minimum(state.fall, ceiling) <= MOST_ERROR * allowed)
        return negate(passes | fails) & (state.count < rounds) & (state.left > eps * eps * pull)

    first = _Rounds(residual, direction, pull)
    del residual, direction
    last = loop(undecided, lambda state: _round(local, state), first)
    return Finding(
        error=_over(error(last, doubt, blur), allowed),
        likely_error=_over(
            error(last, LENIENT_DOUBT, LENIENT_DOUBT * blur),
            allowed_error(sizes, tol, max(eps, held_to)),
        ),
        is_blurred=0.5 * blur / doubt > allowed,
        is_flat=sizes.quadratic <= 100 * eps * sizes.extent**2,
        metric=metric,
        gradients=metric.gradients + 1 + last.count,
    )


def _over(error: Scalar, allowed: Scalar) -> Scalar:
    ratio = where(error == 0, 0.0, divide(error, allowed))
    return where(ratio < math.inf, ratio, math.inf)


def _round(local: _Local, state: _Rounds) -> _Rounds:
    direction = state.direction
    image = local.product(direction)
    lengths = [inner(direction, image), inner(direction, local.curvatures * direction)]
    energy, length = arrays.read(lengths)
    curvature = divide(energy, length)
    energy = maximum(abs(energy), local.problem.eps * length)
    share = divide(state.left, energy)
    image *= -share
    image += state.residual
    turned = local.preconditioned(image)
    left = abs(arrays.read([inner(image, turned)])[0])
    fall = state.fall + 0.5 * share * state.left
    return _Rounds(
        residual=image,
        direction=turned + divide(left, state.left) * direction,
        left=left,
        fall=where(curvature > CONCAVE, fall, math.inf),
        flattest=minimum(state.flattest, divide(energy, length)),
        count=state.count + 1,
    )


class _Local:
    """The problem near a point, in the variables of the metric. Lengths are over `unit`."""

    def __init__(self, at: Standing, metric: Metric) -> None:
        self.at, self.frame = at, frame_for(at.problem, metric, at.x)
        self.problem, self.curvatures = self.frame.problem, self.frame.curvatures
        self.x, self.grad = self.frame.scaled(at.x), self.frame.scaled_gradient(at.grad)
        xp, self.is_even = self.problem.xp, not getattr(self.curvatures, "ndim", 0)
        self.stiffest = self.typical = self.curvatures
        if not self.is_even:
            extremes = [xp.max(self.curvatures), xp.mean(self.curvatures)]
            self.stiffest, self.typical = arrays.read(extremes)
        self.step = 1 / self.stiffest
        self.bend: Any = None
        self.kinks: list[tuple[Term, Scalar, Any]] = []
        self.hessian: Callable[[Array], Array]

    def _length(self, v: Array, power: float) -> Scalar:
        """Of a move for the power ½, and of a slope for −½."""
        if self.is_even:
            return arrays.norm(v) * self.curvatures**power
        return arrays.norm(v * self.curvatures**power)

    def measured(self, tol: float, zero: Scalar) -> tuple[Sizes, Scalar, Array, Scalar]:
        """The sizes; the error that is certain; the residual; and the square of its rounding."""
        problem, x, xp, at = self.problem, self.x, self.problem.xp, self.at
        spread = self.frame.extent(at.x)
        extent = self._length(spread, 0.5)
        # A step that suits the stiffest entry is rounded away along the flat ones.
        blur = extent if problem.g is None else self.stiffest * self._length(spread, -0.5)
        del spread

        slope, slacks, works, images, violations, grains, slopes = (
            self.grad,
            [],
            [],
            [],
            [],
            [],
            0.0,
        )
        for term, dual in zip(problem.h.terms if problem.h else (), at.duals, strict=True):
            gain = 1.0 if term.row_scales is not None else term.norm  # type: ignore[attr-defined]
            weight, to_length = self.typical / gain / gain, self.typical**0.5 / gain
            image = term.apply(x)
            v = term.dual_from(dual) / weight + image
            z = term.prox(v, 1 / weight)
            self.kinks.append((term, weight, term.bend(v, 1 / weight)))
            dual = weight * (v - z)
            del v
            slack, violation = term.slack(image, z, dual)
            slacks.append(slack)
            works.append(inner(abs(dual), abs(z)))
            grains.append(term.grain(x))
            images.append(to_length * arrays.norm(image))
            violations.append(to_length * arrays.read([violation])[0])
            slopes += arrays.norm(dual) / to_length
            slope = slope + term.adjoint(dual)
            del image, z, dual

        residual = slope
        if (g := problem.g_term) is not None:
            v = problem.vectors.forward(x, slope, self.step)
            z = g.prox(v, self.step)
            dual = v - z
            dual /= self.step
            slacks.append(g.slack(x, z, dual, inside=True)[0])
            slopes += self._length(dual, -0.5)
            del dual
            self.bend = _Later(
                lambda: g.bend(problem.vectors.forward(x, slope, self.step), self.step)
            )
            del v
            z -= x
            z /= -self.step
            residual = z
            del z

        pull = self._length(residual, -0.5)
        unit = maximum(extent, pull)
        unit = self.unit = where(unit > 0, unit, 1.0)
        site = Site(x, self.grad, at.objective, pull * self.step**0.5)
        self.hessian = hessian_products(problem, site, self.curvatures)
        if residual is self.grad:
            residual = residual / unit
        else:
            residual /= unit
        along = x / unit
        quadratic = inner(along, self.hessian(along))
        along *= self.grad
        linear = xp.sum(abs(along))
        del along
        sums = [quadratic, linear, sum(works), sum(slacks), sum(grains)]
        quadratic, linear, work, slack, grain = arrays.read(sums)
        sizes = Sizes(
            objective=None if at.objective is None else abs(at.objective) / unit / unit,
            quadratic=abs(quadratic),
            linear=(linear + work / unit) / unit,
            extent=extent / unit,
            slopes=slopes / unit,
            zero=zero * self.frame.shortest_length() / unit,
            grain=grain / unit / unit,
            is_penalized=is_penalized(at),
        )
        fixed = maximum(slack, 0.0) / unit / unit
        for image, violation in zip(images, violations, strict=True):
            allowed = allowed_violation(sizes, image / unit, tol, problem.eps)
            fixed += allowed_error(sizes, tol, problem.f_eps) * _over(violation / unit, allowed)
        return sizes, fixed, residual, (problem.f_eps * blur / unit) ** 2

    def _held(self, v: Array) -> Array:
        return self.bend()(v[None, :])[0, :]

    def product(self, v: Array) -> Array:
        """M·v."""
        held = None if self.bend is None else self._held(v)
        free = v if held is None else v - held
        image = self.hessian(free)
        for term, weight, bend in self.kinks:
            image += weight * term.adjoint(bend(term.apply(free)[None, :])[0, :])
        if held is not None:
            image -= self._held(image)
            image += held / self.step
        return image

    def preconditioned(self, r: Array) -> Array:
        """About M⁻¹·r, as the metric has it."""
        if self.is_even or self.bend is None:
            return r / self.curvatures
        held = self._held(r)
        free = (r - held) / self.curvatures
        return free - self._held(free) + self.step * held


class _Later:
    """A bend, which takes memory, made when a round first needs it."""

    def __init__(self, make: Callable[[], Any]) -> None:
        self.make, self.made = make, None

    def __call__(self) -> Any:
        self.made = self.made or self.make()
        return self.made
