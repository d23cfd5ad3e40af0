"""The vector work of an iteration: the portable form, and the choice of a fused substitute."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from math import inf, sqrt
from typing import Any, NamedTuple

import numpy as np

from ..arrays import Array, Scalar, clamp, is_host, namespace, read
from ..fusion import fused
from ..optional import cpu_kernels
from ..rows import safe_norms, total

# Below this length the vectors sit in cache and NumPy is as quick as a round of threads.
CPU_KERNEL_LENGTH = 200_000
SAVING = 1e-6  # seconds for each entry, over a run of fifty iterations
# The residual's square comes from an expansion if it is at least this share of the terms, and if
# the move is at least this share of x, whose rounding it carries.
UNCANCELLED, RESOLVED_MOVE = 1e-3, 1e-7


class Shrink(NamedTuple):
    """g = l1·|x| + ½·l2·x² on [lower, upper], entry by entry: what the kernels can fuse.

    Each field is a float or a flat array of x's length and dtype.
    """

    l1: Any = 0.0
    l2: Any = 0.0
    lower: Any = -inf
    upper: Any = inf

    @property
    def is_bounded(self) -> bool:
        lower, upper = self.lower, self.upper
        return not (type(lower) is float is type(upper) and -lower == upper == inf)

    def prox(self, v: Array, step: Scalar) -> Array:
        cut = step * self.l1
        x = v - clamp(v, -cut, cut)
        if type(self.l2) is not float or self.l2:
            x /= 1 + step * self.l2
        return clamp(x, self.lower, self.upper) if self.is_bounded else x

    def bend(self, v: Array, step: Scalar) -> Array:
        """The derivative of v − prox(v), entry by entry."""
        xp, x, curved = namespace(v), self.prox(v, step), step * self.l2
        held = (abs(v) < step * self.l1) | (x <= self.lower) | (x >= self.upper)
        return xp.where(held, xp.ones_like(v), xp.zeros_like(v) + curved / (1 + curved))

    def least_subgradient(self, x: Array, grad: Array) -> Array:
        """The shortest vector in grad + ∂g(x)."""
        xp, (l1, l2, lower, upper) = namespace(x), self
        zero = x == 0
        if type(l2) is not float or l2:
            grad = xp.where(zero, grad, grad + l2 * x)
        weights = l1 if type(l1) is not float else xp.full_like(x, l1)
        q = grad + xp.where(zero, clamp(-grad, -l1, l1), xp.copysign(weights, x))
        if self.is_bounded:
            q = xp.where(((x <= lower) & (q > 0)) | ((x >= upper) & (q < 0)), 0.0, q)
        return q

    def smooth_piece(self, x: Array, q: Array) -> tuple[Array, Array]:
        """The bounds within which g has no kink, round x or on the side that −q leads to."""
        xp = namespace(x)
        positive, zero = xp.where(x == 0, -q, x) > 0, xp.zeros_like(x)
        kinked = zero < self.l1
        low = xp.where(kinked & positive, zero, -inf)
        high = xp.where(kinked & ~positive, zero, inf)
        if not self.is_bounded:
            return low, high
        return clamp(low, self.lower, None), clamp(high, None, self.upper)


class Vectors:
    """Works on flat real arrays of any library, with as few temporaries as it can."""

    has_kernels = False

    def forward(self, x: Array, grad: Array, step: Scalar) -> Array:
        """x − step·grad."""
        v = grad * -step
        v += x
        return v

    def forward_backward(self, x: Array, grad: Array, step: Scalar, g: Shrink) -> Array:
        """prox_{step·g}(x − step·grad)."""
        return g.prox(self.forward(x, grad, step), step)

    def norms(
        self,
        old_x: Array,
        old_grad: Array,
        x: Array,
        grad: Array,
        step: Scalar,
        v: Array | None = None,
        others: Sequence[Any] = (),
        rescale: bool = False,
    ) -> list[Scalar]:
        """‖∇̃F(x)‖, ‖x − old_x‖, ‖grad − old_grad‖, ‖x‖, ‖grad‖ and `others`, in one host read.

        v is `forward(old_x, old_grad, step)` if the caller still has it, and is overwritten.
        `rescale` guards the squares against overflow and underflow, at the cost of more passes.
        """
        # Kernels sum in float64, where float32's squares are safe.
        if self.has_kernels and not (rescale and x.itemsize == 8):
            return _roots(self.squares(old_x, old_grad, x, grad, step), others)
        sizes = fused(self._sizes, x)(old_x, old_grad, x, grad, step, v, rescale)
        return read([*sizes, *others]) if rescale else _roots(sizes, others)

    def _sizes(
        self, old_x: Array, old_grad: Array, x: Array, grad: Array, step: Scalar, v: Any, safe: bool
    ) -> list[Array]:
        def vectors() -> Iterator[Array]:
            yield self._residual(old_x, old_grad, x, grad, step, v)
            yield x - old_x
            yield grad - old_grad
            yield from (x, grad)

        return safe_norms(vectors(), x) if safe else list(map(_square, vectors()))

    def _residual(
        self, old_x: Array, old_grad: Array, x: Array, grad: Array, step: Scalar, v: Array | None
    ) -> Array:
        """∇̃F(x) = ∇f(x) + (v − x)/step, in v's memory."""
        if v is x:
            return grad
        if v is None:
            v = self.forward(old_x, old_grad, step)
        v -= x
        v /= step
        v += grad
        return v

    def squares(self, old_x: Array, old_grad: Array, x: Array, grad: Array, step: Scalar) -> Any:
        """The squares of the five norms in one pass, if it `has_kernels`."""
        raise NotImplementedError


class HostVectors(Vectors):
    """For NumPy in float64, where reading a scalar is free and every call counts."""

    def norms(
        self,
        old_x: Array,
        old_grad: Array,
        x: Array,
        grad: Array,
        step: Scalar,
        v: Array | None = None,
        others: Sequence[Any] = (),
        rescale: bool = False,
    ) -> list[Scalar]:
        if rescale:
            return super().norms(old_x, old_grad, x, grad, step, v, others, rescale)
        s = x - old_x
        move, x_norm, grad_norm = sqrt(s.dot(s)), sqrt(x.dot(x)), sqrt(grad.dot(grad))
        # ∇̃F = y − s/step, so its norm needs no pass of its own unless the terms cancel.
        y = np.subtract(grad, old_grad, out=None if v is x else v)
        change, pull = sqrt(y.dot(y)), move / step
        terms = change * change + pull * pull
        square = terms - 2 * float(s.dot(y)) / step
        if not (
            square > UNCANCELLED * terms and move > RESOLVED_MOVE * (x_norm + step * grad_norm)
        ):
            del s, y
            residual = self._residual(old_x, old_grad, x, grad, step, x if v is x else None)
            square = residual.dot(residual)
        norms = [sqrt(square), move, change, x_norm, grad_norm]
        return norms + read(others) if others else norms


def _square(v: Array) -> Array:
    return v @ v if v.ndim == 1 else total(v * v)


def _roots(squares: Sequence[Any], others: Sequence[Any]) -> list[Scalar]:
    values = read([*squares, *others])
    return [value**0.5 for value in values[:5]] + values[5:]


def vectors_for(x: Array) -> Vectors:
    """The quickest implementation for vectors like x."""
    if x.ndim > 1:
        return Vectors()
    is_long = is_host(x) and x.shape[0] >= CPU_KERNEL_LENGTH
    if is_long and (kernels := cpu_kernels("vectors", SAVING * x.shape[0])):
        return kernels.CpuVectors()
    return HostVectors() if is_host(x) and x.itemsize == 8 else Vectors()
