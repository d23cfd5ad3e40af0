"""An iteration's vector work in two passes over memory."""

from __future__ import annotations

from typing import Any

import numpy as np
from numba import types
from numba.extending import overload

from ..arrays import Array, Scalar
from ..primitives.vectors import Shrink, Vectors
from ..threads import add, split
from .jit import exact, summing


def _entry(parameter: Any, i: int) -> Any:
    return parameter[i] if isinstance(parameter, np.ndarray) else parameter


@overload(_entry)
def _compile_entry(parameter, i):  # type: ignore[no-untyped-def]
    if isinstance(parameter, types.Array):
        return lambda parameter, i: parameter[i]
    return lambda parameter, i: parameter


@exact
def _forward_backward(
    start: int, stop: int, out: Array, x: Array, grad: Array, step: Any, one: Any, g: Any
) -> None:
    l1, l2, lower, upper = g
    # Unsigned indices spare Numba its test for negative ones, which would stop vectorization.
    for i in range(np.uint64(start), np.uint64(stop)):
        v = x[i] - step * grad[i]
        cut = step * _entry(l1, i)
        v -= cut if v > cut else (-cut if v < -cut else v)
        v /= one + step * _entry(l2, i)
        low, high = _entry(lower, i), _entry(upper, i)
        out[i] = high if v > high else (low if v < low else v)


@exact
def _terms(old_x: Any, old_grad: Any, x: Any, grad: Any, step: Any) -> tuple[Any, Any, Any]:
    # Apart from the sums, so that v is rounded exactly as it was in the step.
    v = old_x - step * old_grad
    return np.float64((v - x) / step + grad), np.float64(x - old_x), np.float64(grad - old_grad)


@summing
def _squares(
    start: int, stop: int, old_x: Array, old_grad: Array, x: Array, grad: Array, step: Any
) -> tuple[float, ...]:
    residual = move = change = x_square = grad_square = 0.0
    for i in range(np.uint64(start), np.uint64(stop)):
        r, s, y = _terms(old_x[i], old_grad[i], x[i], grad[i], step)
        residual += r * r
        move += s * s
        change += y * y
        x_square += np.float64(x[i]) ** 2
        grad_square += np.float64(grad[i]) ** 2
    return residual, move, change, x_square, grad_square


class CpuVectors(Vectors):
    has_kernels = True

    def forward(self, x: Array, grad: Array, step: Scalar) -> Array:
        return self.forward_backward(x, grad, step, Shrink())

    def forward_backward(self, x: Array, grad: Array, step: Scalar, g: Shrink) -> Array:
        out, real, n = np.empty_like(x), x.dtype.type, x.shape[0]
        parameters = tuple(p if isinstance(p, np.ndarray) else real(p) for p in g)
        split(_forward_backward, n, n, out, x, grad, real(step), real(1), parameters)
        return out

    def squares(self, old_x: Array, old_grad: Array, x: Array, grad: Array, step: Scalar) -> Any:
        n = x.shape[0]
        return add(split(_squares, n, n, old_x, old_grad, x, grad, x.dtype.type(step)))
