"""Leaving a stationary point of a concave penalty, where a 0 would do better far from 0.

Such a penalty levels off. Along a column of little curvature, a long move can then gain more in f
than the whole height of the penalty, although no short one gains anything.
"""

from __future__ import annotations

from ..._backend import arrays
from ..survey import Survey, Surveyor

FEWER = 3  # by this factor, after a leap of too many entries at once
LEAST_GAIN = 100.0  # units in the last place of F


def leapt(surveyor: Surveyor, survey: Survey, tol: float) -> Survey | None:
    """At a lower point, if a leap of some entries finds one."""
    relief, xp, x = surveyor.g.relief, surveyor.problem.xp, survey.x
    curvatures, means = (None, None) if relief is None else surveyor.f.curvatures(x)
    if curvatures is None:
        return None
    rows = slice(surveyor.rows)
    curvatures = xp.reshape(curvatures[rows], (-1,) + (1,) * (x.ndim - 1))
    w, grad = x[rows, ...], survey.grad[rows, ...]
    gains = xp.where(w == 0, 0.5 * grad * (grad / curvatures) - relief.height, 0.0)
    least = max(tol, LEAST_GAIN * surveyor.problem.eps) * abs(survey.objective)
    ordered = xp.sort(arrays.flat(gains), descending=True)
    count = int(arrays.read([xp.sum(xp.astype(gains > least, x.dtype))])[0])
    while count:
        move = xp.where(gains >= ordered[count - 1], -grad / curvatures, 0.0)
        if surveyor.intercept:  # the curvatures are those of centred columns
            shift = 0 * x[-1:, ...] if means is None else -(means[None, :] @ move)
            move = xp.concat([move, shift])
        new = surveyor.survey(x + move, None, None)
        if new.ok and new.objective < survey.objective - least:
            return new
        count = count // FEWER or int(count > 1)
    return None
