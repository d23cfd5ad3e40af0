"""Ways to apply M⁻¹ and its transpose, and a test of whether there is such a thing."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

from .._backend import arrays, rows
from .._backend.arrays import Array, Flag, Scalar
from .._backend.libraries import derivatives
from .._backend.primitives import factors
from .equations import Map
from .linear import Linear
from .minres import minres
from .support import Support

# Orders of M up to which it is written out, a product for each column: at once; at once if JAX can
# take the products together; and if iterating has failed.
SMALL, SMALL_IF_MAPPED, SMALL_IF_NEEDED = 64, 256, 2048
MOST_ENTRIES = 1 << 26  # of all a batch's matrices
# With h, the diagonal for u is shifted by this power of eps, and refinement makes up for it.
SHIFT, ROUNDS_AFTER_SHIFT = 0.75, 3
RESIDUAL = 1e-11  # at which MINRES stops, if the precision goes so far
ITERATIONS, LEAST_ITERATIONS, MOST_ITERATIONS = 10, 200, 20_000  # for each unknown, and in all


def tolerance(like: Array) -> float:
    """The relative error at which a solve is of no use: 1e-4 in float64, and 0.02 in float32."""
    return float(arrays.namespace(like).finfo(like.dtype).eps) ** 0.25


class Inverse(NamedTuple):
    linear: Linear
    rough: Map
    rough_transposed: Map
    rounds: int  # of refinement

    def solve(self, b: Array) -> Array:
        return self._refined(self.rough, self.linear.product, b)

    def _refined(self, rough: Map, product: Map, b: Array) -> Array:
        z = rough(b)
        for _ in range(self.rounds):
            z = z + rough(b - product(z))
        return z

    def errors(self) -> tuple[Scalar, Scalar]:
        """In x and in u, on a system whose answer is known. They are large if M is singular."""
        planted = arrays.jitter(self.linear.like, 1)
        in_x, in_u = self.linear.split(abs(self.solve(self.linear.product(planted)) - planted))
        first, second = arrays.read([rows.largest(in_x), rows.largest(rows.joined(in_x, in_u))])
        return first, second

    def checked(self, is_sound: Flag, is_intact: Callable[[], None]) -> tuple[Map, Map]:
        """Both maps, which give NaN for what they cannot solve. But 0 always gives 0."""

        def solve(rough: Map, product: Map, b: Array) -> Array:
            is_intact()
            xp, z = arrays.namespace(b), self._refined(rough, product, b)
            size = rows.largest(abs(b))
            is_solved = (rows.largest(abs(product(z) - b)) <= tolerance(b) * size) & is_sound
            return xp.where(size == 0, 0.0, xp.where(is_solved, z, math.nan))

        return (
            partial(solve, self.rough, self.linear.product),
            partial(solve, self.rough_transposed, self.linear.transposed),
        )


def inverses(linear: Linear) -> Iterator[Inverse]:
    """The quickest first. A second is surer, and is offered only if the numbers are known."""
    like, support = linear.like, Support.of(linear)
    order = like.shape[-1]
    fits = arrays.size(like) * order <= MOST_ENTRIES
    if support is not None and (solve := support.solver()) is not None:
        yield Inverse(linear, *linear.through(solve), rounds=1)
    elif fits and order <= (SMALL_IF_MAPPED if derivatives.maps_at_once(like) else SMALL):
        yield _written_out(linear)
    else:
        yield _iterative(linear, linear.hessian if support is None else support.product)
        if fits and order <= SMALL_IF_NEEDED and linear.scaled is not None:
            yield _written_out(linear)


def _iterative(linear: Linear, hessian: Map) -> Inverse:
    like = linear.like
    solve = partial(
        minres,
        lambda z: linear.symmetric(z, hessian),
        tol=max(RESIDUAL, float(arrays.namespace(like).finfo(like.dtype).eps)),
        most=min(LEAST_ITERATIONS + ITERATIONS * like.shape[-1], MOST_ITERATIONS),
    )
    return Inverse(linear, *linear.through(solve), rounds=0)


def _written_out(linear: Linear) -> Inverse:
    like, xp = linear.like, arrays.namespace(linear.like)
    zeros, identity = xp.zeros_like(like), arrays.identity(xp.moveaxis(like, -1, 0))
    columns = derivatives.for_each(lambda unit: linear.product(zeros + unit), identity)
    matrix = xp.moveaxis(columns, 0, -1)
    if linear.has_h:  # constraints that repeat leave u open, but not x
        is_dual = xp.arange(like.shape[-1], device=arrays.device(like)) >= linear.size
        shift = float(xp.finfo(like.dtype).eps) ** SHIFT
        matrix = matrix - shift * xp.where(is_dual, identity, 0.0)
    inverse = factors.solve(matrix, xp.broadcast_to(identity, matrix.shape))
    return Inverse(
        linear,
        partial(rows.applied, inverse),
        lambda c: rows.combined(c, inverse),
        rounds=ROUNDS_AFTER_SHIFT if linear.has_h else 1,
    )
