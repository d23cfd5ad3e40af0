"""Whether F bears out the step that the model proposes."""

from __future__ import annotations

import math
from typing import NamedTuple

from ..._backend import arrays
from ..._backend.arrays import Array, inner, safe_norm
from ..._problem import Problem
from ..point import Norms, Point
from .lagrangian import Lagrangian, Reading
from .search import level_length

ENOUGH = 0.05  # of the fall that the model promised
EXACT, FAIR = 0.05, 0.5  # how near to its promise a fall is, for the damping to drop far, or some
ROUNDING = 8.0  # units in the last place of f, over two values


class Trial(NamedTuple):
    point: Point
    gain: float  # by which F has fallen
    is_certain: bool  # whether that is more than rounding could feign
    damping_factor: float = 1.0


def judged_trial(
    problem: Problem,
    old: Point,
    model: Lagrangian,
    reading: Reading,
    damping: float,
    may_shorten: bool,
) -> Trial | None:
    x = problem.as_f_sees(problem.skew_remover(old.x)(model.frame.original(reading.trial)))
    step, promised = x - old.x, reading.fall - reading.slip
    if not promised > 0:
        return None
    scaled = model.frame.scaled(step)
    # g + h change by `rest`, less the slope of f; and by convexity, no more than that on the way.
    rest = -promised - 0.5 * arrays.read([inner(scaled, model.curved(scaled, damping))])[0]
    trial = _at(problem, old, model, x, rest)
    if trial is not None and trial.gain > ENOUGH * promised:
        quality = trial.gain / promised
        factor = 0.01 if abs(quality - 1) < EXACT else 0.1 if quality > FAIR else 1.0
        return trial._replace(damping_factor=factor)
    if not may_shorten or (trial is not None and not trial.point.norms.move):
        return None

    def slope_at(t: Array) -> Array:
        return inner(problem.evaluate(old.x + t * step, False)[1] - old.grad, step) + rest

    length = arrays.read([level_length(slope_at, 0 * inner(step, step) + rest)])[0]
    if not 0 < length < 1:
        return None
    trial = _at(problem, old, model, problem.as_f_sees(old.x + length * step), length * rest)
    if trial is None or not (trial.point.norms.move and trial.gain > -ENOUGH * length * rest):
        return None
    return trial._replace(damping_factor=1.0 if length > 0.1 else 2.0)


def _at(problem: Problem, old: Point, model: Lagrangian, x: Array, rest: float) -> Trial | None:
    """None unless all is finite at x."""
    value, grad = problem.evaluate(x, problem.f_has_value)
    step, change = x - old.x, grad - old.grad
    values = [
        0.0 if value is None else value,
        problem.nonsmooth_value(x) if problem.has_objective else 0.0,
    ]
    sums = [inner(old.grad, step), inner(change, step), *map(safe_norm, (step, change, x, grad))]
    value, penalty, slope, bending, move, changed, x_norm, grad_norm = arrays.read(values + sums)
    if not math.isfinite(value + penalty + changed):
        return None

    # How far f is above its tangent: by the trapezoid rule, unless values can tell.
    above, size, extent = 0.5 * bending, abs(value) + abs(penalty), model.sizes.extent
    rounding = ROUNDING * problem.f_eps * (size + extent * (size**0.5 + problem.f_eps * extent))
    cancelling = rounding + ROUNDING * problem.f_eps * extent * extent  # as in an expanded square
    gain = -rest - above
    if problem.f_has_value and max(-rest, abs(value - old.value - slope - above)) > cancelling:
        gain = -rest - (value - old.value - slope)
        if problem.has_objective and problem.h is None:
            gain = old.objective - (value + penalty)
    point = Point(
        k=old.k,  # which counts this iteration already
        x=x,
        grad=grad,
        norms=Norms(x_norm, grad_norm, residual=abs(2 * rest) ** 0.5, move=move, change=changed),
        value=value if problem.f_has_value else None,
        objective=value + penalty if problem.has_objective else None,
        curvature=changed / move if move else 0.0,
    )
    return Trial(point, gain if move else 0.0, gain > rounding)
