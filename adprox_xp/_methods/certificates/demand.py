"""What a tolerance asks of a point, as an error in F that is allowed."""

from __future__ import annotations

from typing import Any, NamedTuple

from ..._backend import arrays
from ..._backend.arrays import Scalar
from ..._backend.scalars import maximum, minimum, negate, where
from ..standing import Standing

ROUNDING = 4.0  # how many units in the last place x may be from the solution
X_ERROR = 10.0  # times tol, where x is judged in place of F
CANCELLING = 1e-3  # of the size of x: the least scale for a constraint, whose terms may cancel
COUNTS_AS_ZERO = 1e-11  # times min(‖x⁰‖, 1)


class Sizes(NamedTuple):
    """The scales of a point, in one unit of F. A length t in the metric is worth t²."""

    objective: Scalar | None  # |F|
    quadratic: Scalar  # |xᵀ∇²f·x|
    linear: Scalar  # Σ|∇fᵢ·xᵢ|, and the like for h
    extent: Scalar  # the length of x, were none of its terms to cancel
    slopes: Scalar  # the length of the nonsmooth terms' subgradients
    zero: Scalar  # a length below which x counts as 0
    grain: Scalar = 0.0  # what rounding x does to h
    is_penalized: Any = False  # whether g + h is other than 0, so that F* hardly is


def is_penalized(at: Standing) -> Any:
    return at.objective is not None and arrays.read([at.problem.nonsmooth_value(at.x)])[0] != 0


def zero_for(start_norm: Scalar, eps: Scalar = 0.0) -> Scalar:
    """The norm below which x counts as 0. Give `eps` if x can only wander in rounding errors."""
    return maximum(COUNTS_AS_ZERO, 1e3 * eps) * minimum(start_norm, 1.0)


def allowed_error(sizes: Sizes, tol: float, eps: float) -> Scalar:
    """tol·|F|, mended for the cases in which that means nothing."""
    varying = sizes.quadratic + sizes.linear  # the part of F that is no mere constant
    of_x = min((X_ERROR * tol) ** 2, tol)  # a relative error in x costs its square
    if sizes.objective is None:
        allowed = of_x * varying + tol * sizes.linear
    else:
        vanishes = (sizes.objective <= of_x * varying) & negate(sizes.is_penalized)  # F* is 0
        least = of_x * where(vanishes, varying, sizes.objective)  # for x* = 0, nothing varies
        allowed = maximum(tol * minimum(sizes.objective, varying), least)
    zero = _zero(sizes)
    rounding = ROUNDING * eps * sizes.extent
    return allowed + rounding * rounding + sizes.grain + zero * (zero + sizes.slopes)


def allowed_violation(sizes: Sizes, image: Scalar, tol: float, eps: float) -> Scalar:
    """Of the distance from Kx to h's domain, where `image` is the length of Kx."""
    height = 0.0 if sizes.objective is None else sizes.objective**0.5
    scale = maximum(image, CANCELLING * maximum(sizes.extent, height))
    return tol * scale + ROUNDING * ROUNDING * eps * sizes.extent + _zero(sizes)


def _zero(sizes: Sizes) -> Any:
    """If both x* and F* are 0, no relative test can pass."""
    return where(sizes.extent <= sizes.zero, sizes.zero, 0.0)
