"""The multiples of any penalty, and the range of them that a search should cover."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

from .. import prox
from .._backend import arrays
from .._backend.arrays import Array
from ..prox._base import Constraint, Penalty
from ..prox._calculus import unscaled
from ..prox._function import as_penalty
from ._fit import Model

HALVINGS = 32  # of the range of a step's logarithm, which leave it known to 1e-7
WEAK = 0.01  # the share of their size that is left to the coefficients at the top of a ridge's path
FAR = 1e4  # times that strength, at which any penalty with a kink has made them vanish
ROUNDING = 64  # of a prox, in units of eps
MOST_ROUNDS = 4  # of fitting what the penalty leaves free. Two are enough if the first overshoots


class Multiples:
    """strength·g. It serves a search as a `Family` does, but knows g by its prox alone."""

    def __init__(self, g: Any) -> None:
        self.g = as_penalty("penalty", g)
        if isinstance(unscaled(self.g)[0], Constraint):
            raise ValueError(
                f"penalty is the constraint {g!r}, which no factor changes; choose its parameters "
                "with GridSearchCV over a GeneralizedLinearModel."
            )

    def at(self, strength: float) -> Penalty:
        return prox.Scale(self.g, strength) if strength else prox.L1(0.0)

    def top(self, model: Model) -> tuple[float, bool]:
        """The least alpha beyond which the solution stays as it is, and True.

        A penalty with no kink has none. For it, an alpha that leaves little of the solution, and
        False. Both are read off one proximal gradient step from the strongest solution.
        """
        x = model.solve(prox.L1(math.inf), model.start()).x
        for _ in range(MOST_ROUNDS):
            with arrays.on_device(x), arrays.quiet():
                strength, is_exact, is_still = self._top_from(model, x)
            if is_still or not strength:
                break
            # g leaves some directions free, and the pull on the others depends on their fit.
            x = model.solve(self.at(2 * strength), x).x
        return strength / model.unit, is_exact

    def _top_from(self, model: Model, x: Array) -> tuple[float, bool, bool]:
        """`top` in the solver's units; and whether the strongest penalty would keep x still."""
        xp, w, pull = model.xp, model.split(x)[0], model.split(model.loss.grad(x))[0]
        step, finfo = _step_along(model, x, pull), xp.finfo(x.dtype)
        v, longest = w - step * pull, float(finfo.max) ** 0.5
        limit = self.g.prox(v, longest)

        def left(length: float) -> float:
            return arrays.norm(self.g.prox(v, length) - limit)

        whole, size = left(1 / longest), arrays.norm(limit)
        # A ridge leaves WEAK/FAR of the whole at the far strength, which must not pass for nothing.
        nothing = ROUNDING * float(finfo.eps) * size + whole * (WEAK / FAR) ** 2
        if whole <= nothing:
            return 0.0, True, True
        if not left(longest / FAR) <= WEAK * whole + nothing:
            raise ValueError(
                f"The penalty {self.g!r} has no minimizer, so the path has no top to start from; "
                "list the alphas."
            )
        length = _least(lambda t: left(t) <= WEAK * whole + nothing, 1 / longest, longest)
        if is_exact := left(FAR * length) <= nothing:
            length = _least(lambda t: left(t) <= nothing, length, FAR * length)
        return length / step, is_exact, arrays.norm(limit - w) <= WEAK * WEAK * whole


def _step_along(model: Model, x: Array, pull: Array) -> float:
    """One over the loss's curvature along the pull, with the intercept free to follow."""
    xp, size = model.xp, arrays.norm(pull)
    if not size:
        return 1.0
    hessian, direction = model.loss._bound(x)._hessian_at(x), pull / size
    if model.intercept:
        blank = xp.zeros_like(x[-1:, ...])
        change = hessian(xp.concat([direction, blank]))[-1:, ...]
        own = hessian(xp.concat([xp.zeros_like(pull), blank + 1]))[-1:, ...]
        is_curved = own > ROUNDING * xp.finfo(x.dtype).eps * model.unit
        direction = xp.concat([direction, xp.where(is_curved, -change / own, blank)])
    curvature = float(arrays.inner(direction, hessian(direction)))
    return 1 / curvature if 0 < curvature < math.inf else 1 / model.unit


def _least(holds: Callable[[float], bool], low: float, high: float) -> float:
    for _ in range(HALVINGS):
        middle = math.sqrt(low) * math.sqrt(high)
        low, high = (low, middle) if holds(middle) else (middle, high)
    return high
