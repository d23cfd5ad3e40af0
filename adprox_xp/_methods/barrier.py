"""Newton stages for a solution on a wall: an edge of f's domain up to which f stays finite.

`KullbackLeibler` has a wall at z = 0 for each count of 0. No slope warns of it, so other steps jam
there. Each of these stages adds −μ·log z for every wall, with a smaller μ than the last.

Let W be the walls' total weight, and let x be within ε of such a stage's minimum. Comparing x with
the midpoint of x and x*, where no z is less than half its own, gives F(x) − F* ≤ 2ε + 2·log 2·μW.
A stage's `barrier` is μW.
"""

from __future__ import annotations

import math

from .._backend import arrays, rows
from .._problem.linearization import hessian_products
from .certificates.ruling import Ending
from .changes import entered
from .choice import BARRIER_SHARE, Choice, Course
from .stages import Stage
from .standing import Standing
from .stopping import CONVERGED, LENIENCE, NON_FINITE, STALLED

FIRST = 0.1  # μW in the first stage, as a share of F where the run jammed
FALL = 0.01  # of μ from one stage to the next, which then takes about four steps
RISE = 10.0  # of μ, while rounding puts x beyond a wall. The distance from it grows as μ does
SPARE = 0.8  # of the largest barrier that would do, since that falls a little with F
INWARDS = 0.1  # the share of the way to an inner point, by which the first stage leaves the walls
ROUNDING = 16.0  # of F, in units of eps times xᵀ∇²f·x. It sets the last μ if F* is 0


def continued(choice: Choice, course: Course, ending: Ending) -> tuple[Course, Ending | None]:
    """For a run of `auto` that would end like this: the next stage, or else its ending."""
    following, barrier = None, course.ledger.stage.barrier
    if barrier and ending.status in (CONVERGED, STALLED):
        following, ending = _after_barrier(choice, course, ending)
    elif not barrier and ending.status in (STALLED, NON_FINITE):
        following = first(choice, course)
    return (course, ending) if following is None else (following, None)


def _after_barrier(choice: Choice, course: Course, ending: Ending) -> tuple[Course | None, Ending]:
    """The next stage, if any; and the ending without one."""
    stage, at = course.ledger.stage, course.form.standing(course.state)
    harmless, following = _harmless(choice, at), None
    if ending.status == CONVERGED and stage.barrier > harmless and not stage.is_last:
        following = stage._replace(barrier=max(FALL * stage.barrier, SPARE * harmless))
    elif (is_inside := _survives_rounding(choice, course)) and ending.status == CONVERGED:
        if stage.barrier <= choice.lenience * harmless:
            return None, ending._replace(is_lenient=ending.is_lenient or stage.barrier > harmless)
    elif stage.barrier < (furthest := SPARE * LENIENCE * harmless) and not stage.is_last:
        # x is too near the walls for the precision, so the default tolerance gives way.
        following = stage._replace(barrier=furthest, is_last=True)
    elif not is_inside and stage.barrier < abs(course.ledger.start_objective):
        # Success is out of reach, but the caller can still have a good point with a finite F.
        following = stage._replace(barrier=RISE * stage.barrier, is_last=True)
    return following and entered(choice, course, at, following), Ending(STALLED)


def _survives_rounding(choice: Choice, course: Course) -> bool:
    """Whether x is still within the walls in the caller's precision."""
    if not course.ledger.stage.is_wide:
        return True
    return choice.widest.objective(arrays.widened(course.form.position(course.state))) != math.inf


def first(choice: Choice, course: Course) -> Course | None:
    """None if f has no walls, or if no point is known that is clear of them."""
    problem, start = choice.widest, course.ledger.start
    if start is None or not (problem.g is None or problem.g.convex):
        return None
    start = arrays.widened(start) if choice.can_widen else start
    if not problem.f._wall_weight(problem.space.unpack(start)) > 0:
        return None
    at = course.form.standing(course.state).within(problem).valued()
    # Rounding may have left x just beyond a wall, where F is infinite.
    height = min(abs(course.ledger.start_objective), abs(at.objective or 0.0))
    if not 0 < (barrier := FIRST * height) < math.inf:
        return None
    level = problem.f._in_own_units(problem.space.unpack(start))
    inner = [start] if level is None else [problem.projected(problem.space.pack(level)), start]
    points = [*(at.x + INWARDS * (point - at.x) for point in inner), *inner]
    stage = Stage(is_wide=choice.can_widen, is_newton=True, barrier=barrier)
    stages = (entered(choice, course, at._replace(x=x), stage) for x in points)
    return next(filter(None, stages), None)


def _harmless(choice: Choice, at: Standing) -> float:
    """The largest barrier that the tolerance allows here."""
    problem, x = choice.widest, at.x
    at = Standing(problem, x, problem.evaluate(x, False)[1], problem.objective(x), at.curvature)
    bent = hessian_products(problem, at.site(), at.curvature)(x)
    rounding = ROUNDING * problem.eps * abs(arrays.read([rows.inner(x, bent)])[0])
    return BARRIER_SHARE * choice.tol * abs(at.objective or 0.0) + rounding
