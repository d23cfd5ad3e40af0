"""A look at the whole problem from a point of low rank: what to add and drop, and the gap."""

from __future__ import annotations

import math
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ..._backend import arrays
from ..._backend.arrays import Array
from ..._backend.matrices.observed import Observed, observed
from ..._backend.primitives import subspaces
from ..._backend.primitives.subspaces import SPARE, Triplets, without
from ..._inputs.space import ArraySpace
from ..._problem import Problem
from ...losses._matrix import MaskedLeastSquares
from ...prox._calculus import unscaled
from ...prox._spectral import Nuclear
from ..survey import ROUNDING, Gap

POWERS = 3  # rounds of subspace iteration in a search for directions to add
WIDENING = (1e-4, 30.0)  # a bound on a norm that fails is raised by a share that grows so


class Look(NamedTuple):
    x: Triplets
    value: float  # f
    objective: float
    slopes: Any  # ∇f, as `Observed` gives it
    wanted: np.ndarray  # each singular value, where F is least if the others stay


class Completion:
    """`MaskedLeastSquares` plus strength times the nuclear norm."""

    def __init__(self, problem: Problem, f: MaskedLeastSquares, strength: float) -> None:
        self.problem, self.f, self.strength, self.xp = problem, f, strength, problem.xp

    @cached_property
    def data(self) -> Observed:
        return observed(self.f.target, self.f.mask)

    def misfit(self, left: Array, right: Array) -> tuple[Any, Any]:
        self.problem.counts.nfev += 1
        self.problem.counts.njev += 1
        return self.data.misfit(left, right)

    def _moves(self, along: Triplets, slopes: Any) -> Array:
        """Newton's step on each of these singular values."""
        total, (left, _, right) = self.xp.sum, along
        slope = total(left * (slopes @ right), axis=0) + self.strength
        curvature = total(left * left * (self.data.weights @ (right * right)), axis=0)
        return -slope / curvature

    def look(self, x: Triplets) -> Look:
        value, slopes = self.misfit(x.left * x.values, x.right)
        value, norm = arrays.read([value, self.xp.sum(x.values)])
        wanted = arrays.to_host(x.values + self._moves(x, slopes))
        return Look(x, value, value + self.strength * norm, slopes, wanted)

    def additions(self, look: Look, x: Triplets | None, block: Array) -> tuple[Triplets, Array]:
        """The directions apart from x's in which F falls; and the block for the next search."""
        left, _, right = x or (None,) * 3
        for _ in range(POWERS):
            image = without(look.slopes @ without(block, right), left)
            found = subspaces.within(look.slopes, image, right)
            block = found.right
        count = int(np.count_nonzero(arrays.to_host(found.values) > self.strength))
        new = found._replace(left=-found.left).first(count)
        return new._replace(values=self._moves(new, look.slopes)) if count else new, block

    def gap(self, look: Look, tol: float | None = None) -> tuple[Gap, Array]:
        """With the dual point s·∇f. Given `tol`, it is ∞ unless that is met.

        Also a direction that the searches have missed, if one is in the way.
        """
        xp, (left, values, right), strength = self.xp, look.x, self.strength
        image = look.slopes @ right / strength
        back = look.slopes.T @ image / strength
        inside, across, along, size = arrays.read([
            xp.linalg.eigvalsh(image.T @ image)[-1],
            arrays.safe_norm(without(back, right)),
            xp.sum(values * (1 + xp.sum(left * image, axis=0))),
            arrays.safe_norm(values),
        ])  # fmt: skip
        eps, side = self.problem.eps, min(look.slopes.shape)
        # Rounding each entry of x gives it small singular values all the way down.
        rounding = eps * (ROUNDING * look.objective + 0.5 * side**0.5 * strength * size)

        def given(rest: float) -> Gap:
            """If ‖∇f‖ is at most rest·strength apart from x's rows."""
            top = 0.5 * (inside + rest * rest) + math.hypot(0.5 * (inside - rest * rest), across)
            s = max(top, 1.0) ** -0.5
            penalty = look.objective - look.value
            size = (1 - s) ** 2 * look.value + (1 - s) * penalty + s * strength * along
            return Gap(max(size, 0.0) + rounding, look.objective, eps)

        unknown, rest, share = Gap(math.inf, look.objective, eps), 1.0, WIDENING[0]
        if not math.isfinite(inside + across) or (tol is not None and given(1.0).error(tol) > 1):
            return unknown, None
        while rest < 1 / eps:
            missed = subspaces.excess(look.slopes, right, rest * strength, values, 2 * side)
            if missed is None:
                return given(rest), None
            if tol is not None and given(1 + tol / 4).error(tol) <= 1 and rest == 1:
                rest += tol / 4  # for a singular value that is just at the strength
            elif tol is not None:
                return unknown, missed
            else:
                rest, share = rest + share, min(share * WIDENING[1], rest)
        return unknown, None

    def residual(self, look: Look) -> float:
        """The norm of a subgradient's part that is tangent to the matrices of x's rank."""
        left, values, right = look.x
        present = self.xp.astype(values > 0, values.dtype)
        columns = (look.slopes @ right + self.strength * left) * present
        rows = without(look.slopes.T @ left, right) * present
        return math.hypot(*arrays.read([arrays.safe_norm(columns), arrays.safe_norm(rows)]))

    def first_block(self, like: Array) -> Array:
        return subspaces.random_block(self.f.target.shape[1], SPARE, like)


def completion_for(problem: Problem) -> Completion | None:
    f, (g, factor) = problem.f, unscaled(problem.g) if problem.g else (None, 1.0)
    if type(f) is not MaskedLeastSquares or type(g) is not Nuclear or problem.h is not None:
        return None
    if not isinstance(problem.space, ArraySpace) or problem.space.is_complex:
        return None
    strength = factor * g.strength
    # With every entry seen, one prox is the answer.
    if f._sees_all or not subspaces.suits(f.target) or not 0 < strength < math.inf:
        return None
    return Completion(problem, f, strength)
