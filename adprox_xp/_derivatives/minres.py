"""Paige and Saunders' MINRES, for a symmetric system that may be indefinite or singular."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

from .._backend import arrays, rows
from .._backend.arrays import Array, Flag
from .._backend.flow import flow_for
from .._problem import Counts


class _Turn(NamedTuple):
    """A Lanczos vector, the rotation that came before it, and the direction that that gave."""

    v: Array
    cosine: Array
    sine: Array
    direction: Array


class _State(NamedTuple):
    k: Any
    z: Array
    residual: Array  # with a sign
    beta: Array
    now: _Turn
    before: _Turn
    promise: Array  # ‖S·r‖/‖r‖, which is 0 where no step lowers the residual r any more


def minres(product: Callable[[Array], Array], b: Array, tol: float, most: int) -> Array:
    """For a vector b or each row of it, to a relative residual of `tol`. S has entries near 1."""
    xp, size = arrays.namespace(b), rows.safe_norm(b)
    zeros, zero = xp.zeros_like(b), xp.zeros_like(size)
    flat = 10 * float(xp.finfo(b.dtype).eps)

    def go_on(state: _State) -> Flag:
        (left,) = arrays.read([xp.where(state.promise > flat, abs(state.residual), zero)])
        return (left > tol) & (state.k < most)

    def advance(state: _State) -> _State:
        _, z, residual, beta, now, before, _ = state
        image = product(now.v) - beta * before.v
        alpha = rows.inner(now.v, image)
        image = image - alpha * now.v
        following = xp.sqrt(rows.square(image))
        pivot = now.cosine * alpha - before.cosine * now.sine * beta
        promise = xp.hypot(pivot, now.cosine * following)
        inverse = xp.where(promise > flat, 1 / xp.hypot(pivot, following), zero)
        near, far = now.sine * alpha + before.cosine * now.cosine * beta, before.sine * beta
        turn = _Turn(
            v=image / xp.where(following > 0, following, 1.0),
            cosine=pivot * inverse,
            sine=following * inverse,
            direction=(now.v - near * now.direction - far * before.direction) * inverse,
        )
        z = z + (turn.cosine * residual) * turn.direction
        return _State(state.k + 1, z, -turn.sine * residual, following, turn, now, promise)

    blank = _Turn(v=zeros, cosine=zero + 1, sine=zero, direction=zeros)
    now = blank._replace(v=b / xp.where(size > 0, size, 1.0))
    first = _State(0, zeros, xp.astype(size > 0, b.dtype), zero, now, blank, zero + 1)
    return size * flow_for(b, Counts()).loop(go_on, advance, first).z
