"""The vector work of an iteration: the portable form, and the choice of a fused substitute."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import array_api_compat as compat

from .arrays import Array, Scalar, clamp, is_host, read, safe_norm
from .optional import cpu_kernels, kernels_enabled

# Below this length the vectors sit in cache and NumPy is as quick as a round of threads.
CPU_KERNEL_LENGTH = 200_000


class Shrink(NamedTuple):
    """g = l1·|x| + ½·l2·x² on [lower, upper], entry by entry: what the kernels can fuse.

    Each field is a float or a flat array of x's length and dtype.
    """

    l1: Any = 0.0
    l2: Any = 0.0
    lower: Any = -float("inf")
    upper: Any = float("inf")

    def prox(self, v: Array, step: Scalar) -> Array:
        cut = step * self.l1
        return clamp((v - clamp(v, -cut, cut)) / (1 + step * self.l2), self.lower, self.upper)


class Vectors:
    """Works on flat real arrays of any library, with as few temporaries as it can."""

    fused = False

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
        if self.fused and not (rescale and x.itemsize == 8):
            return _finish(self.squares(old_x, old_grad, x, grad, step), others)
        measure = safe_norm if rescale else _square
        if v is x:
            residual = grad_norm = measure(grad)
        else:
            if v is None:
                v = self.forward(old_x, old_grad, step)
            v -= x
            v /= step
            v += grad
            residual, grad_norm = measure(v), measure(grad)
        sums = [residual, measure(x - old_x), measure(grad - old_grad), measure(x), grad_norm]
        return _finish(sums, others, rescale)

    def squares(self, old_x: Array, old_grad: Array, x: Array, grad: Array, step: Scalar) -> Any:
        """The squares of the five norms in one pass, where `fused` is true."""
        raise NotImplementedError


def _square(v: Array) -> Array:
    return v @ v


def _finish(sums: list[Any], others: Sequence[Any], rooted: bool = False) -> list[Scalar]:
    """Read five sums of squares and `others`, and take the roots."""
    values = read([*sums, *others])
    if not rooted:
        for i in range(5):
            values[i] **= 0.5
    return values


def vectors_for(x: Array) -> Vectors:
    """The quickest implementation for vectors like x."""
    if is_host(x) and x.shape[0] >= CPU_KERNEL_LENGTH and (kernels := cpu_kernels("vectors")):
        return kernels.CpuVectors()
    if compat.is_cupy_array(x) and kernels_enabled():
        from .cuda import CudaVectors

        return CudaVectors()
    return Vectors()
