"""A three-term iteration's vector work in three passes over memory."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..arrays import Array
from ..primitives.splitting import Measure, Splitting
from ..rows import square
from ..threads import add, split
from .jit import exact, summing

_U = np.uint64  # unsigned indices spare Numba its test for negative ones


@exact
def _descent(x: Any, grad: Any, pull: Any, step: Any) -> Any:
    return x - step * (grad + pull)


@exact
def _towards(old: Any, new: Any, weight: Any) -> tuple[Any, float]:
    # Apart from the sums, whose reordering would spoil the difference.
    return old + weight * (new - old), np.float64(new - old)


@exact
def _reflected(start: int, stop: int, outputs: Any, vectors: Any, step: Any, scale: Any) -> Any:
    out, (p, x, grad, pull) = outputs[0], vectors
    for i in range(_U(start), _U(stop)):
        out[i] = scale * (_descent(x[i], grad[i], pull[i], step) + (x[i] - p[i]))
    return ()


@summing
def _relaxed(start: int, stop: int, outputs: Any, vectors: Any, weight: Any) -> Any:
    out, (old, new) = outputs[0], vectors
    move = size = 0.0
    for i in range(_U(start), _U(stop)):
        out[i], difference = _towards(old[i], new[i], weight)
        move += difference * difference
        size += np.float64(new[i]) ** 2
    return move, size


@summing
def _primal_update(start: int, stop: int, outputs: Any, vectors: Any, step: Any, w: Any) -> Any:
    (next_p, next_pull), (old_x, old_grad, p, pull, x, grad, new_pull) = outputs, vectors
    p_move = pull_move = move = change = x_square = grad_square = work = 0.0
    for i in range(_U(start), _U(stop)):
        here, slope, new = x[i], grad[i], new_pull[i]
        next_p[i], dp = _towards(p[i], _descent(here, slope, new, step), w)
        next_pull[i], dpull = _towards(pull[i], new, w)
        p_move += dp * dp
        pull_move += dpull * dpull
        move += np.float64(here - old_x[i]) ** 2
        change += np.float64(slope - old_grad[i]) ** 2
        x_square += np.float64(here) ** 2
        grad_square += np.float64(slope) ** 2
        work += np.float64(new) * here
    return p_move, pull_move, move, change, x_square, grad_square, work


class CpuSplitting(Splitting):
    def reflected(
        self, p: Array, x: Array, grad: Array, pull: Array, step: float, scale: float
    ) -> Array:
        return _run(_reflected, 1, (p, x, grad, pull), step, scale)[0]

    def relaxed(
        self, old: Array, new: Array, weight: float, measure: Measure = square
    ) -> tuple[Array, list[Any]]:
        if measure is not square:
            return super().relaxed(old, new, weight, measure)
        return _run(_relaxed, 1, (old, new), weight)

    def primal_update(
        self, vectors: tuple[Array, ...], step: float, weight: float, measure: Measure = square
    ) -> tuple[Array, Array, list[Any]]:
        if measure is not square:
            return super().primal_update(vectors, step, weight, measure)
        return _run(_primal_update, 2, vectors, step, weight)


def _run(kernel: Any, outputs: int, vectors: tuple[Array, ...], *scalars: float) -> Any:
    """So many new vectors, which the kernel fills, and then a list of its sums."""
    n, dtype = vectors[0].shape[0], vectors[0].dtype
    results = tuple(np.empty(n, dtype) for _ in range(outputs))
    vectors = tuple(map(np.ascontiguousarray, vectors))
    parts = split(kernel, n, n, results, vectors, *map(dtype.type, scalars))
    return *results, list(add(parts))
